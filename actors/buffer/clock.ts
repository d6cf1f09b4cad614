import { Frame, framesPerSlab, FrameState, Latch } from '../../src/regions/buffer/buffer-layout.js'
import type { PagePool } from '../../src/regions/buffer/page-pool.js'

const SWEEPS_AHEAD = 4

export interface Sweep {
  evicted: number
  /** Victims that must be written back before they can be evicted. */
  dirty: number[]
}

/**
 * Chooses and evicts pages by the clock algorithm: the hand goes round the slabs, and takes the pages unused since its
 * last pass.
 */
export class Clock {
  private readonly pool: PagePool
  private readonly words: Int32Array
  private hand = 0

  constructor(pool: PagePool) {
    this.pool = pool
    this.words = pool.frames.region.words
  }

  /**
   * Frees up to about `wanted` frames of a size class, or finds the dirty ones to write first. A slab of another class
   * is cut anew for this class when none of its pages is in use, or when two laps have found nothing else.
   */
  sweep(sizeClass: number, wanted: number, takesDirty = true): Sweep {
    const { frames } = this.pool
    const slabs = frames.slabsCut
    const goal = frames.freeCount(sizeClass) + wanted
    const sweep: Sweep = { evicted: 0, dirty: [] }
    let found = 0
    for (let visits = 0; visits < 3 * slabs && found < wanted && frames.freeCount(sizeClass) < goal; visits++) {
      const slab = (this.hand = (this.hand + 1) % slabs)
      const isForeign = frames.classOf(slab) !== sizeClass
      const all = frames.framesOf(slab)
      const victims = all.filter((frame) => !this.spare(frame) || visits >= 2 * slabs)
      if (isForeign && victims.length < all.length) continue
      const dirty = victims.filter((frame) => takesDirty && this.words[frame + Frame.State] === FrameState.Dirty)
      const evicted = this.evict(victims)
      sweep.dirty.push(...dirty)
      sweep.evicted += evicted
      if (!isForeign) found += evicted + dirty.length
      else if (!frames.recut(slab, sizeClass) && dirty.length > 0) found++
    }
    return sweep
  }

  /**
   * The dirty pages that the hand will take on its next few sweeps, nearest first. If they are written now, those
   * sweeps free frames at once, and no writer waits for a sync.
   */
  dirtyAhead(sizeClass: number): number[] {
    const { frames } = this.pool
    const { words } = this
    const slabs = frames.slabsCut
    const reach = Math.min(
      slabs >> 2,
      Math.ceil((SWEEPS_AHEAD * frames.freeTarget(sizeClass)) / framesPerSlab(sizeClass)),
    )
    const dirty = []
    for (let distance = 1; distance <= reach; distance++) {
      for (const frame of frames.framesOf((this.hand + distance) % slabs)) {
        if (words[frame + Frame.State] === FrameState.Dirty && words[frame + Frame.Used] === 0) dirty.push(frame)
      }
    }
    return dirty
  }

  /** Evicts those of the frames that are clean and unlatched, and returns how many. */
  evict(candidates: readonly number[]): number {
    const taken = candidates.filter((frame) => this.latchIfClean(frame))
    if (taken.length > 0) this.pool.frames.release(taken)
    return taken.length
  }

  /** Gives a used frame its second chance. */
  private spare(frame: number): boolean {
    const state = this.words[frame + Frame.State]
    if (state === FrameState.Free) return false
    return state === FrameState.Loading || Atomics.exchange(this.words, frame + Frame.Used, 0) === 1
  }

  private latchIfClean(frame: number): boolean {
    const version = Atomics.load(this.words, frame + Frame.Latch)
    if (version & Latch.OwnerMask || this.words[frame + Frame.State] !== FrameState.Clean) return false
    return this.pool.tryLatch(frame, version)
  }
}
