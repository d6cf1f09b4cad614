import { codeOf, corrupt } from '../../common/errors.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { logFileName, LogFiles, type Extent } from './log-files.js'
import { LogFileField, LogWord } from './log-layout.js'
import { isRecordLength, LogLimit } from './record-layout.js'
import { LogRecord } from './record.js'

const WINDOW_BYTES = 2 * LogLimit.MaxRecordBytes

/** Reads log files with no engine: those of a backup, of an archive, or of an environment that does not open. */
export class OfflineLog {
  readonly files: LogFiles
  /** What each file holds, in order. */
  readonly extents: Extent[]
  private readonly record = new LogRecord(WINDOW_BYTES)
  private windowStart = -Infinity

  constructor(directory: Directory) {
    const doubles = new Float64Array(LogWord.Ring / 2)
    // Every file is then found by its name, whatever size it was cut to.
    doubles[LogWord.Base >> 1] = Infinity
    const files = (this.files = new LogFiles(directory, LogLimit.MaxRecordBytes, doubles))
    try {
      this.extents = files.list().flatMap((first) => {
        try {
          files.checkHeader(first)
        } catch (error) {
          // An archive's old files may be deleted at any time. `checkHolds` tells if one was needed.
          if (codeOf(error) === 'ENOENT') return []
          throw error
        }
        const bytes = Math.max(0, files.file(first).size() - LogFileField.Records)
        return { first, end: Math.min(files.extentOf(first).end, first + bytes) }
      })
    } finally {
      files.close()
    }
  }

  /** The first position that a file holds. It may be in the middle of a record. */
  get start(): number {
    return this.extents[0]?.first ?? Infinity
  }

  /** DB_CORRUPT, naming the file, unless the files hold all from `from` up to `to`. */
  checkHolds(from: number, to: number): void {
    const { directory } = this.files
    let lsn = from
    for (const { first, end } of this.extents) if (first <= lsn && lsn < end) lsn = end
    if (lsn >= to) return
    const before = this.extents.findLast(({ first }) => first <= lsn)
    if (!before) throw corrupt(`${directory.path} lacks the log file that holds position ${lsn}, and all before it`)
    const missing = before.end > before.first ? `${directory.pathOf(logFileName(before.end))} is missing, or ` : ''
    throw corrupt(`${missing}${directory.pathOf(logFileName(before.first))} is cut short`)
  }

  /** The intact record that starts there, if any. It is valid until the next call. */
  recordAt(lsn: number): LogRecord | undefined {
    const { record } = this
    if (!(lsn >= this.start)) return undefined
    if (lsn < this.windowStart || lsn - this.windowStart > WINDOW_BYTES - LogLimit.MaxRecordBytes) {
      // A reader that goes backward would otherwise fill the window for each record.
      const behind = lsn < this.windowStart ? Math.min(LogLimit.MaxRecordBytes, lsn - this.start) : 0
      this.windowStart = lsn - (behind & -LogLimit.Alignment)
      this.files.read(record.bytes, 0, WINDOW_BYTES, this.windowStart)
    }
    record.lsn = lsn
    record.at = lsn - this.windowStart
    // Cheap tests come first, so that most bytes which start no record need no checksum.
    const isPlausible = isRecordLength(record.length) && record.type > 0 && record.previous < lsn
    return isPlausible && record.isIntact(WINDOW_BYTES - record.at) ? record : undefined
  }

  /** Every intact record that starts from `from` up to `to`. It passes over whatever is none. */
  *records(from = 0, to = Infinity): Generator<LogRecord> {
    let lsn = from
    for (const { first, end } of this.extents) {
      lsn = Math.ceil(Math.max(lsn, first) / LogLimit.Alignment) * LogLimit.Alignment
      while (lsn < Math.min(end, to)) {
        const record = this.recordAt(lsn)
        lsn += record?.length ?? LogLimit.Alignment
        if (record) yield record
      }
    }
  }

  /** For a caller that has changed a record that it was given. */
  forget(): void {
    this.windowStart = -Infinity
  }

  close(): void {
    this.files.close()
  }
}
