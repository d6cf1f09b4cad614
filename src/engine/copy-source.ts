import { dataFileName, pageBytesOf } from '../regions/buffer/file-id.js'
import { FileState } from '../regions/buffer/file-table.js'
import { holdsOwnPages, listedFileIds } from '../regions/buffer/own-files.js'
import { isPageIntact, pageChecksum, PageField } from '../regions/buffer/page-header.js'
import { restarted } from '../runtime/memory/thread.js'
import type { KeptFiles } from './changed-pages.js'
import type { Checkpoint } from './control-file.js'
import type { Engine } from './engine.js'
import type { Hold } from './holds.js'
import { LogPieces, PIECE_BYTES, type Piece } from './log-pieces.js'

/** What the receiver has already. */
export interface Kept {
  files: KeptFiles
  /** It has the log that the copy needs before this position. */
  logFrom: number | undefined
}

interface ListedFile {
  fileId: number
  /** The length that it had at the start. */
  pages: number
  /** Of the pages before this one, only those in `changed` are read. It is in descending order. */
  keptPages: number
  changed: number[]
}

/**
 * Reads a copy of the environment while writers, eviction and checkpoints go on. The copy is what a crash could have
 * left, and recovery makes it consistent:
 *
 * 1. The hold keeps all that a recovery from its checkpoint needs.
 * 2. Each page is whole, and at least as new as that checkpoint. One that is absent was made later, by a log record.
 * 3. The log is read last, so it covers every change in every page.
 */
export class CopySource {
  private readonly engine: Engine
  private readonly hold: Hold
  private readonly checkpoint: Checkpoint
  private readonly kept: KeptFiles | undefined
  private readonly logPieces: LogPieces
  /** The data files still to copy. */
  private files: ListedFile[] | undefined = undefined
  private page = 0
  private logEnd = 0

  constructor(engine: Engine, { hold, checkpoint }: { hold: Hold; checkpoint: Checkpoint }, kept?: Kept) {
    this.engine = engine
    this.hold = hold
    this.checkpoint = checkpoint
    this.kept = kept?.files
    this.logPieces = new LogPieces(engine.log, kept?.logFrom ?? checkpoint.neededFrom, kept?.logFrom !== undefined)
  }

  /** A step, before the first piece: the files that the receiver is to keep, and how many bytes of each. */
  keptBytes(): Array<[fileId: number, bytes: number]> {
    const files = (this.files ??= this.listFiles()).filter(({ keptPages }) => keptPages > 0)
    return files.map(({ fileId, keptPages }) => [fileId, keptPages * pageBytesOf(fileId)])
  }

  /** A step: the next piece or, after the last, the copy's checkpoint, whose `durableTo` is the end of its log. */
  next(): Piece | Checkpoint {
    const { features, log, thread } = this.engine
    if (thread.epoch !== this.hold.epoch) throw restarted()
    const files = (this.files ??= this.listFiles())
    for (; files.length > 0; files.pop(), this.page = 0) {
      const { fileId, pages, keptPages, changed } = files[files.length - 1]
      if (changed.length > 0) return this.readChanged(fileId, changed)
      const first = Math.max(this.page, keptPages)
      if (first >= pages) continue
      const count = Math.min(pages - first, PIECE_BYTES / pageBytesOf(fileId))
      const piece = this.readPages(fileId, first, count)
      this.page = first + count
      return piece
    }
    // A copy must hold no commit that a power cut could still take from the original.
    log.makeDurable((this.logEnd ||= log.stableEnd()))
    const piece = this.logPieces.next(this.logEnd)
    // The features are read last, so they cover all that the copy holds.
    return piece ?? { ...this.checkpoint, durableTo: this.logEnd, features: features.names, archivedTo: undefined }
  }

  private listFiles(): ListedFile[] {
    const { directory, pool } = this.engine
    // Recovery may need the file of a database that has been removed since the checkpoint.
    return listedFileIds(directory)
      .filter((fileId) => pool.files.stateOf(fileId) !== FileState.Unused || holdsOwnPages(directory, fileId))
      .map((fileId) => {
        const pages = Math.floor(pool.dataFiles.get(fileId, false).size() / pageBytesOf(fileId))
        const kept = this.kept?.get(fileId)
        const keptPages = Math.min(pages, kept?.pages ?? 0)
        const changed = [...(kept?.changed ?? [])].filter((page) => page < keptPages).sort((a, b) => b - a)
        return { fileId, pages, keptPages, changed }
      })
  }

  /** Reads the next run of adjacent pages, and takes them off the list. */
  private readChanged(fileId: number, changed: number[]): Piece {
    const first = changed.at(-1)!
    let count = 1
    while (count < PIECE_BYTES / pageBytesOf(fileId) && changed.at(-1 - count) === first + count) count++
    const piece = this.readPages(fileId, first, count)
    changed.length -= count
    return piece
  }

  private readPages(fileId: number, first: number, count: number): Piece {
    const pageBytes = pageBytesOf(fileId)
    const position = first * pageBytes
    const bytes = Buffer.alloc(count * pageBytes)
    this.engine.pool.dataFiles.get(fileId, false).read(bytes, 0, bytes.length, position)
    for (let index = 0; index < count; index++) {
      const page = bytes.subarray(index * pageBytes, (index + 1) * pageBytes)
      if (isPageIntact(page, 0, pageBytes, fileId, first + index) || page.every((byte) => byte === 0)) continue
      this.readFromCache(fileId, first + index, page)
    }
    return { file: dataFileName(fileId), position, bytes }
  }

  /** For a page that was being written as it was read. If it is damaged instead, the cache says so. */
  private readFromCache(fileId: number, page: number, target: Buffer): void {
    const { pool } = this.engine
    const frame = pool.latch(fileId, page)
    pool.bytesOf(frame).copy(target, 0, pool.offsetOf(frame), pool.offsetOf(frame) + target.length)
    pool.unlatchUnchanged(frame)
    target.writeUInt32LE(pageChecksum(target, 0, target.length, fileId), PageField.Checksum)
  }
}
