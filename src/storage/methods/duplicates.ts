import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, type Reading } from '../records/span.js'
import type { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { MethodCursor, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { DuplicateCursor, type ValuesByKey } from './duplicate-cursor.js'
import { pastPacked } from './packed-key.js'

/**
 * A B-tree or hash with many values for a key. Each value is a record, whose key is the key prefix and then a suffix
 * that orders it. One lock, on the key prefix, covers all of them and the gaps between.
 */
export abstract class Duplicates implements ValuesByKey {
  readonly file: DatabaseFile
  abstract readonly ranges: RangeReader
  protected readonly records: Keyspace
  /** The same records, for reading under that lock: it takes no other. */
  private readonly underLock: Keyspace

  constructor(file: DatabaseFile) {
    this.file = file
    this.records = file.records
    this.underLock = file.unlocked(file.records.tree.id)
  }

  abstract recordKeyOf(reading: Reading, place: Bytes): Outcome<Bytes | undefined>

  abstract findValue(reading: Reading, keyPrefix: Bytes, wanted: Bytes, batch: Batch): Steps<number>

  abstract replace(txn: Txn, place: Bytes, value: Bytes): Steps<boolean>

  protected abstract add(txn: Txn, keyPrefix: Bytes, value: Bytes): Outcome<boolean>

  get(call: Call): Outcome<boolean> {
    const reading = this.records.readingFor(call)
    return new Procedure(this.withKey(reading, call.key, (steady) => this.getFirst(steady, call)))
  }

  put(call: Call): Outcome<boolean> {
    this.records.lock(call.txn!, call.key, Mode.Write)
    return call.noOverwrite ? new Procedure(this.putFirst(call)) : this.add(call.txn!, call.key, call.value)
  }

  delete(call: Call): Outcome<boolean> {
    this.records.lock(call.txn!, call.key, Mode.Write)
    return new Procedure(this.deleteAll(call.txn!, call.key))
  }

  deleteAt(call: Call, place: Bytes): Outcome<boolean> {
    return new Procedure(this.remove(call.txn!, place))
  }

  truncate({ txn }: Call): Steps<number> {
    return this.records.clear(txn!)
  }

  cursor(): MethodCursor {
    return new DuplicateCursor(this)
  }

  keyPrefixOf(place: Bytes): Bytes {
    const keyPrefix = place.clone()
    keyPrefix.length = this.file.format.keyPrefixEnd(place.buffer, 0, place.length)
    return keyPrefix
  }

  valuesOf(keyPrefix: Bytes): Span {
    return new Span(keyPrefix.clone(), pastPacked(keyPrefix), false)
  }

  *withKey<T>(reading: Reading, key: Bytes, work: (reading: Reading) => Steps<T>): Steps<T> {
    const { txn, forUpdate } = reading
    if (txn && (forUpdate || txn.locksReads)) {
      yield* perform(() => this.records.lock(txn, key, forUpdate ? Mode.Write : Mode.Read))
    }
    return yield* this.file.steadily(reading, work)
  }

  /**
   * What to scan inside `withKey`. A snapshot reader that is going to write must notice the changes that it cannot see,
   * since they are conflicts.
   */
  withinKey({ forUpdate, visibility }: Reading): Keyspace {
    return forUpdate && visibility.snapshot ? this.records : this.underLock
  }

  fillWithinKey(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    return this.withinKey(reading).fill(reading, span, batch, max)
  }

  countValues(reading: Reading, keyPrefix: Bytes): Steps<number> {
    return this.withinKey(reading).count(reading, this.valuesOf(keyPrefix))
  }

  *remove(txn: Txn, place: Bytes): Steps<boolean> {
    yield* perform(() => this.records.lock(txn, place, Mode.Write))
    const key = yield* perform(() => this.recordKeyOf(this.records.readingOf(txn, true), place))
    return key !== undefined && (yield* perform(() => this.records.delete(txn, key)))
  }

  private *getFirst(reading: Reading, call: Call): Steps<boolean> {
    const batch = new Batch()
    batch.skipsValues = call.skipsValue
    yield* this.fillWithinKey(reading, this.valuesOf(call.key), batch, 1)
    if (batch.count > 0) batch.copyOut(0, undefined, call.value)
    return batch.count > 0
  }

  private *putFirst({ txn, key, value }: Call): Steps<boolean> {
    const reading = this.records.readingOf(txn, true)
    const batch = new Batch()
    yield* this.withinKey(reading).skim(reading, this.valuesOf(key), batch, 1)
    return batch.count === 0 && (yield* perform(() => this.add(txn!, key, value)))
  }

  private *deleteAll(txn: Txn, keyPrefix: Bytes): Steps<boolean> {
    const reading = this.records.readingOf(txn, true)
    const batch = new Batch()
    let wasThere = false
    for (const span = this.valuesOf(keyPrefix); ; yield) {
      yield* this.withinKey(reading).skim(reading, span, batch, MAX_BATCH_RECORDS)
      for (let index = 0; index < batch.count; index++) yield* perform(() => this.records.delete(txn, batch.key(index)))
      wasThere ||= batch.count > 0
      if (span.isDone) return wasThere
    }
  }
}
