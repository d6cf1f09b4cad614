import { Batch, Span, successor, type Bounds, type Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { Bytes, compareBytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { maxKeyBytes } from '../btree/node-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { Sees } from '../../regions/txn/visibility.js'
import type { RangeReader } from './access-method.js'
import { Duplicates } from './duplicates.js'
import { spanBetween } from './key-ranges.js'
import { pastPacked } from './packed-key.js'
import { LABEL_BYTES, TiedValues } from './tied-values.js'

const NOTHING = new Bytes()
const pair = new Bytes()

const join = (keyPrefix: Bytes, value: Bytes, out: Bytes): Bytes =>
  out.assign(keyPrefix).append(value.view, 0, value.length)

/**
 * Values in byte order. A place is the key prefix and the value joined, and a short one is its record's key, with
 * nothing more to store. A long one is cut: its head and a label are the key, and its tail is the record's value.
 */
export class SortedDuplicates extends Duplicates implements RangeReader {
  override readonly ranges: RangeReader = this
  /** A place of this length or more is long. */
  private readonly headBytes = maxKeyBytes(this.file.descriptor.pageSize) - LABEL_BYTES
  /** The last place that each scan has passed, for scans between whose batches others may change labels. */
  private readonly lastPlaces = new WeakMap<Span, Bytes>()

  override recordKeyOf(reading: Reading, place: Bytes): Outcome<Bytes | undefined> {
    return place.length < this.headBytes ? place : new Procedure(this.tiesOf(reading, place).recordKey())
  }

  override *findValue(reading: Reading, keyPrefix: Bytes, wanted: Bytes, batch: Batch): Steps<number> {
    const key = yield* perform(() => this.recordKeyOf(reading, join(keyPrefix, wanted, new Bytes())))
    if (!key) return -1
    yield* this.fillWithinKey(reading, new Span(key, successor(key), false), batch, 1)
    return batch.count - 1
  }

  override *replace(txn: Txn, place: Bytes, value: Bytes): Steps<boolean> {
    const keyPrefix = this.keyPrefixOf(place)
    const { length } = keyPrefix
    const old = new Bytes().append(place.view, length, place.length - length)
    const find = (reading: Reading): Steps<number> => this.findValue(reading, keyPrefix, old, new Batch())
    if ((yield* this.withKey(this.records.readingOf(txn, true), keyPrefix, find)) < 0) return false
    if (compareBytes(place.view, length, old.length, value.view, 0, value.length) === 0) return true
    throw invalid('a sorted duplicate cannot be updated to another value. Delete it and put the new one.')
  }

  spanOf(_reading: Reading, bounds: Bounds): Span {
    return spanBetween(bounds, pastPacked)
  }

  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    if (reading.visibility.sees !== Sees.Committed) return this.fillWhole(reading, span, batch, max)
    return this.file.steadily(reading, (steady) => this.fillFromLastPlace(steady, span, batch, max))
  }

  override *fillWithinKey(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    yield* super.fillWithinKey(reading, span, batch, max)
    this.present(batch)
  }

  placeOf(batch: Batch, index: number): Bytes {
    return join(this.keyPrefixOf(batch.key(index)), batch.value(index), new Bytes())
  }

  moveBeyond(reading: Reading, span: Span, place: Bytes): Outcome<void> {
    if (reading.visibility.sees === Sees.Committed) this.lastPlaces.set(span, place)
    if (place.length < this.headBytes) return span.moveBeyond(place)
    return new Procedure(this.withKey(reading, place, (steady) => this.tiesOf(steady, place).moveBeyond(span)))
  }

  protected override add(txn: Txn, keyPrefix: Bytes, value: Bytes): Outcome<boolean> {
    if (keyPrefix.length + value.length < this.headBytes) {
      return this.records.put(txn, join(keyPrefix, value, pair), NOTHING, Rule.IfAbsent)
    }
    const ties = this.tiesOf(this.records.readingOf(txn, true), join(keyPrefix, value, new Bytes()))
    return new Procedure(ties.add(this.records, txn))
  }

  private *fillWhole(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    yield* this.records.fill(reading, span, batch, max)
    this.present(batch)
  }

  private *fillFromLastPlace(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    const last = this.lastPlaces.get(span)
    if (last) yield* perform(() => this.moveBeyond(reading, span, last))
    yield* this.fillWhole(reading, span, batch, max)
    if (batch.count > 0) this.lastPlaces.set(span, this.placeOf(batch, batch.count - 1))
  }

  private tiesOf(reading: Reading, place: Bytes): TiedValues {
    return new TiedValues(this.withinKey(reading), reading, place, this.headBytes)
  }

  /** Makes each record's value whole, in place: its head moves over the label, and the key ends where it starts. */
  private present({ bytes: { buffer }, offsets, count }: Batch): void {
    for (let part = 0; part < 2 * count; part += 2) {
      const keyEnd = offsets[part + 1]
      const keyPrefixEnd = this.file.format.keyPrefixEnd(buffer, offsets[part], keyEnd)
      const labelBytes = keyEnd - offsets[part] > this.headBytes ? LABEL_BYTES : 0
      if (labelBytes > 0) buffer.copyWithin(keyPrefixEnd + labelBytes, keyPrefixEnd, keyEnd - labelBytes)
      offsets[part + 1] = keyPrefixEnd + labelBytes
    }
  }
}
