import { Slab } from '../../src/regions/buffer/buffer-layout.js'
import { memoryUse, nextCacheBytes } from '../../src/regions/buffer/cache-size.js'
import type { FrameTable } from '../../src/regions/buffer/frame-table.js'
import { nowMs } from '../../src/runtime/clock.js'

/** A cache that may not grow evicts all the time, and asking the system costs more than an eviction. */
const ASK_AGAIN_MS = 1000

/** Raises the limit of a cache that is about to reach it, while the process has memory to spare. */
export class CacheGrowth {
  private readonly frames: FrameTable
  private askAtMs = 0

  constructor(frames: FrameTable) {
    this.frames = frames
  }

  /** Whether the cache has grown. */
  growIfDue(): boolean {
    const { slabLimit, slabsCut, layout } = this.frames
    if (slabLimit === layout.slabs || slabLimit - slabsCut > 2 * Slab.WarmedAtOnce) return false
    if (nowMs() < this.askAtMs) return false
    const use = memoryUse()
    const slabs = use ? Math.floor(nextCacheBytes(slabLimit * Slab.Bytes, use) / Slab.Bytes) : slabLimit
    if (slabs > slabLimit) this.frames.slabLimit = Math.min(slabs, layout.slabs)
    else this.askAtMs = nowMs() + ASK_AGAIN_MS
    return slabs > slabLimit
  }
}
