import { codeOf, corrupt } from '../../common/errors.js'
import { nowMs } from '../../runtime/clock.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { Bell, Counter, Slot, Topic } from '../../runtime/memory/control-layout.js'
import { Stall } from '../../runtime/memory/observer.js'
import { fence, loadAcquire, storeRelease } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Wait } from '../../runtime/memory/wait.js'
import {
  ALLOWED_READ_DEBT,
  BufferWord,
  FileCounter,
  Frame,
  FrameState,
  Latch,
  Slab,
  type BufferMemory,
} from './buffer-layout.js'
import { IS_CHECKED } from '../../runtime/memory/holdings.js'
import { Naps, Spins } from '../../runtime/memory/pacing.js'
import { DataFiles } from './data-files.js'
import { dataFileName, fileSlotOf, pageBytesOf, sizeClassOf } from './file-id.js'
import { databaseRemoved, fileCounterRow, FileTable } from './file-table.js'
import { FrameTable } from './frame-table.js'
import { isPageIntact, pageLsn } from './page-header.js'

/**
 * A page that the system has in its own cache is read in less time than it takes to wake the actor. So an async caller
 * reads for itself while reads are that quick. A slow one adds a debt for each `DEBT_MS_PER_READ` that it took, a quick
 * one pays one off, and the actor reads while the debt is high. That bounds the share of an event loop that a slow disk
 * can block. Some debt is allowed, since a read also looks slow when its thread has lost the core.
 */
const QUICK_READ_MS = 0.12
const CHECK_MS_PER_BYTE = 2e-6
const DEBT_MS_PER_READ = 0.02
const MAX_READ_DEBT = 512

/** The page cache, as one thread reads and changes pages in it. `buffer-layout.ts` has the invariants. */
export class PagePool {
  readonly frames: FrameTable
  readonly files: FileTable
  readonly dataFiles: DataFiles
  /** The version at which `find` or `fix` last found a frame. */
  version = 0
  /** The value is never used. Storing it keeps the compiler from dropping the loads of `prefetch`. */
  prefetched = 0
  /** Says what is wrong with the content of a page that has just been read. The access methods provide it. */
  faultOf: (view: DataView, offset: number, pageBytes: number, page: number) => string | undefined = () => undefined

  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly counters: Float64Array
  private readonly counterRow: number
  private readonly views: DataView[]
  private readonly bytes: Buffer[]
  private readonly pageWords: Int32Array[]
  private readonly logEnd: () => number
  /** Set when a page that the actor was to read is still missing: it failed, or was evicted before its use. */
  private readsNextMissItself = false
  /** The free frames that `claim` has lately given out. */
  private claimed: number[] = []

  constructor(memory: BufferMemory, thread: Thread, directory: Directory, logEnd: () => number) {
    this.frames = new FrameTable(memory, thread)
    this.files = new FileTable(this.frames.region, thread)
    this.dataFiles = new DataFiles(directory)
    this.thread = thread
    this.words = this.frames.region.words
    this.doubles = this.frames.region.doubles
    this.counters = thread.counters
    this.counterRow = fileCounterRow(thread.slot)
    this.views = memory.segments.map((segment) => new DataView(segment))
    this.bytes = memory.segments.map((segment) => Buffer.from(segment))
    this.pageWords = memory.segments.map((segment) => new Int32Array(segment))
    this.logEnd = logEnd
    thread.onNewEpoch.push(() => this.dataFiles.closeAll())
  }

  /** Lets go of the pages' memory. The pool cannot be used afterwards. */
  dropPages(): void {
    for (const views of [this.views, this.bytes, this.pageWords]) views.length = 0
  }

  viewOf(frame: number): DataView {
    return this.views[this.words[frame + Frame.Segment]]
  }

  bytesOf(frame: number): Buffer {
    return this.bytes[this.words[frame + Frame.Segment]]
  }

  /** Where the frame's page starts in its view. */
  offsetOf(frame: number): number {
    return this.words[frame + Frame.Offset]
  }

