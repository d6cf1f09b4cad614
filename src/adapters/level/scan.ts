import { Batch, MAX_BATCH_RECORDS, type Span } from '../../storage/records/span.js'
import { decode, type Encoded, type Format, type Range, type Reader } from './reader.js'
import { Snapshot } from './snapshot.js'

export interface ScanOptions extends Range {
  keyEncoding: Format
  valueEncoding?: Format
  keys?: boolean
  values?: boolean
  snapshot?: object
}

export type Pair = [key: Encoded | undefined, value: Encoded | undefined]

const FIRST_BATCH_RECORDS = 8

/** A walk through one snapshot of a range. It reads further ahead the longer it goes on. One call at a time. */
export class Scan {
  readonly #reader: Reader
  readonly #range: Span
  readonly #view: object
  readonly #ownsSnapshot: boolean
  /** Undefined for a part that is not wanted. */
  readonly #keyFormat: Format | undefined
  readonly #valueFormat: Format | undefined
  #rest: Span
  #batch = new Batch()
  #index = 0
  #readAhead = FIRST_BATCH_RECORDS

  constructor(reader: Reader, options: ScanOptions) {
    const { keys = true, values = true, keyEncoding, valueEncoding = 'buffer' } = options
    const given = Snapshot.viewOf(options.snapshot, reader)
    this.#reader = reader
    this.#rest = this.#range = reader.spanOf(options)
    this.#keyFormat = keys ? keyEncoding : undefined
    this.#valueFormat = values ? valueEncoding : undefined
    this.#ownsSnapshot = !given
    this.#view = given ?? reader.takeSnapshot()
  }

  /** At most `count` records, and none only at the end. */
  async take(count: number): Promise<Pair[]> {
    if (this.#index === this.#batch.count && !this.#rest.isDone) {
      const max = Math.min(Math.max(count, this.#readAhead), MAX_BATCH_RECORDS)
      const { batch, rest } = await this.#reader.scan(this.#rest, this.#view, max)
      this.#batch = batch
      this.#rest = rest
      this.#index = 0
      this.#readAhead = 2 * max
    }
    const { bytes, offsets } = this.#batch
    const pairs: Pair[] = []
    while (pairs.length < count && this.#index < this.#batch.count) {
      const part = 2 * this.#index++
      pairs.push([
        this.#keyFormat && decode(this.#keyFormat, bytes.buffer, offsets[part], offsets[part + 1]),
        this.#valueFormat && decode(this.#valueFormat, bytes.buffer, offsets[part + 1], offsets[part + 2]),
      ])
    }
    return pairs
  }

  /** A target outside the range ends the scan, until the next seek. */
  seek(target: Encoded): void {
    const key = this.#reader.keyOf(target)
    const { low, high, reverse } = this.#range
    this.#rest = this.#range.clone()
    if (key.compare(low) < 0 || (high && key.compare(high) >= 0)) this.#rest.isDone = true
    else this.#rest.moveTo(reverse ? key.appendByte(0) : key)
    this.#index = this.#batch.count
    this.#readAhead = FIRST_BATCH_RECORDS
  }

  close(): void {
    if (this.#ownsSnapshot) this.#reader.release(this.#view)
  }
}
