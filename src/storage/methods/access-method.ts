// What every kind of database offers. A call's key is in its stored form, as `KeyFormat` describes it. A method that
// returns an `Outcome` is a step.
import type { CommonStat } from '../../api/types/database-stats.js'
import type { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Outcome, Steps } from '../../runtime/memory/wait.js'
import type { Call } from '../records/call.js'
import type { Batch, Bounds, Reading, Span } from '../records/span.js'
import type { DatabaseFile } from './database-file.js'

/** The part that an index offers too. */
export interface RangeMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
}

export interface AccessMethod extends RangeMethod {
  /** Leaves the value in the call. */
  get(call: Call): Outcome<boolean>
  /** False if the key exists and may not be overwritten. */
  put(call: Call): Outcome<boolean>
  delete(call: Call): Outcome<boolean>
  /** Returns how many records there were. */
  truncate(call: Call): Steps<number>
  cursor(): MethodCursor

  /**
   * Deletes the one record at a place, for a kind in which that is not what `delete` does with the place as its key.
   */
  deleteAt?(call: Call, place: Bytes): Outcome<boolean>
  /** Returns the new record's number. */
  append?(call: Call): Outcome<number>
  /** Leaves the record with the call's `recordNumber` in the call's key and value. */
  getAt?(call: Call): Steps<boolean>
  /** How many records there are, for a kind that keeps count. */
  keptCount?(reading: Reading): Steps<number>
  /** What it adds to a full `stat`. */
  extraStat?(reading: Reading): Steps<ExtraStat>
  /** For `verify`: what is wrong beyond the shape of the trees and the count, if anything. */
  check?(reading: Reading): Steps<string | undefined>
}

export type ExtraStat = Pick<CommonStat, 'expiringRecords' | 'expiredRecords' | 'indexes'>

/** Reads a database's records in order. */
export interface RangeReader {
  spanOf(reading: Reading, bounds: Bounds): Outcome<Span>
  /** Refills the batch with keys and values that are ready to decode. It stays empty only when the span is done. */
  fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void>
  /** A record's place: bytes from which a scan can go on after that record, whatever is written meanwhile. */
  placeOf(batch: Batch, index: number): Bytes
  moveBeyond(reading: Reading, span: Span, place: Bytes): Outcome<void>
}

export type CursorMove = 'first' | 'last' | 'next' | 'prev' | 'current' | 'nextDuplicate' | 'nextKey' | 'prevKey'

/** A move that finds a record leaves it in the call's key and value, and returns true. */
export interface MethodCursor extends Record<CursorMove | 'seek', (call: Call) => Steps<boolean>> {
  place: Bytes | undefined
  /** If a value is `wanted`, the record must have that too. */
  find(call: Call, wanted: Bytes | undefined): Steps<boolean>
  count(call: Call): Steps<number>
  update(call: Call): Outcome<boolean>
  delete(call: Call): Outcome<boolean>
}

/** A kind in which a key names one record, and names the same one whatever else is written. */
export interface KeyedMethod extends AccessMethod {
  /** False if there is no record to replace. */
  update(call: Call): Outcome<boolean>
}

/** A kind that can have indexes. Its `put`, `update` and `delete` are called only after its `lock`. */
export interface IndexableMethod extends Omit<KeyedMethod, 'cursor'> {
  /** A step: takes the locks for a write of the call's key. */
  lock(call: Call): void
  /** Of a kind with `append`, for a caller that holds the numbering lock. */
  highestNumber?(txn: Txn): Steps<number>
}