  /**
   * The page's frame if it is cached and unlatched, else 0. Any page number is safe, even one read from a torn page.
   */
  find(fileId: number, page: number): number {
    const words = this.words
    const frame = this.frames.lookup(fileId, page)
    if (frame === 0) return 0
    const version = loadAcquire(words, frame + Frame.Latch)
    if (version & Latch.OwnerMask || words[frame + Frame.Page] !== page || words[frame + Frame.File] !== fileId)
      return 0
    // Writing only when it changes keeps the line shared between the cores that read a hot page.
    if (words[frame + Frame.Used] === 0) words[frame + Frame.Used] = 1
    this.count(fileId, FileCounter.Hits, Counter.PageHits)
    this.version = version
    return frame
  }

  /**
   * Starts the processor's loads of a page's entry, header and first slots, and of the address of its far end, all at
   * once. `find` and a search would otherwise wait for memory four times in a row.
   */
  prefetch(fileId: number, page: number): void {
    const { layout } = this.frames
    const frame = this.frames.guess(fileId, page)
    if (frame === 0) return
    const pageBytes = pageBytesOf(fileId)
    const index = layout.indexOf(frame)
    const slab = ((frame - layout.frames) >> 3) - index * layout.slabs
    const words = this.pageWords[(slab / Slab.PerSegment) | 0]
    const at = ((slab & (Slab.PerSegment - 1)) * Slab.Bytes + ((index * pageBytes) & (Slab.Bytes - 1))) >> 2
    const lines = words[at] | words[at + 16] | words[at + 32] | words[at + 48] | words[at + 64] | words[at + 80]
    this.prefetched = (this.words[frame] | lines | words[at + (pageBytes >> 2) - 1]) & 1
  }

  /** The page's frame. It reads the page, or throws a `Wait`, if that is not cached. */
  fix(fileId: number, page: number): number {
    return this.find(fileId, page) || this.fixSlowly(fileId, page)
  }

  /** Whether all that was read from the frame since it had this version belongs together. */
  isUnchanged(frame: number, version: number): boolean {
    fence()
    return Atomics.load(this.words, frame + Frame.Latch) === version
  }

  /** Fails if the frame has changed since it had this version. */
  tryLatch(frame: number, version: number): boolean {
    const latched = Atomics.compareExchange(this.words, frame + Frame.Latch, version, version | this.thread.slot)
    fence()
    if (IS_CHECKED && latched === version) this.noteLatched(frame)
    return latched === version
  }

  latch(fileId: number, page: number): number {
    for (;;) {
      const frame = this.fix(fileId, page)
      if (this.tryLatch(frame, this.version)) return frame
    }
  }

  /** A latched frame for a page that is about to be written whole, so that it need not be read. */
  claim(fileId: number, page: number): number {
    for (;;) {
      const frame = this.install(fileId, page, this.thread.slot)
      if (frame > 0) {
        if (IS_CHECKED) this.noteLatched(frame)
        this.claimed = [...this.stillClaimed().filter((other) => other !== frame), frame]
        return frame
      }
      if (this.awaitLoaded(-frame, fileId, page) && this.tryLatch(-frame, this.version)) return -frame
    }
  }

  /** Call it before the change is logged, so that a checkpoint which starts after that record sees the page. */
  markDirty(frame: number): void {
    this.words[frame + Frame.State] = FrameState.Dirty
  }

  /** Tells readers that the page has changed. */
  unlatch(frame: number): void {
    const words = this.words
    if (words[frame + Frame.State] === FrameState.Loading) return this.abandon(frame)
    storeRelease(words, frame + Frame.Latch, (words[frame + Frame.Latch] & ~Latch.OwnerMask) + Latch.VersionStep)
  }

  /** Lets readers of the old version go on. */
  unlatchUnchanged(frame: number): void {
    if (this.words[frame + Frame.State] === FrameState.Loading) return this.abandon(frame)
    storeRelease(this.words, frame + Frame.Latch, this.words[frame + Frame.Latch] & ~Latch.OwnerMask)
  }

  /** Asks the actor to read a page that will be needed soon, if there is room. */
  readAhead(fileId: number, page: number): void {
    if (this.frames.lookup(fileId, page) !== 0) return
    this.thread.harden()
    if (this.frames.install(fileId, page, Slot.Buffers) > 0) this.thread.ring(Slot.Buffers, Bell.ReadPages)
  }

