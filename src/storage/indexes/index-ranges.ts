import { Bytes } from '../../common/bytes.js'
import { hasNull, readIndexKey } from '../../common/codecs/index-key.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { maxKeyBytes, Tag } from '../btree/node-layout.js'
import { hasPassed, momentOf } from '../expiry/expiry-times.js'
import type { RangeReader } from '../methods/access-method.js'
import { spanBetween } from '../methods/key-ranges.js'
import { pastPacked } from '../methods/packed-key.js'
import type { Call } from '../records/call.js'
import { Batch, type Bounds, type Reading, type Span } from '../records/span.js'
import { EntryField, readRecordKey, SCANNED_TRAILER_BYTES } from './entry-layout.js'
import type { IndexedMethod } from './indexed-method.js'
import type { SecondaryIndex } from './secondary-index.js'

/** A batch takes no further record once it has this many bytes. */
const FULL_BATCH_BYTES = 256 * 1024
/** Of an entry, as a guess that saves a batch from growing. */
const USUAL_ENTRY_BYTES = 32

const recordKey = new Bytes()
const value = new Bytes()

/**
 * Reads records in the order of an index, for one scan or one call. It reads entries, and then the record of each,
 * with the locks or the snapshot that a scan of the database itself would have. A record's place is its entry's key.
 */
export class IndexRanges implements RangeReader {
  private readonly method: IndexedMethod
  private readonly name: string
  private readonly found = new Batch()
  /** Set by `spanOf`. */
  private index = undefined as unknown as SecondaryIndex

  constructor(method: IndexedMethod, name: string) {
    this.method = method
    this.name = name
  }

