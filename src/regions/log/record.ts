import { SLACK_BYTES } from '../../common/bytes.js'
import { wallClockMs } from '../../runtime/clock.js'
import {
  alignRecord,
  CommitField,
  isRecordLength,
  LogLimit,
  recordChecksum,
  RecordField,
  type RecordType,
} from './record-layout.js'

/** A log record in a thread's private memory: one being built, or one of those that a reader has fetched. */
export class LogRecord {
  readonly bytes: Buffer
  readonly view: DataView
  readonly words: Int32Array
  /** Where in the buffer the record starts. */
  at = 0
  lsn = 0

  constructor(capacityBytes: number = LogLimit.MaxRecordBytes) {
    this.bytes = Buffer.allocUnsafeSlow(capacityBytes + SLACK_BYTES)
    this.view = new DataView(this.bytes.buffer)
    this.words = new Int32Array(this.bytes.buffer)
  }

  get length(): number {
    return this.words[this.at >> 2]
  }

  get type(): RecordType {
    return this.view.getUint8(this.at + RecordField.Type)
  }

  get flags(): number {
    return this.view.getUint8(this.at + RecordField.Flags)
  }

  get writer(): number {
    return this.view.getUint16(this.at + RecordField.Writer, true)
  }

  get previous(): number {
    return this.view.getFloat64(this.at + RecordField.Previous, true)
  }

  /** The log was durable at least up to here when this record was appended. */
  get durableLsn(): number {
    return this.lsn - this.view.getUint32(this.at + RecordField.DurableLag, true) * LogLimit.Alignment
  }

  /** Of a commit, unless release 0.1.0 wrote it. */
  get commitTimeMs(): number | undefined {
    return this.length < CommitField.Size ? undefined : this.view.getFloat64(this.at + CommitField.TimeMs, true)
  }

  /** Whether the bytes from `at`, of which `available` are filled, start with a record that was written at `lsn`. */
  isIntact(available: number): boolean {
    if (available < RecordField.Body || !isRecordLength(this.length) || this.length > available) return false
    // A chain leads only backward, so no walk along one can loop.
    if (!(this.previous >= 0 && this.previous < this.lsn) || this.previous % LogLimit.Alignment !== 0) return false
    const checksum = recordChecksum(this.words, this.at >> 2, this.length, this.lsn)
    return checksum === this.words[(this.at + RecordField.Checksum) >> 2]
  }

  /** Starts a record at the front of the buffer. The log fills in its position, chain and checksum. */
  begin(type: RecordType, writer = 0, flags = 0): this {
    this.at = 0
    this.words[RecordField.Type >> 2] = type | (flags << 8) | (writer << 16)
    return this
  }

  /** For a record that is being built. */
  addFlags(flags: number): void {
    this.words[RecordField.Type >> 2] |= flags << 8
  }

  end(lengthBytes: number): this {
    const aligned = alignRecord(lengthBytes)
    for (let pad = lengthBytes; pad < aligned; pad++) this.view.setUint8(pad, 0)
    this.words[0] = aligned
    return this
  }

  endCommit(): this {
    const timeMs = wallClockMs()
    this.view.setFloat64(CommitField.TimeMs, timeMs, true)
    return this.end(CommitField.Size)
  }

  /** Ends the record with a JSON body, for the rare records where size and speed do not matter. */
  endWithJson(body: unknown): this {
    const length = this.bytes.write(JSON.stringify(body), RecordField.Body + 4)
    this.words[RecordField.Body >> 2] = length
    return this.end(RecordField.Body + 4 + length)
  }

  json(): unknown {
    const start = this.at + RecordField.Body + 4
    return JSON.parse(this.bytes.toString('utf8', start, start + this.words[(start >> 2) - 1]))
  }
}