  /** For the actor: reads the pages that it has been asked for. */
  loadQueued(): void {
    for (const frame of this.frames.takeReadQueue()) {
      try {
        this.load(frame)
      } catch {
        // A caller that wants the page finds it missing, reads it itself, and gets the error then.
      }
    }
  }

  /** Fills a loading frame from its file and unlatches it. If that fails the frame is freed. */
  load(frame: number): void {
    const words = this.words
    const startMs = nowMs()
    try {
      this.read(
        words[frame + Frame.File],
        words[frame + Frame.Page],
        this.bytesOf(frame),
        this.viewOf(frame),
        this.offsetOf(frame),
      )
      this.noteReadTime(nowMs() - startMs, pageBytesOf(words[frame + Frame.File]))
      this.thread.endStall(Stall.PageRead, startMs)
      words[frame + Frame.State] = FrameState.Clean
      words[frame + Frame.Used] = 1
    } finally {
      this.unlatch(frame)
      this.thread.broadcast(Topic.Pages)
    }
  }

  /** Throws if the page of a clean, latched frame is damaged on disk. Being clean, it would not be written again. */
  checkOnDisk(frame: number, scratch: DataView): void {
    const words = this.words
    if (words[frame + Frame.State] !== FrameState.Clean) return
    this.read(words[frame + Frame.File], words[frame + Frame.Page], Buffer.from(scratch.buffer), scratch, 0)
  }

  /** The frame's version, once it is unlatched or loading. */
  awaitUnlatched(frame: number): number {
    const words = this.words
    for (let tries = 1; ; tries++) {
      const version = Atomics.load(words, frame + Frame.Latch)
      if ((version & Latch.OwnerMask) === 0 || words[frame + Frame.State] === FrameState.Loading) return version
      if (tries < Spins.ForLatch) continue
      Atomics.wait(words, frame + Frame.Latch, version, Naps.ForLatchMs)
      if (tries % Naps.ForLatchPerCheck === 0) this.thread.throwIfStopped()
    }
  }

  count(fileId: number, ofFile: FileCounter, ofAll: Counter): void {
    this.counters[ofAll]++
    this.doubles[this.counterRow + fileSlotOf(fileId) * FileCounter.Size + ofFile]++
  }

  /** Whether no database is known to own the file, and the file has been emptied or removed. */
  isDeleted(fileId: number): boolean {
    try {
      return !this.files.isLive(fileId) && this.dataFiles.get(fileId, false).size() === 0
    } catch (error) {
      return codeOf(error) === 'ENOENT'
    }
  }

  /** Stops the engine, after a change that has damaged its pages and cannot be undone. */
  stop(cause: unknown): void {
    this.thread.fail(cause)
  }

  placeOf(fileId: number, page: number): string {
    return `page ${page} of ${this.dataFiles.directory.pathOf(dataFileName(fileId))}`
  }

  private get areReadsQuick(): boolean {
    return this.words[BufferWord.SlowReadDebt] <= ALLOWED_READ_DEBT
  }

  /** Threads race here, which costs at worst a read on the wrong thread. */
  private noteReadTime(ms: number, pageBytes: number): void {
    const debt = this.words[BufferWord.SlowReadDebt]
    const isSlow = ms > QUICK_READ_MS + pageBytes * CHECK_MS_PER_BYTE
    if (isSlow) this.words[BufferWord.SlowReadDebt] = Math.min(debt + ms / DEBT_MS_PER_READ, MAX_READ_DEBT)
    else if (debt > 0) this.words[BufferWord.SlowReadDebt] = debt - 1
  }

  private fixSlowly(fileId: number, page: number): number {
    for (let missed = false; ;) {
      const readsItself = this.thread.doesOwnIo || this.readsNextMissItself || this.areReadsQuick
      const cached = this.frames.lookup(fileId, page)
      const frame = cached !== 0 ? -cached : this.install(fileId, page, readsItself ? this.thread.slot : Slot.Buffers)
      if (frame > 0) {
        missed = true
        this.count(fileId, FileCounter.Misses, Counter.PageMisses)
        this.readsNextMissItself = false
        if (readsItself) this.load(frame)
        else this.thread.ring(Slot.Buffers, Bell.ReadPages)
      }
      if (!this.awaitLoaded(Math.abs(frame), fileId, page)) continue
      if (!missed) this.count(fileId, FileCounter.Hits, Counter.PageHits)
      return Math.abs(frame)
    }
  }

