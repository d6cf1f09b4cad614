import { corrupt } from '../common/errors.js'
import { dataFileName, pageBytesOf } from '../regions/buffer/file-id.js'
import { FileState } from '../regions/buffer/file-table.js'
import { holdsOwnPages, listedFileIds } from '../regions/buffer/own-files.js'
import { isPageIntact, pageChecksum, PageField } from '../regions/buffer/page-header.js'
import { logFileHeader, logFileName } from '../regions/log/log-files.js'
import { LogFileField } from '../regions/log/log-layout.js'
import { Direction, LogReader } from '../regions/log/log-reader.js'
import { LogLimit } from '../regions/log/record-layout.js'
import { restarted } from '../runtime/memory/thread.js'
import type { Checkpoint } from './control-file.js'
import type { Engine } from './engine.js'
import type { Hold } from './holds.js'

/** A piece of log may pass this by one record. */
const PIECE_BYTES = 256 * 1024

/** Bytes for a place in one of the copy's files. */
export interface Piece {
  file: string
  position: number
  bytes: Buffer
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
  private readonly reader: LogReader
  /** The data files still to copy, each with the length that it had at the start. */
  private files: Array<{ fileId: number; pages: number }> | undefined = undefined
  private page = 0
  private lsn: number
  private logEnd = 0
  /** The first position of the copy's current log file. */
  private logFirst: number | undefined = undefined

  constructor(engine: Engine, { hold, checkpoint }: { hold: Hold; checkpoint: Checkpoint }) {
    this.engine = engine
    this.hold = hold
    this.checkpoint = checkpoint
    this.reader = new LogReader(engine.log, Direction.Forward)
    this.lsn = checkpoint.neededFrom
  }

  /** A step: the next piece or, after the last, the copy's checkpoint, whose `durableTo` is the end of its log. */
  next(): Piece | Checkpoint {
    const { features, log, thread } = this.engine
    if (thread.epoch !== this.hold.epoch) throw restarted()
    const files = (this.files ??= this.listFiles())
    for (; files.length > 0; files.pop(), this.page = 0) {
      const { fileId, pages } = files[files.length - 1]
      if (this.page < pages) return this.readPages(fileId, pages)
    }
    // A copy must hold no commit that a power cut could still take from the original.
    log.makeDurable((this.logEnd ||= log.stableEnd()))
    // The tail of a log is the last file that starts before its end, even if it has no record.
    if (this.logFirst === undefined) return this.startLogFile(this.lsn - LogLimit.Alignment)
    // The features are read last, so they cover all that the copy holds.
    if (this.lsn >= this.logEnd) {
      return { ...this.checkpoint, durableTo: this.logEnd, features: features.names, archivedTo: undefined }
    }
    if (this.lsn - this.logFirst >= log.files.fileBytes) return this.startLogFile(this.lsn)
    return this.readLog(this.logFirst)
  }

  private listFiles(): Array<{ fileId: number; pages: number }> {
    const { directory, pool } = this.engine
    // Recovery may need the file of a database that has been removed since the checkpoint.
    return listedFileIds(directory)
      .filter((fileId) => pool.files.stateOf(fileId) !== FileState.Unused || holdsOwnPages(directory, fileId))
      .map((fileId) => ({ fileId, pages: Math.floor(pool.dataFiles.get(fileId, false).size() / pageBytesOf(fileId)) }))
  }

  private readPages(fileId: number, pages: number): Piece {
    const pageBytes = pageBytesOf(fileId)
    const count = Math.min(pages - this.page, PIECE_BYTES / pageBytes)
    const position = this.page * pageBytes
    const bytes = Buffer.alloc(count * pageBytes)
    this.engine.pool.dataFiles.get(fileId, false).read(bytes, 0, bytes.length, position)
    for (let index = 0; index < count; index++) {
      const page = bytes.subarray(index * pageBytes, (index + 1) * pageBytes)
      if (isPageIntact(page, 0, pageBytes, fileId, this.page + index) || page.every((byte) => byte === 0)) continue
      this.readFromCache(fileId, this.page + index, page)
    }
    this.page += count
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

  private startLogFile(first: number): Piece {
    this.logFirst = first
    const bytes = Buffer.concat([logFileHeader(first), Buffer.alloc(this.lsn - first)])
    return { file: logFileName(first), position: 0, bytes }
  }

  /** Reads record by record, so that damage is found now and not when the copy is needed. */
  private readLog(first: number): Piece {
    const from = this.lsn
    const until = Math.min(this.logEnd, from + PIECE_BYTES, first + this.engine.log.files.fileBytes)
    const bytes = Buffer.allocUnsafeSlow(until - from + LogLimit.MaxRecordBytes)
    let lsn = from
    while (lsn < until) {
      const record = this.reader.fromFiles(lsn, this.logEnd)
      if (!record) throw corrupt(`the log record in ${this.engine.log.files.placeOf(lsn)} is damaged`)
      lsn += record.bytes.copy(bytes, lsn - from, record.at, record.at + record.length)
    }
    this.lsn = lsn
    const position = LogFileField.Records + from - first
    return { file: logFileName(first), position, bytes: bytes.subarray(0, lsn - from) }
  }
}
