import { setImmediate as nextTurn } from 'node:timers/promises'
import { cached } from '../../src/common/lists.js'
import { NoRoomError } from '../../src/runtime/fs/directory.js'
import { Counter } from '../../src/runtime/memory/control-layout.js'
import { FileCounter, Frame, FrameState, Latch } from '../../src/regions/buffer/buffer-layout.js'
import { Doublewrite, Entry, writeEntryHeader, type PageCopy } from '../../src/regions/buffer/doublewrite.js'
import { dataFileName, FileLimit, pageBytesOf } from '../../src/regions/buffer/file-id.js'
import { isPageIntact, pageChecksum, PageField } from '../../src/regions/buffer/page-header.js'
import type { PagePool } from '../../src/regions/buffer/page-pool.js'
import type { DirtyAges } from './dirty-ages.js'

/** Large, because each batch waits for a sync, and slow checkpoints make recovery long. */
const BATCH_BYTES = 8 * 1024 * 1024
/** Callers' reads get a turn after this much of a batch. */
const BYTES_PER_TURN = 2 * 1024 * 1024
/** At this size the data files are synced, so that the doublewrite file can start again. */
const DOUBLEWRITE_BYTES = 32 * 1024 * 1024

interface Staged {
  frame: number
  version: number
  fileId: number
  page: number
  offset: number
}

const endsTurn = ({ fileId, offset }: Staged): boolean =>
  (offset % BYTES_PER_TURN) + Entry.Page + pageBytesOf(fileId) >= BYTES_PER_TURN

/**
 * Writes dirty pages back: the log first, then the doublewrite file for pages that are being overwritten, then each
 * page in its own file. One call at a time.
 */
export class PageWriter {
  private readonly pool: PagePool
  private readonly ages: DirtyAges
  private readonly words: Int32Array
  private readonly doublewrite: Doublewrite
  private readonly makeLogDurable: (lsn: number) => Promise<void>
  /** It grows as batches do, so a small environment stays small. */
  private batch = Buffer.alloc(0)
  private readonly unsynced = new Set<number>()
  /** The files whose directory entries are known to be durable. */
  private readonly linked = new Set<number>()
  /** Less than a whole batch while the disk is nearly full. */
  private batchLimit = BATCH_BYTES
  /** Pages that a write for which there was no room has left half old and half new. Their copies must be kept. */
  private readonly torn = new Set<string>()

  /** `makeLogDurable` is given the position at which a record starts, and must cover that record. */
  constructor(pool: PagePool, ages: DirtyAges, makeLogDurable: (lsn: number) => Promise<void>) {
    this.pool = pool
    this.ages = ages
    this.words = pool.frames.region.words
    this.doublewrite = new Doublewrite(pool.dataFiles.directory)
    this.makeLogDurable = makeLogDurable
  }

  /**
   * Takes as many frames from the end of the list as fit in one batch, and writes those that are dirty. If the disk is
   * full it puts them back for a smaller batch, or throws a `NoRoomError` if there is none.
   */
  async writeBatch(frames: number[]): Promise<void> {
    this.reserve(frames.length)
    const staged: Staged[] = []
    let length = 0
    let newestLsn = 0
    while (frames.length > 0 && (length === 0 || length + Entry.Page + FileLimit.MaxPageBytes <= this.batchLimit)) {
      const copy = this.stage(frames.pop()!, length + Entry.Page)
      if (!copy) continue
      staged.push(copy)
      writeEntryHeader(this.batch, length, copy.fileId)
      newestLsn = Math.max(newestLsn, this.batch.readDoubleLE(copy.offset + PageField.Lsn))
      length = copy.offset + pageBytesOf(copy.fileId)
      if (endsTurn(copy)) await nextTurn()
    }
    if (staged.length === 0) return
    await this.makeLogDurable(newestLsn)
    const isLeast = staged.length === 1 && (this.doublewrite.sizeBytes === 0 || this.torn.size > 0)
    try {
      const isFirstWrite = this.firstWrites()
      const [fresh, stored] = [staged.filter(isFirstWrite), staged.filter((copy) => !isFirstWrite(copy))]
      // New pages may fill the disk. Emptying the doublewrite file must then leave room for a commit that deletes.
      if (fresh.length > 0 && this.doublewrite.sizeBytes === 0)
        await this.doublewrite.append(this.batch, Entry.Page + pageBytesOf(staged[0].fileId))
      await this.writeAllInPlace(fresh)
      if (stored.length > 0) await this.doublewrite.append(this.batch, this.gather(stored))
      await this.writeAllInPlace(stored)
    } catch (error) {
      if (!(error instanceof NoRoomError)) throw error
      this.ages.noteRefused(staged.map(({ frame }) => frame))
      this.batchLimit = Math.floor(length / 4)
      await this.syncFiles()
      if (isLeast) throw error
      for (const { frame } of staged.reverse()) frames.push(frame)
    }
    if (this.doublewrite.sizeBytes >= DOUBLEWRITE_BYTES || this.batchLimit < BATCH_BYTES) await this.syncFiles()
  }

  /** Whole batches are tried again, since room may have been made. */
  resetBatchLimit(): void {
    this.batchLimit = BATCH_BYTES
  }

  async syncFiles(): Promise<void> {
    const { dataFiles } = this.pool
    const linkedBefore = this.linked.size
    for (const fileId of this.unsynced) {
      // A descriptor of its own: the pool may close the others while this sync is under way.
      const file = dataFiles.directory.open(dataFileName(fileId), false)
      await file.syncInBackground().finally(() => file.close())
      this.pool.count(fileId, FileCounter.Flushes, Counter.PageFlushes)
      this.linked.add(fileId)
    }
    this.unsynced.clear()
    if (this.linked.size > linkedBefore) await dataFiles.directory.syncInBackground()
    if (this.torn.size === 0) await this.doublewrite.empty()
  }

