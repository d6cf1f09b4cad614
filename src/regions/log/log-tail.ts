import { corrupt } from '../../common/errors.js'
import type { Syncing } from '../../runtime/fs/syncing.js'
import { LogFileField, LogWord } from './log-layout.js'
import { Direction, LogReader } from './log-reader.js'
import type { Log } from './log.js'
import { LogLimit, RecordType } from './record-layout.js'
import type { LogRecord } from './record.js'

const REWRITE_BYTES = 1024 * 1024
const RECORDS_PER_TURN = 4096

/** What the last checkpoint says about the log. */
export interface LogBounds {
  /** The oldest position that recovery may read. */
  neededFrom: number
  /** A record starts here, or the log ends. */
  redoFrom: number
  /** The log was durable up to here. */
  durableTo: number
  /**
   * The log after this may be another site's records. What they say was durable is about that site's disk, not this
   * one's.
   */
  isFollowing?: boolean
}

/** Starts an empty log whose first record will be at `lsn`. */
export function* createLog(log: Log, lsn: number): Syncing<void> {
  const first = lsn - LogLimit.Alignment
  for (const stale of log.files.list()) log.files.remove(stale)
  const file = log.files.create(first)
  file.write(Buffer.alloc(LogLimit.Alignment), 0, LogLimit.Alignment, LogFileField.Records)
  yield file
  yield log.files.directory
}

/**
 * Finds where the log ends, erases what lies past that, makes the rest durable and readies the region for appending.
 * `visit` sees each record that is to be redone.
 *
 * Writes that were never synced land in any order, so intact records may follow a torn one. But if any of them says
 * that the log was durable past the bad one, that one was once whole: it is damage, and is refused.
 */
export function* openLog(log: Log, bounds: LogBounds, visit?: (record: LogRecord) => void): Syncing<void> {
  const { doubles } = log.region
  const { files } = log
  doubles[LogWord.Base >> 1] = Infinity
  const firsts = files.list()
  if (!(firsts[0] <= bounds.neededFrom)) {
    throw corrupt(`the log file that holds position ${bounds.neededFrom} is missing from ${files.directory.path}`)
  }
  for (const first of firsts) files.checkHeader(first)
  const lastFirst = firsts[firsts.length - 1]
  const limit = lastFirst + Math.max(0, files.file(lastFirst).size() - LogFileField.Records)
  doubles[LogWord.Start >> 1] = firsts[0]

  const reader = new LogReader(log, Direction.Forward)
  let end = bounds.redoFrom
  let durable = bounds.durableTo
  let changes = 0
  for (let record, count = 1; (record = reader.fromFiles(end, limit)); end += record.length) {
    if (!bounds.isFollowing) durable = Math.max(durable, record.durableLsn)
    if (record.type !== RecordType.Commit) changes++
    visit?.(record)
    if (count++ % RECORDS_PER_TURN === 0) yield
  }
  if (Math.min(end, limit) < bounds.durableTo || (!bounds.isFollowing && wasDurable(reader, end, limit))) {
    throw corrupt(`the log is damaged, cut short or missing in ${files.placeOf(Math.min(end, limit))}`)
  }

  rewrite(log, durable, end)
  const tail = firsts.findLast((first) => first < end)!
  for (const first of firsts) {
    if (first > tail) files.remove(first)
    else if (first === tail) files.create(tail).truncate(LogFileField.Records + end - tail)
    if (first <= tail && files.extentOf(first).end > bounds.durableTo - 1) yield files.file(first)
  }
  yield files.directory
  files.close()

  // Appending goes on in the last file, unless the file size has changed so that a boundary lies within it.
  doubles[LogWord.Base >> 1] = end - (end % files.fileBytes) <= tail ? tail : end
  doubles[LogWord.LinkedFile >> 1] = tail
  doubles[LogWord.Changes >> 1] = changes
  // The end goes last: if this thread dies, the supervisor writes out whatever lies between Written and End.
  for (const word of [LogWord.Written, LogWord.Zeroed, LogWord.Durable, LogWord.RingStart, LogWord.End]) {
    doubles[word >> 1] = end
  }
}

/**
 * After a failed sync, reads may return bytes that are not on the disk. No later sync writes them, unless they are
 * written again first.
 */
function rewrite({ files }: Log, from: number, to: number): void {
  const chunk = Buffer.allocUnsafe(Math.min(to - from, REWRITE_BYTES))
  for (let lsn = from, length; lsn < to; lsn += length) {
    const { first, end } = files.extentOf(lsn)
    length = Math.min(chunk.length, to - lsn, end - lsn)
    files.read(chunk, 0, length, lsn)
    ;(lsn === first ? files.create(first) : files.file(first)).write(
      chunk,
      0,
      length,
      LogFileField.Records + lsn - first,
    )
  }
}

function wasDurable(reader: LogReader, bad: number, limit: number): boolean {
  for (let lsn = bad + LogLimit.Alignment; lsn < limit;) {
    const record = reader.fromFiles(lsn, limit)
    if (record && record.durableLsn > bad) return true
    lsn += record ? record.length : LogLimit.Alignment
  }
  return false
}
