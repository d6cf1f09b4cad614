// The size of a cache for which no `cacheSize` was given. It starts small, and grows as it fills while memory lasts.
import os from 'node:os'

const MIB = 1024 * 1024
/** What a cache may reach unless memory is nearly used up. A later `open` may name this size too. */
export const USUAL_CACHE_BYTES = 64 * MIB
const LEAST_CACHE_BYTES = 8 * MIB
/** The table of frames grows with the cache, and its offsets are 32 bits. */
const MOST_CACHE_BYTES = 16 * 1024 * MIB

export interface MemoryUse {
  /** What the process may use: its container's limit, or else the machine's memory. */
  allowedBytes: number
  /** What the process uses, in all its threads and caches. */
  residentBytes: number
  /** What the machine could still give to any process. */
  availableBytes: number
}

export function allowedMemory(): number {
  // With no limit this is 0, undefined or huge, by version and system. Bun and Deno may lack the function.
  const limit = (process as { constrainedMemory?: () => number | undefined }).constrainedMemory?.()
  return Math.min(limit || Infinity, os.totalmem())
}

/** Undefined while the process has no descriptor with which to ask. */
export function memoryUse(): MemoryUse | undefined {
  try {
    // macOS does not count its file cache as free, so there only the process's own use says anything.
    const availableBytes = process.platform === 'darwin' ? Infinity : os.freemem()
    return { allowedBytes: allowedMemory(), residentBytes: process.memoryUsage.rss(), availableBytes }
  } catch {
    return undefined
  }
}

/**
 * The size that a cache starts with, and the most that it may grow to, for which address space is set aside. `others`
 * is how many such caches the process has already.
 */
export function cacheBounds(allowedBytes: number, others: number): { firstBytes: number; ceilingBytes: number } {
  const share = Math.min(allowedBytes / 4, MOST_CACHE_BYTES) / (others + 1)
  return {
    firstBytes: Math.max(LEAST_CACHE_BYTES, Math.min(share, USUAL_CACHE_BYTES)),
    ceilingBytes: Math.max(share, USUAL_CACHE_BYTES),
  }
}

/**
 * The next size of a cache that is nearly full, which is the same if it may not grow.
 *
 * The process aims to stay within half of its memory, and no cache grows larger than what is left of that half. So one
 * cache alone stops at a quarter, busy ones stop at equal sizes, and there is always some left for a newcomer. Memory
 * that a cache has touched cannot be given back before its environment closes.
 */
export function nextCacheBytes(bytes: number, { allowedBytes, residentBytes, availableBytes }: MemoryUse): number {
  const step = Math.max(LEAST_CACHE_BYTES, bytes / 16)
  if (availableBytes < allowedBytes / 8 + step) return bytes
  if (bytes + step <= allowedBytes / 2 - residentBytes) return bytes + step
  const isModest =
    bytes < Math.min(USUAL_CACHE_BYTES, allowedBytes / 4) && residentBytes + step <= (allowedBytes * 3) / 4
  return isModest ? bytes + step : bytes
}
