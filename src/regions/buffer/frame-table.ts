import { Bell, Counter, Slot } from '../../runtime/memory/control-layout.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import {
  BufferLayout,
  BufferWord,
  Frame,
  framesPerSlab,
  FrameState,
  Latch,
  Slab,
  type BufferMemory,
} from './buffer-layout.js'
import { FileLimit, sizeClassOf } from './file-id.js'

/**
 * A lookup without the mutex can follow a frame that is moving to another chain, so it gives up after this many hops.
 */
const MAX_UNGUARDED_HOPS = 64

/** Which page is in which frame, and which frames are free. */
export class FrameTable {
  readonly region: Region
  readonly layout: BufferLayout
  private readonly words: Int32Array
  private readonly thread: Thread
  private readonly mutexes: Mutexes
  private readonly buckets: number
  private readonly bucketMask: number

  constructor(memory: BufferMemory, thread: Thread) {
    this.region = new Region(memory.table)
    this.layout = new BufferLayout(memory.slabs)
    this.words = this.region.words
    this.thread = thread
    this.mutexes = new Mutexes(this.words, thread, Counter.BufferRegion)
    this.buckets = this.layout.buckets
    this.bucketMask = this.layout.bucketMask
  }

  /** A hint, or 0: the caller must check the frame's identity once it has the version. */
  lookup(fileId: number, page: number, maxHops = MAX_UNGUARDED_HOPS): number {
    const words = this.words
    let frame = words[this.bucketOf(fileId, page)]
    for (let hops = 0; frame !== 0 && hops < maxHops; hops++) {
      if (words[frame + Frame.Page] === page && words[frame + Frame.File] === fileId) return frame
      frame = words[frame + Frame.Next]
    }
    return 0
  }

  /** The frame that most likely holds the page, or 0, found without reading any frame's entry. */
  guess(fileId: number, page: number): number {
    return this.words[this.bucketOf(fileId, page)]
  }

  /**
   * Gives the page a free frame, latched by `owner` and loading. A frame for the buffer actor also joins its read
   * queue. Returns 0 if there is no room, and the negated frame if the page has one already.
   */
  install(fileId: number, page: number, owner: number): number {
    const words = this.words
    this.mutexes.lock(BufferWord.Mutex)
    const present = this.lookup(fileId, page, Infinity)
    const isQueueFull = owner === Slot.Buffers && this.isReadQueueFull
    const frame = present !== 0 || isQueueFull ? 0 - present : this.takeFree(sizeClassOf(fileId))
    if (frame > 0) {
      const bucket = this.bucketOf(fileId, page)
      Atomics.add(words, frame + Frame.Latch, owner)
      words[frame + Frame.State] = FrameState.Loading
      words[frame + Frame.File] = fileId
      words[frame + Frame.Page] = page
      words[frame + Frame.Next] = words[bucket]
      Atomics.store(words, bucket, frame)
      if (owner === Slot.Buffers) words[BufferWord.ReadQueue + words[BufferWord.ReadCount]++] = frame
    }
    this.mutexes.unlock(BufferWord.Mutex)
    return frame
  }

  /** The frames that wait for the actor to read them, oldest first. */
  takeReadQueue(): Int32Array {
    this.mutexes.lock(BufferWord.Mutex)
    const frames = this.words.slice(BufferWord.ReadQueue, BufferWord.ReadQueue + this.words[BufferWord.ReadCount])
    this.words[BufferWord.ReadCount] = 0
    this.mutexes.unlock(BufferWord.Mutex)
    return frames
  }

  get isReadQueueFull(): boolean {
    return BufferWord.ReadQueue + Atomics.load(this.words, BufferWord.ReadCount) === BufferWord.FileIds
  }

  /** Takes latched frames from their pages, unlatches them and frees them. */
  release(frames: readonly number[]): void {
    const words = this.words
    this.mutexes.lock(BufferWord.Mutex)
    for (const frame of frames) {
      const fileId = words[frame + Frame.File]
      let link = this.bucketOf(fileId, words[frame + Frame.Page])
      while (words[link] !== frame) link = words[link] + Frame.Next
      words[link] = words[frame + Frame.Next]
      words[frame + Frame.File] = 0
      words[frame + Frame.State] = FrameState.Free
      Atomics.store(words, frame + Frame.Latch, (words[frame + Frame.Latch] & ~Latch.OwnerMask) + Latch.VersionStep)
      this.pushFree(frame, sizeClassOf(fileId))
    }
    this.mutexes.unlock(BufferWord.Mutex)
  }

  /** Cuts a slab anew for another size class, unless one of its frames is in use. */
  recut(slab: number, sizeClass: number): boolean {
    const words = this.words
    this.mutexes.lock(BufferWord.Mutex)
    const unused = this.framesOf(slab).every((frame) => words[frame + Frame.State] === FrameState.Free)
    if (unused) {
      const old = this.classOf(slab)
      for (let link = BufferWord.FreeHeads + old; words[link] !== 0;) {
        if (this.layout.slabOf(words[link]) === slab) words[link] = words[words[link] + Frame.Next]
        else link = words[link] + Frame.Next
      }
      words[BufferWord.FreeCounts + old] -= framesPerSlab(old)
      this.cut(slab, sizeClass)
    }
    this.mutexes.unlock(BufferWord.Mutex)
    return unused
  }

