import { readFileSync } from 'node:fs'
import { ClowderError } from '../../common/errors.js'

const MIB = 1024 * 1024
/** V8 aborts the process if a heap cannot grow, and glibc takes 64 MiB for each thread that first allocates. */
const HEADROOM_BYTES = 512 * MIB

function readNumber(file: string, pattern: RegExp): number | undefined {
  try {
    const digits = pattern.exec(readFileSync(file, 'latin1'))?.[1]
    return digits === undefined ? undefined : Number(digits)
  } catch {
    // Only Linux has these files, and only Linux enforces the limit.
    return undefined
  }
}

let limitBytes: number | undefined

/** How many bytes the engine may still reserve under `ulimit -v`. Infinity if there is no such limit. */
export function addressSpaceLeft(): number {
  limitBytes ??= readNumber('/proc/self/limits', /^Max address space +(\d+)/m) ?? Infinity
  if (limitBytes === Infinity) return Infinity
  return limitBytes - (readNumber('/proc/self/status', /^VmSize:\s+(\d+) kB/m) ?? 0) * 1024 - HEADROOM_BYTES
}

/** Throws ENOMEM unless `bytes` can be reserved for `purpose`. */
export function checkAddressSpace(bytes: number, purpose: string): void {
  const lackingBytes = bytes - addressSpaceLeft()
  if (lackingBytes <= 0) return
  throw new ClowderError(
    'ENOMEM',
    `the limit on address space (ulimit -v) is ${Math.ceil(lackingBytes / MIB)} MiB too low for ${purpose}. ` +
      'Raise it, close other environments, or set a smaller cacheSize.',
  )
}
