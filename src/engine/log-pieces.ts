import { corrupt } from '../common/errors.js'
import { logFileHeader, logFileName } from '../regions/log/log-files.js'
import { LogFileField } from '../regions/log/log-layout.js'
import { Direction, LogReader } from '../regions/log/log-reader.js'
import type { Log } from '../regions/log/log.js'
import { LogLimit } from '../regions/log/record-layout.js'

/** A piece of log may pass this by one record. */
export const PIECE_BYTES = 256 * 1024

/** Bytes for a place in one of the copy's files. */
export interface Piece {
  file: string
  position: number
  bytes: Buffer
}

/** Cuts a run of the log, which must be in its files, into the pieces of a copy's log files. */
export class LogPieces {
  private readonly log: Log
  private readonly reader: LogReader
  private readonly continues: boolean
  private lsn: number
  /** The first position of the copy's current log file. */
  private first: number | undefined = undefined

  /** `continues` says that the copy has the log before `from` in other files. */
  constructor(log: Log, from: number, continues = false) {
    this.log = log
    this.reader = new LogReader(log, Direction.Forward)
    this.lsn = from
    this.continues = continues
  }

  /** A step. Undefined once the pieces reach `end`. */
  next(end: number): Piece | undefined {
    // The tail of a log is the last file that starts before its end, even if it has no record.
    if (this.first === undefined) return this.startFile(this.lsn - (this.continues ? 0 : LogLimit.Alignment))
    if (this.lsn >= end) return undefined
    return this.lsn - this.first >= this.log.files.fileBytes ? this.startFile(this.lsn) : this.read(this.first, end)
  }

  private startFile(first: number): Piece {
    this.first = first
    const bytes = Buffer.concat([logFileHeader(first), Buffer.alloc(this.lsn - first)])
    return { file: logFileName(first), position: 0, bytes }
  }

  /** Reads record by record, so that damage is found now and not when the copy is needed. */
  private read(first: number, end: number): Piece {
    const { files } = this.log
    const from = this.lsn
    const until = Math.min(end, from + PIECE_BYTES, first + files.fileBytes)
    const bytes = Buffer.allocUnsafeSlow(until - from + LogLimit.MaxRecordBytes)
    let lsn = from
    while (lsn < until) {
      const record = this.reader.fromFiles(lsn, end)
      if (!record) throw corrupt(`the log record in ${files.placeOf(lsn)} is damaged`)
      lsn += record.bytes.copy(bytes, lsn - from, record.at, record.at + record.length)
    }
    this.lsn = lsn
    return {
      file: logFileName(first),
      position: LogFileField.Records + from - first,
      bytes: bytes.subarray(0, lsn - from),
    }
  }
}
