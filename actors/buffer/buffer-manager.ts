import { Serial } from '../../src/common/serial.js'
import { Frame, FrameState, Slab } from '../../src/regions/buffer/buffer-layout.js'
import { CacheGrowth } from './cache-growth.js'
import { Clock } from './clock.js'
import { dataFileName, pageBytesOf } from '../../src/regions/buffer/file-id.js'
import { DirtyAges } from './dirty-ages.js'
import { PageWriter } from './page-writer.js'
import { preload } from './preload.js'
import type { Engine } from '../../src/engine/engine.js'
import type { BufferService, CommitService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import { NoRoomError } from '../../src/runtime/fs/directory.js'
import { Bell, Counter, Topic } from '../../src/runtime/memory/control-layout.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { META_PAGE, MetaField } from '../../src/storage/btree/meta-layout.js'
import type { Actor } from '../actor.js'

const SYSTEM_PAGE_BYTES = 4096

/** Evicts pages, writes them back, and reads them for callers that must not block. */
export class BufferManager implements Actor, BufferService {
  private readonly engine: Engine
  private readonly words: Int32Array
  private readonly clock: Clock
  private readonly growth: CacheGrowth
  private readonly ages: DirtyAges
  private readonly writer: PageWriter
  /** Two writes of one page must not overtake each other. */
  private readonly disk = new Serial()
  /** The size classes for which dirty victims are being written. */
  private readonly cleaning = new Set<number>()
  private slabsWarmed = 0

  constructor(engine: Engine, commits: Caller<CommitService>) {
    this.engine = engine
    this.words = engine.pool.frames.region.words
    this.clock = new Clock(engine.pool)
    this.growth = new CacheGrowth(engine.pool.frames)
    this.ages = new DirtyAges(engine.pool.frames)
    this.writer = new PageWriter(engine.pool, this.ages, async (lsn) => {
      // Once the engine has stopped, steps give up halfway. The copy may then be of a page that was never filled, and
      // must not be written.
      engine.thread.throwIfStopped()
      if (engine.log.durable <= lsn) await commits.call('makeLogDurable', lsn)
    })
  }

  async answer(bells: number): Promise<void> {
    if (bells & Bell.ReadPages) this.engine.pool.loadQueued()
    if (bells & (Bell.WarmSlabs | Bell.Evict) && this.growth.growIfDue()) this.engine.thread.broadcast(Topic.Pages)
    if (bells & Bell.WarmSlabs) this.warmSlabs()
    if (bells & Bell.Evict) await Promise.all(this.engine.pool.frames.takeLowClasses().map((c) => this.refill(c)))
  }

  repair(): Promise<void> {
    return this.onDisk(() => this.writer.repair())
  }

  preload(names: number[]): Promise<void> {
    return preload(this.engine, names)
  }

  async markDirtyPages(mark: number): Promise<void> {
    this.ages.mark(mark)
  }

  async flush(mark: number, skipped: number[] = []): Promise<void> {
    const words = this.words
    this.writer.resetBatchLimit()
    // An eviction's batch that finds no room may give back pages that this has counted on.
    for (let refusals = -1; refusals !== this.ages.refusals; await this.onDisk(() => this.writer.syncFiles())) {
      refusals = this.ages.refusals
      const dirty = this.ages.dirtyAt(mark).filter((frame) => !skipped.includes(words[frame + Frame.File]))
      // Batches come off the end of the list, so that each file is written from front to back.
      dirty.sort(
        (a, b) => words[b + Frame.File] - words[a + Frame.File] || words[b + Frame.Page] - words[a + Frame.Page],
      )
      await this.write(dirty)
    }
  }

  removeFiles(fileIds: number[]): Promise<void> {
    return this.onDisk(async () => fileIds.forEach((fileId) => this.remove(fileId)))
  }

  cutFile(fileId: number, redoFrom: number): Promise<boolean> {
    return this.onDisk(async () => this.truncate(fileId, redoFrom))
  }

  async close(): Promise<void> {
    await this.disk.drained()
    this.writer.close()
  }

  /**
   * The first write to a frame is a page fault, which costs more than the split that needs the frame. So the actor
   * touches slabs ahead of their use.
   */
  private warmSlabs(): void {
    const { memory, pool } = this.engine
    const { segments } = memory.buffers
    const end = Math.min(pool.frames.slabLimit, pool.frames.slabsCut + 2 * Slab.WarmedAtOnce)
    for (let slab = Math.max(this.slabsWarmed, pool.frames.slabsCut); slab < end; slab++) {
      const segment = segments[Math.floor(slab / Slab.PerSegment)]
      const words = new Int32Array(segment, (slab % Slab.PerSegment) * Slab.Bytes, Slab.Bytes / 4)
      // This changes nothing, so it is safe even if a caller has taken the slab meanwhile. `Atomics.add` would read
      // first, which costs a second fault and interrupts every other core.
      for (let word = 0; word < words.length; word += SYSTEM_PAGE_BYTES / 4) Atomics.compareExchange(words, word, 0, 0)
    }
    this.slabsWarmed = end
  }

  private async refill(sizeClass: number): Promise<void> {
    const { pool, thread } = this.engine
    const wanted = pool.frames.freeTarget(sizeClass) - pool.frames.availableCount(sizeClass)
    if (wanted <= 0) return thread.broadcast(Topic.Pages)
    const { evicted, dirty } = this.clock.sweep(sizeClass, wanted)
    this.evicted(evicted)
    if (this.cleaning.has(sizeClass)) return
    // A batch costs two syncs however small it is, so it takes along what the hand will come to next.
    const ahead = this.clock.dirtyAhead(sizeClass)
    if (dirty.length === 0 && ahead.length < pool.frames.freeTarget(sizeClass) / 2) return
    this.cleaning.add(sizeClass)
    try {
      await this.writeVictims([...new Set([...dirty, ...ahead])].reverse())
    } catch (error) {
      if (!(error instanceof NoRoomError)) throw error
      // Readers can go on for as long as the cache has clean pages to give up.
      this.evicted(this.clock.sweep(sizeClass, wanted, false).evicted)
      if (pool.frames.availableCount(sizeClass) < pool.frames.freeNeeded(sizeClass)) throw thread.fail(error)
    } finally {
      this.cleaning.delete(sizeClass)
    }
    this.evicted(this.clock.evict(dirty.filter((frame) => this.words[frame + Frame.Used] === 0)))
    if (pool.frames.availableCount(sizeClass) === 0) pool.frames.askForFrames(sizeClass)
  }

  /** Wakes waiters only if something was evicted. Otherwise they would ask again at once, and both sides would spin. */
  private evicted(count: number): void {
    const { thread } = this.engine
    thread.counters[Counter.Evictions] += count
    if (count > 0 || this.cleaning.size === 0) thread.broadcast(Topic.Pages)
  }

  private async writeVictims(frames: number[]): Promise<void> {
    const { driver, log } = this.engine
    const noRoom = await driver.run(perform(() => log.writeIfRoom()))
    if (noRoom) throw noRoom
    await this.write(frames)
  }

  private async write(frames: number[]): Promise<void> {
    while (frames.length > 0) await this.onDisk(() => this.writer.writeBatch(frames))
  }

  /** A page that cannot be written cannot be evicted either, so any failure but a full disk stops the environment. */
  private async onDisk<T>(job: () => Promise<T>): Promise<T> {
    const { thread } = this.engine
    try {
      return await this.disk.run(() => {
        thread.throwIfStopped()
        return job()
      })
    } catch (error) {
      thread.throwIfStopped()
      throw error instanceof NoRoomError ? error : thread.fail(error)
    }
  }

  /** This runs between two writes, so no page past the new end can be on its way to the disk. */
  private truncate(fileId: number, redoFrom: number): boolean {
    const { pool } = this.engine
    const cached = pool.frames.lookup(fileId, META_PAGE)
    if (cached !== 0) pool.awaitUnlatched(cached)
    const meta = pool.find(fileId, META_PAGE)
    const count = meta && pool.viewOf(meta).getUint32(pool.offsetOf(meta) + MetaField.PageCount, true)
    if (meta === 0 || !pool.isUnchanged(meta, pool.version) || pool.files.trimmedAt(fileId) >= redoFrom) return false
    const file = pool.dataFiles.get(fileId, false)
    if (file.size() > count * pageBytesOf(fileId)) file.truncate(count * pageBytesOf(fileId))
    return true
  }

  private remove(fileId: number): void {
    const { directory, pool } = this.engine
    const words = this.words
    const frames = pool.frames.select((frame) => words[frame + Frame.File] === fileId)
    for (const frame of frames)
      if (words[frame + Frame.State] === FrameState.Dirty) words[frame + Frame.State] = FrameState.Clean
    this.clock.evict(frames)
    this.writer.forget(fileId)
    pool.dataFiles.close(fileId)
    const file = directory.openIfPresent(dataFileName(fileId))
    if (!file) return
    try {
      // Other threads may keep the file open for a long time, and deleting an open file frees no blocks.
      file.truncate(0)
    } finally {
      file.close()
    }
    directory.remove(dataFileName(fileId))
  }
}