  /** Waits out the frame's latch, notes its version, and says whether it still holds the page. */
  private awaitLoaded(frame: number, fileId: number, page: number): boolean {
    const words = this.words
    const version = this.awaitUnlatched(frame)
    if (words[frame + Frame.Page] !== page || words[frame + Frame.File] !== fileId) return false
    this.version = version
    if ((version & Latch.OwnerMask) === 0) return true
    const wait = new Wait(() => Atomics.load(words, frame + Frame.Latch) !== version, Topic.Pages)
    const startMs = this.thread.beginStall()
    wait.onReady = () => {
      this.thread.endStall(Stall.PageRead, startMs)
      this.readsNextMissItself = this.frames.lookup(fileId, page) === 0
    }
    throw wait
  }

  private install(fileId: number, page: number, owner: number): number {
    this.thread.harden()
    const frame = this.frames.install(fileId, page, owner)
    if (frame !== 0) return frame
    const sizeClass = sizeClassOf(fileId)
    // The step gives back its claimed frames while it waits. So it must wait for that many and one more, or it would
    // fail again.
    const needed = 1 + this.stillClaimed().length
    throw new Wait(() => {
      // Others may take the freed frames first, so an unlucky waiter asks again each time that it looks.
      if (this.frames.availableCount(sizeClass) >= needed) return !this.frames.isReadQueueFull
      this.frames.askForFrames(sizeClass, needed)
      return false
    }, Topic.Pages)
  }

  private stillClaimed(): number[] {
    const words = this.words
    return this.claimed.filter(
      (frame) =>
        words[frame + Frame.State] === FrameState.Loading &&
        (words[frame + Frame.Latch] & Latch.OwnerMask) === this.thread.slot,
    )
  }

  private abandon(frame: number): void {
    this.frames.release([frame])
    this.thread.broadcast(Topic.Pages)
  }

  /** The buffer actor keeps frames latched while it writes them. */
  private noteLatched(frame: number): void {
    const holding = { what: 'a latch', words: this.words, word: frame + Frame.Latch, ownerMask: Latch.OwnerMask }
    if (this.thread.slot !== Slot.Buffers) this.thread.holdings.note(holding)
  }

  /** A reader holds no lock, so its database may be removed, and the file emptied, at any moment. */
  private read(fileId: number, page: number, bytes: Buffer, view: DataView, offset: number): void {
    try {
      this.readChecked(fileId, page, bytes, view, offset)
    } catch (error) {
      throw this.files.wasRemoved(fileId) ? databaseRemoved() : error
    }
  }

  private readChecked(fileId: number, page: number, bytes: Buffer, view: DataView, offset: number): void {
    const pageBytes = pageBytesOf(fileId)
    if (page < 0) throw corrupt(`${this.placeOf(fileId, page)} is asked for, and cannot exist`)
    let found
    try {
      found = this.dataFiles.get(fileId, false).read(bytes, offset, pageBytes, page * pageBytes)
    } catch (error) {
      throw codeOf(error) === 'ENOENT' ? corrupt(`${this.placeOf(fileId, page)} is missing, with its file`) : error
    }
    this.count(fileId, FileCounter.Reads, Counter.PagesRead)
    if (found < pageBytes) throw corrupt(`${this.placeOf(fileId, page)} is missing: the file is cut short`)
    if (!isPageIntact(bytes, offset, pageBytes, fileId, page)) {
      throw corrupt(`${this.placeOf(fileId, page)} fails its checksum`)
    }
    if (!(pageLsn(view, offset) < this.logEnd())) {
      throw corrupt(`${this.placeOf(fileId, page)} is newer than the log, so part of the log is missing`)
    }
    const fault = this.faultOf(view, offset, pageBytes, page)
    if (fault) throw corrupt(`${this.placeOf(fileId, page)} ${fault}`)
  }
}
