import { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'

/** On whose behalf, and how, records are read. */
export interface Reading {
  readonly txn: Txn | undefined
  readonly visibility: Visibility
  readonly forUpdate: boolean
}

/** A range's bounds, as key prefixes. */
export interface Bounds {
  gt?: Bytes
  gte?: Bytes
  lt?: Bytes
  lte?: Bytes
  reverse: boolean
}

/** The smallest key that is greater. */
export const successor = (key: Bytes): Bytes => key.clone().appendByte(0)

/**
 * The keys that a scan has yet to pass: from `low` up to, but not including, `high`. The scan moves one of the ends.
 */
export class Span {
  low: Bytes
  /** Undefined for the end of all keys. */
  high: Bytes | undefined
  readonly reverse: boolean
  isDone = false
  /** How many the scan has passed since its last record. */
  tombstones = 0

  /** The span takes the keys over, and changes them. */
  constructor(low: Bytes | undefined, high: Bytes | undefined, reverse: boolean) {
    this.low = low ?? new Bytes()
    this.high = high
    this.reverse = reverse
    this.noteIfDone()
  }

  clone(): Span {
    return new Span(this.low.clone(), this.high?.clone(), this.reverse)
  }

  assign({ low, high, isDone }: Span): this {
    this.low.assign(low)
    this.high = high && (this.high ?? new Bytes()).assign(high)
    this.isDone = isDone
    this.tombstones = 0
    return this
  }

  /** Whether moving to the key would be progress. */
  isPassedBy(key: Bytes): boolean {
    return this.reverse ? !this.high || key.compare(this.high) < 0 : key.compare(this.low) > 0
  }

  /** Whether the scan has left the key behind, or began past it. */
  startsBeyond(key: Bytes): boolean {
    return this.reverse ? this.high !== undefined && key.compare(this.high) >= 0 : key.compare(this.low) < 0
  }

  /** Moves the leading end. */
  moveTo(key: Bytes): void {
    if (this.reverse) (this.high ??= new Bytes()).assign(key)
    else this.low.assign(key)
    this.noteIfDone()
  }

  /** Goes on, or back, to just past a key that the scan has met. */
  moveBeyond(key: Bytes): void {
    this.moveTo(this.reverse ? key : successor(key))
  }

  private noteIfDone(): void {
    this.isDone = this.high !== undefined && this.low.compare(this.high) >= 0
  }
}

export const everyKey = (reverse = false): Span => new Span(undefined, undefined, reverse)

export const MAX_BATCH_RECORDS = 256

/** Records copied out of a leaf: each key, then its value, one after another in `bytes`. */
export class Batch {
  readonly bytes = new Bytes()
  /** Record `n`'s key is from offset `2n` to `2n + 1`, and its value from there to `2n + 2`. */
  readonly offsets = [0]
  count = 0
  /** Its one record has a large value, and holds only where that is. */
  isOverflow = false
  /** Set by a reader that wants only the keys. Each value in the batch is then empty. */
  skipsValues = false
  /**
   * The value is never used. Storing it keeps the compiler from dropping loads that only prefetch a page's cache lines.
   */
  touched = 0

  clear(): void {
    this.bytes.length = this.count = 0
    this.isOverflow = false
  }

  cutTo(count: number): void {
    this.count = count
    this.bytes.length = this.offsets[2 * count]
  }

  endKey(): void {
    this.offsets[2 * this.count + 1] = this.bytes.length
  }

  endRecord(): void {
    this.offsets[2 * ++this.count] = this.bytes.length
  }

  key(index: number): Bytes {
    return this.copy(2 * index)
  }

  value(index: number): Bytes {
    return this.copy(2 * index + 1)
  }

  copyKey(index: number, out: Bytes): Bytes {
    out.length = 0
    return out.append(this.bytes.view, this.offsets[2 * index], this.offsets[2 * index + 1] - this.offsets[2 * index])
  }

  /** Removes the records that are not marked. */
  keep(isKept: readonly boolean[]): void {
    const { bytes } = this
    const offsets = [...this.offsets]
    bytes.length = this.count = 0
    for (const [index, keeps] of isKept.entries()) {
      if (!keeps) continue
      const start = offsets[2 * index]
      bytes.buffer.copyWithin(bytes.length, start, offsets[2 * index + 2])
      bytes.length += offsets[2 * index + 1] - start
      this.endKey()
      bytes.length += offsets[2 * index + 2] - offsets[2 * index + 1]
      this.endRecord()
    }
  }

  copyOut(index: number, key: Bytes | undefined, value: Bytes): void {
    const { offsets } = this
    const start = offsets[2 * index + 1]
    if (key) this.copyKey(index, key)
    value.length = 0
    value.append(this.bytes.view, start, offsets[2 * index + 2] - start)
  }

  private copy(part: number): Bytes {
    const length = this.offsets[part + 1] - this.offsets[part]
    return new Bytes(length).append(this.bytes.view, this.offsets[part], length)
  }
}

export const keysOnly = (): Batch => Object.assign(new Batch(), { skipsValues: true })