  /** Puts back each page that the last run tore, and makes all of that run's writes durable. */
  async repair(): Promise<void> {
    const newest = new Map<string, PageCopy>()
    for (const copy of await this.doublewrite.recoverCopies()) newest.set(`${copy.fileId}/${copy.page}`, copy)
    this.reserve(1)
    for (const { fileId, page, bytes } of newest.values()) {
      const file = this.pool.dataFiles.get(fileId, true)
      const found = file.read(this.batch, 0, bytes.length, page * bytes.length)
      this.pool.count(fileId, FileCounter.Reads, Counter.PagesRead)
      this.unsynced.add(fileId)
      // A page that looks whole is written too: after a failed sync, the system shows pages that the disk lacks.
      const isWhole = found === bytes.length && isPageIntact(this.batch, 0, bytes.length, fileId, page)
      if (isWhole && this.batch.readDoubleLE(PageField.Lsn) > bytes.readDoubleLE(PageField.Lsn)) continue
      try {
        this.writePage(fileId, page, bytes)
      } catch (error) {
        // A page that the file never had is made again by the redo.
        if (!(error instanceof NoRoomError)) throw error
      }
    }
    await this.syncFiles()
  }

  forget(fileId: number): void {
    this.unsynced.delete(fileId)
    this.linked.delete(fileId)
    for (const place of this.torn) if (place.startsWith(`${fileId}/`)) this.torn.delete(place)
  }

  close(): void {
    this.doublewrite.close()
  }

  private reserve(pages: number): void {
    const bytes = Math.min(BATCH_BYTES, pages * (Entry.Page + FileLimit.MaxPageBytes))
    if (bytes > this.batch.length)
      this.batch = Buffer.alloc(Math.min(BATCH_BYTES, Math.max(bytes, 2 * this.batch.length)))
  }

  /** Copies the page under its latch. An optimistic copy of a page that is often written might never finish. */
  private stage(frame: number, offset: number): Staged | undefined {
    const pool = this.pool
    this.ages.noteCopied(frame)
    let version
    do {
      version = pool.awaitUnlatched(frame)
      if (this.words[frame + Frame.State] !== FrameState.Dirty) return undefined
    } while (version & Latch.OwnerMask || !pool.tryLatch(frame, version))
    const fileId = this.words[frame + Frame.File]
    const page = this.words[frame + Frame.Page]
    const pageBytes = pageBytesOf(fileId)
    pool.bytesOf(frame).copy(this.batch, offset, pool.offsetOf(frame), pool.offsetOf(frame) + pageBytes)
    pool.unlatchUnchanged(frame)
    this.batch.writeUInt32LE(pageChecksum(this.batch, offset, pageBytes, fileId), offset + PageField.Checksum)
    return { frame, version, fileId, page, offset }
  }

  /**
   * A page past the end of its file has been dirty since it was made, so a recovery redoes it from its first image and
   * it needs no copy. A file's very first pages get one even so, since they show whose file it is.
   */
  private firstWrites(): (copy: Staged) => boolean {
    const sizes = new Map<number, number>()
    return ({ fileId, page }) => {
      const size = cached(sizes, fileId, () =>
        this.linked.has(fileId) ? this.pool.dataFiles.get(fileId, true).size() : 0,
      )
      return size > 0 && page * pageBytesOf(fileId) >= size
    }
  }

  /** Moves these entries to the front of the batch, and returns where they end. */
  private gather(copies: Staged[]): number {
    let length = 0
    for (const copy of copies) {
      const offset = length + Entry.Page
      length = offset + pageBytesOf(copy.fileId)
      if (offset !== copy.offset)
        this.batch.copyWithin(offset - Entry.Page, copy.offset - Entry.Page, copy.offset + length - offset)
      copy.offset = offset
    }
    return length
  }

  private async writeAllInPlace(copies: Staged[]): Promise<void> {
    for (const [index, copy] of copies.entries()) {
      this.writeInPlace(copy)
      if (((index + 1) * pageBytesOf(copy.fileId)) % BYTES_PER_TURN === 0) await nextTurn()
    }
  }

  private writeInPlace({ frame, version, fileId, page, offset }: Staged): void {
    this.writePage(fileId, page, this.batch.subarray(offset, offset + pageBytesOf(fileId)))
    if (!this.pool.tryLatch(frame, version)) return
    this.words[frame + Frame.State] = FrameState.Clean
    this.pool.unlatchUnchanged(frame)
  }

  private writePage(fileId: number, page: number, bytes: Buffer): void {
    const file = this.pool.dataFiles.get(fileId, true)
    const position = page * bytes.length
    this.unsynced.add(fileId)
    try {
      file.write(bytes, 0, bytes.length, position)
    } catch (error) {
      if (!(error instanceof NoRoomError)) throw error
      // The half of a page that was new to the file is no loss: the log has that page from its start.
      const left = Buffer.alloc(bytes.length)
      const isNew = file.read(left, 0, left.length, position) < left.length || left.every((byte) => byte === 0)
      if (!isNew && !isPageIntact(left, 0, left.length, fileId, page)) this.torn.add(`${fileId}/${page}`)
      throw error
    }
    if (this.torn.size > 0) this.torn.delete(`${fileId}/${page}`)
    this.pool.count(fileId, FileCounter.Writes, Counter.PagesWritten)
  }
}