  get slabsCut(): number {
    return Atomics.load(this.words, BufferWord.SlabsCut)
  }

  get slabLimit(): number {
    return Atomics.load(this.words, BufferWord.SlabLimit)
  }

  set slabLimit(slabs: number) {
    Atomics.store(this.words, BufferWord.SlabLimit, slabs)
  }

  classOf(slab: number): number {
    return this.words[this.layout.slabClasses + slab]
  }

  framesOf(slab: number): number[] {
    const frames = []
    for (let index = framesPerSlab(this.classOf(slab)) - 1; index >= 0; index--) {
      frames.push(this.layout.frameOf(slab, index))
    }
    return frames
  }

  /** Every frame that passes the test, as far as a look without latches can tell. */
  select(test: (frame: number) => boolean): number[] {
    const frames = []
    for (let slab = 0, end = this.slabsCut; slab < end; slab++) {
      for (let index = framesPerSlab(this.classOf(slab)) - 1; index >= 0; index--) {
        const frame = this.layout.frameOf(slab, index)
        if (test(frame)) frames.push(frame)
      }
    }
    return frames
  }

  /** As far as a look without latches can tell. */
  get dirtyBytes(): number {
    let bytes = 0
    for (let slab = 0, end = this.slabsCut; slab < end; slab++) {
      const sizeClass = this.classOf(slab)
      for (let index = framesPerSlab(sizeClass) - 1; index >= 0; index--) {
        if (this.words[this.layout.frameOf(slab, index) + Frame.State] !== FrameState.Dirty) continue
        bytes += FileLimit.MinPageBytes << sizeClass
      }
    }
    return bytes
  }

  freeCount(sizeClass: number): number {
    return Atomics.load(this.words, BufferWord.FreeCounts + sizeClass)
  }

  /** With those of the slabs that have yet to be cut. */
  availableCount(sizeClass: number): number {
    return this.freeCount(sizeClass) + (this.slabLimit - this.slabsCut) * framesPerSlab(sizeClass)
  }

  /** How many free frames the actor keeps ready for a size class that is in demand. */
  freeTarget(sizeClass: number): number {
    const share = Math.min(1024, (this.words[BufferWord.SlabLimit] * framesPerSlab(sizeClass)) >> 4)
    return Math.max(2, share, this.words[BufferWord.FreeNeeds + sizeClass])
  }

  /** The most free frames that a waiter has needed at once. */
  freeNeeded(sizeClass: number): number {
    return Math.max(1, this.words[BufferWord.FreeNeeds + sizeClass])
  }

  askForFrames(sizeClass: number, atOnce = 1): void {
    if (atOnce > this.freeTarget(sizeClass)) this.words[BufferWord.FreeNeeds + sizeClass] = atOnce
    Atomics.or(this.words, BufferWord.LowClasses, 1 << sizeClass)
    this.thread.ring(Slot.Buffers, Bell.Evict)
  }

  /** The size classes that have been asked for since the last call. */
  takeLowClasses(): number[] {
    const bits = Atomics.exchange(this.words, BufferWord.LowClasses, 0)
    return Array.from({ length: FileLimit.SizeClasses }, (_, sizeClass) => sizeClass).filter((c) => bits & (1 << c))
  }

  private bucketOf(fileId: number, page: number): number {
    return this.buckets + (((Math.imul(fileId, 0x9e3779b1 | 0) >> 8) + page) & this.bucketMask)
  }

  private takeFree(sizeClass: number): number {
    const words = this.words
    const uncut = words[BufferWord.SlabLimit] - words[BufferWord.SlabsCut]
    if (words[BufferWord.FreeHeads + sizeClass] === 0 && uncut > 0) {
      this.cut(words[BufferWord.SlabsCut], sizeClass)
      const cut = Atomics.add(words, BufferWord.SlabsCut, 1) + 1
      if (cut % Slab.WarmedAtOnce === 0) this.thread.ring(Slot.Buffers, Bell.WarmSlabs)
    }
    const frame = words[BufferWord.FreeHeads + sizeClass]
    if (frame !== 0) {
      words[BufferWord.FreeHeads + sizeClass] = words[frame + Frame.Next]
      words[BufferWord.FreeCounts + sizeClass]--
    }
    if (uncut === 0 && words[BufferWord.FreeCounts + sizeClass] * 2 < this.freeTarget(sizeClass)) {
      this.askForFrames(sizeClass)
    }
    return frame
  }

  private cut(slab: number, sizeClass: number): void {
    const words = this.words
    words[this.layout.slabClasses + slab] = sizeClass
    for (let index = framesPerSlab(sizeClass) - 1; index >= 0; index--) {
      const frame = this.layout.frameOf(slab, index)
      words[frame + Frame.Segment] = Math.floor(slab / Slab.PerSegment)
      words[frame + Frame.Offset] =
        (slab % Slab.PerSegment) * Slab.Bytes + index * (FileLimit.MinPageBytes << sizeClass)
      this.pushFree(frame, sizeClass)
    }
  }

  private pushFree(frame: number, sizeClass: number): void {
    this.words[frame + Frame.Next] = this.words[BufferWord.FreeHeads + sizeClass]
    this.words[BufferWord.FreeHeads + sizeClass] = frame
    this.words[BufferWord.FreeCounts + sizeClass]++
  }
}