  /** A bound is an index key, which ends with a zero as a packed key does, or the start of one. */
  spanOf(reading: Reading, bounds: Bounds): Span {
    this.index = this.method.indexes.forReading(this.name, reading)
    return spanBetween(bounds, pastPacked)
  }

  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.method.file.steadily(reading, (steady) => this.fillSteadily(steady, span, batch, max))
  }

  placeOf({ bytes, offsets }: Batch, index: number): Bytes {
    const length = bytes.view.getUint16(offsets[2 * index + 1] - SCANNED_TRAILER_BYTES, true)
    return new Bytes(length).append(bytes.view, offsets[2 * index], length)
  }

  moveBeyond(_reading: Reading, span: Span, place: Bytes): void {
    span.moveBeyond(place)
  }

  /** Leaves the first record with the call's index key in the batch, if there is one. */
  first(call: Call, batch: Batch): Steps<void> {
    const { file } = this.method
    return file.steadily(file.records.readingOf(call.txn, call.forUpdate), (steady) =>
      this.find(steady, call.key, batch),
    )
  }

  private *find(reading: Reading, indexKey: Bytes, batch: Batch): Steps<void> {
    const { found } = this
    const span = yield* perform(() => this.spanOf(reading, { gte: indexKey, lte: indexKey, reverse: false }))
    const { entries, descriptor } = this.index
    const { buffer, length } = indexKey
    // A longer key has been cut, and cannot be read.
    const isOneKey =
      descriptor.index.definition.unique &&
      length <= maxKeyBytes(descriptor.pageSize) &&
      !hasNull(readIndexKey(buffer, 0, length))
    if (!isOneKey) return yield* this.fillSteadily(reading, span, batch, 1)
    // A lock on the one key is cheaper than one on a range, and with `forUpdate` it reserves a key that is missing.
    batch.clear()
    if (!(yield* perform(() => entries.getAs(reading, indexKey, value, false)))) return this.index.checkKeptUp()
    found.clear()
    found.bytes.assign(indexKey)
    found.endKey()
    found.bytes.append(value.view, 0, value.length)
    found.endRecord()
    yield* this.fetch(reading, span, batch)
  }

  private *fillSteadily(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    this.found.clear()
    this.found.bytes.reserve(max * USUAL_ENTRY_BYTES)
    for (batch.clear(); ; yield) {
      yield* this.index.entries.skim(reading, span, this.found, max)
      yield* this.fetch(reading, span, batch)
      if (batch.count > 0 || span.isDone) return
    }
  }

  /** Adds the records of the entries that were found. If the batch fills up first, the span goes back to the rest. */
  private *fetch(reading: Reading, span: Span, batch: Batch): Steps<void> {
    const { found } = this
    const moment = this.method.times ? momentOf(reading) : 0
    let next = 0
    const fetchSome = (): Outcome<boolean> => {
      this.method.file.records.checkLive()
      for (; next < found.count && batch.offsets[2 * batch.count] < FULL_BATCH_BYTES; next++) {
        const rest = this.addRecord(reading, next, moment, batch)
        if (rest) return rest
      }
      return false
    }
    while (yield* perform(fetchSome)) next++
    batch.bytes.length = batch.offsets[2 * batch.count]
    this.index.checkKeptUp()
    if (next < found.count) span.moveBeyond(found.key(next - 1))
  }

  /**
   * A step, which returns the rest of the work for a large value or an expired record. It may leave bytes after the
   * batch's last record. A reader of uncommitted data may find an entry that has no record.
   */
  private addRecord(reading: Reading, entry: number, moment: number, batch: Batch): Procedure<boolean> | undefined {
    const { times, file } = this.method
    const { txn, forUpdate, visibility } = reading
    const { skipsValues } = batch
    const key = this.startRecord(entry, batch)
    if (txn && (forUpdate || (txn.locksReads && (times || !skipsValues)))) {
      file.records.lock(txn, key, forUpdate ? Mode.Write : Mode.Read)
    }
    if (times && hasPassed(times.timeOf(visibility, key), moment)) {
      return txn?.locksReads ? new Procedure(this.passExpired(txn, key.clone())) : undefined
    }
    // The removal of an expired record takes its time along, and its other entries may be among those that were found.
    if (skipsValues && !forUpdate && !txn?.root.hasExpired) return void batch.endRecord()
    const { reader, writer } = file.storage
    const tag = reader.read(file.records.tree, visibility, key, batch.bytes, skipsValues)
    if (txn && forUpdate && reader.wentBack) throw writer.snapshotConflict(txn, file.records.fileId, key)
    if (tag === Tag.Overflow && !skipsValues) return new Procedure(this.addLarge(reading, key.clone(), batch))
    if (tag !== Tag.Tombstone) batch.endRecord()
    return undefined
  }

  private *passExpired(txn: Txn, key: Bytes): Steps<boolean> {
    yield* this.method.writer.expire(txn, key)
    return true
  }

  private *addLarge({ txn, visibility }: Reading, key: Bytes, batch: Batch): Steps<boolean> {
    const large = new Bytes()
    if (yield* perform(() => this.method.file.records.read(visibility, txn, key, large))) {
      batch.bytes.length = batch.offsets[2 * batch.count + 1]
      batch.bytes.append(large.view, 0, large.length)
      batch.endRecord()
    }
    return true
  }

  /** Writes what stands for the key in the batch, and returns the record's own key. */
  private startRecord(entry: number, batch: Batch): Bytes {
    const { bytes } = batch
    const { offsets } = this.found
    const { view } = this.found.bytes
    const start = offsets[2 * entry]
    const valueStart = offsets[2 * entry + 1]
    const end = offsets[2 * entry + 2]
    const rest = valueStart + EntryField.RecordKey
    bytes.length = batch.offsets[2 * batch.count]
    bytes.append(view, start, valueStart - start)
    if (end > rest) bytes.append(view, rest, end - rest)
    bytes.reserve(SCANNED_TRAILER_BYTES)
    bytes.view.setUint16(bytes.length, valueStart - start, true)
    bytes.length += SCANNED_TRAILER_BYTES
    batch.endKey()
    return readRecordKey(view, start, valueStart, end, recordKey)
  }
}
