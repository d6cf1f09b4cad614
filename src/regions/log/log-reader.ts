import { corrupt } from '../../common/errors.js'
import { fence } from '../../runtime/memory/region.js'
import { LogRing, LogWord } from './log-layout.js'
import type { Log } from './log.js'
import { isRecordLength, LogLimit, RecordField } from './record-layout.js'
import { LogRecord } from './record.js'

const RING_WORD_MASK = LogRing.Bytes / 4 - 1
/** A window that reads backward still takes this much after the position asked for: most records fit in it. */
const TYPICAL_RECORD_BYTES = 1024

export const enum Direction {
  Forward,
  Backward,
  Scattered,
}

/** Fetches records by position, from the ring while it still has them and else from the files. */
export class LogReader {
  private readonly log: Log
  /** Most readers never read, and large buffers bring on garbage collections. */
  private buffer: LogRecord | undefined = undefined
  private readonly behindBytes: number
  private readonly aheadBytes: number
  /** The positions that the record's buffer holds, when they came from a file. */
  private from = 0
  private to = 0

  constructor(log: Log, direction: Direction) {
    this.log = log
    this.behindBytes = direction === Direction.Backward ? 64 * 1024 : 0
    this.aheadBytes = direction === Direction.Forward ? LogLimit.MaxRecordBytes : TYPICAL_RECORD_BYTES
  }

  /** The result is valid until the next read. */
  read(lsn: number): LogRecord {
    const record = this.fromRing(lsn) ?? this.fromFiles(lsn, this.log.written)
    if (!record) throw corrupt(`the log record in ${this.log.files.placeOf(lsn)} is damaged`)
    return record
  }

  /** The intact record at `lsn` that ends by `limit`, if there is one. */
  fromFiles(lsn: number, limit: number): LogRecord | undefined {
    const record = this.record
    if (lsn + RecordField.Body > limit) return undefined
    if (lsn < this.from || lsn + RecordField.Body > this.to) {
      this.fill(lsn - this.bytesBehind(lsn), Math.min(lsn + this.aheadBytes, limit))
    }
    record.lsn = lsn
    record.at = lsn - this.from
    const { length } = record
    if (!isRecordLength(length) || lsn + length > limit) return undefined
    if (lsn + length > this.to) {
      this.fill(lsn, Math.min(lsn + Math.max(length, this.aheadBytes), limit))
      record.at = 0
    }
    return record.isIntact(this.to - lsn) ? record : undefined
  }

  /** Needed when the files may have changed under a position, as they do in a restart. */
  forget(): void {
    this.from = this.to = 0
  }

  private get record(): LogRecord {
    return (this.buffer ??= new LogRecord())
  }

  /** A checkpoint may remove the file before the record's at any moment. Files need not start at aligned positions. */
  private bytesBehind(lsn: number): number {
    return (
      this.behindBytes && Math.min(this.behindBytes, lsn - this.log.files.extentOf(lsn).first) & -LogLimit.Alignment
    )
  }

  private fill(from: number, to: number): void {
    this.forget()
    this.log.files.read(this.record.bytes, 0, to - from, from)
    this.from = from
    this.to = to
  }

  private fromRing(lsn: number): LogRecord | undefined {
    if (!this.ringHolds(lsn)) return undefined
    // The caller may know of the record only from the log's end, which is read with no mutex.
    fence()
    const record = this.record
    const ring = this.log.region.words
    const first = (lsn | 0) >>> 2
    const length = ring[LogWord.Ring + (first & RING_WORD_MASK)]
    if (!isRecordLength(length)) return undefined
    this.forget()
    for (let word = 0, count = length >> 2; word < count; word++) {
      record.words[word] = ring[LogWord.Ring + ((first + word) & RING_WORD_MASK)]
    }
    fence()
    record.at = 0
    record.lsn = lsn
    return this.ringHolds(lsn) ? record : undefined
  }

  private ringHolds(lsn: number): boolean {
    const overwrittenBelow = this.log.end + LogLimit.MaxRecordBytes - LogRing.Bytes
    return lsn >= overwrittenBelow && lsn >= this.log.region.doubles[LogWord.RingStart >> 1]
  }
}
