import { Slab } from '../../src/regions/buffer/buffer-layout.js'
import { memoryUse, nextCacheBytes } from '../../src/regions/buffer/cache-size.js'
import type { FrameTable } from '../../src/regions/buffer/frame-table.js'
import { nowMs } from '../../src/runtime/clock.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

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
    else this.askAtMs = nowMs() + Polls.FreeMemoryMs
    return slabs > slabLimit
  }
}
