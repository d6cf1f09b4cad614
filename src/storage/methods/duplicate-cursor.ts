import type { Call } from '../records/call.js'
import { Span, successor, type Batch, type Reading } from '../records/span.js'
import type { Bytes } from '../../common/bytes.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { AccessMethod } from './access-method.js'
import { CursorMoves } from './cursor-moves.js'
import { pastPacked } from './packed-key.js'

/** A database with many values for a key. */
export interface ValuesByKey extends AccessMethod {
  keyPrefixOf(place: Bytes): Bytes
  valuesOf(keyPrefix: Bytes): Span
  /** Runs reads among one key's values, under the lock or the snapshot that keeps them from changing. */
  withKey<T>(reading: Reading, key: Bytes, work: (reading: Reading) => Steps<T>): Steps<T>
  /** `fill`, inside `withKey`. */
  fillWithinKey(reading: Reading, span: Span, batch: Batch, max: number): Steps<void>
  countValues(reading: Reading, keyPrefix: Bytes): Steps<number>
  /** The record key for a place, if the place can have a record. */
  recordKeyOf(reading: Reading, place: Bytes): Outcome<Bytes | undefined>
  /** Leaves the first record of the key prefix that has this value in the batch, and returns its index, or -1. */
  findValue(reading: Reading, keyPrefix: Bytes, wanted: Bytes, batch: Batch): Steps<number>
  replace(txn: Txn, place: Bytes, value: Bytes): Steps<boolean>
  remove(txn: Txn, place: Bytes): Steps<boolean>
}

/** A cursor over duplicates. Its place starts with the key prefix that all values of its key share. */
export class DuplicateCursor extends CursorMoves<ValuesByKey> {
  override nextKey(call: Call): Steps<boolean> {
    const { kind, place } = this
    return this.moveInto(call, new Span(place && pastPacked(kind.keyPrefixOf(place)), undefined, false))
  }

  override prevKey(call: Call): Steps<boolean> {
    return this.moveInto(call, new Span(undefined, this.place && this.kind.keyPrefixOf(this.place), true))
  }

  override find(call: Call, wanted: Bytes | undefined): Steps<boolean> {
    const keyPrefix = call.key.clone()
    return this.withKey(call, keyPrefix, (reading) =>
      wanted
        ? this.findValue(call, reading, keyPrefix, wanted)
        : this.moveWithinKey(call, reading, keyPrefix, undefined),
    )
  }

  override current(call: Call): Steps<boolean> {
    const place = this.placed()
    return this.withKey(call, place, (reading) => this.readAt(call, reading, place))
  }

  override nextDuplicate(call: Call): Steps<boolean> {
    const place = this.placed()
    return this.withKey(call, place, (reading) =>
      this.moveWithinKey(call, reading, this.kind.keyPrefixOf(place), place),
    )
  }

  override count(call: Call): Steps<number> {
    const keyPrefix = this.kind.keyPrefixOf(this.placed())
    return this.withKey(call, keyPrefix, (reading) => this.kind.countValues(reading, keyPrefix))
  }

  update(call: Call): Outcome<boolean> {
    return new Procedure(this.kind.replace(call.txn!, this.placed(), call.value))
  }

  delete(call: Call): Outcome<boolean> {
    return new Procedure(this.kind.remove(call.txn!, this.placed()))
  }

  /** Without one snapshot, a move could miss both the old and the new value of a key that never lacked one. */
  protected override read<T>(call: Call, work: (reading: Reading) => Steps<T>): Steps<T> {
    return super.read(call, (reading) => this.kind.file.steadily(reading, work))
  }

  private withKey<T>(call: Call, key: Bytes, work: (reading: Reading) => Steps<T>): Steps<T> {
    return super.read(call, (reading) => this.kind.withKey(reading, key, work))
  }

  private *findValue(call: Call, reading: Reading, keyPrefix: Bytes, wanted: Bytes): Steps<boolean> {
    const index = yield* this.kind.findValue(reading, keyPrefix, wanted, this.batch)
    return index >= 0 && this.standOn(call, index)
  }

  private *moveWithinKey(call: Call, reading: Reading, keyPrefix: Bytes, after: Bytes | undefined): Steps<boolean> {
    const span = this.kind.valuesOf(keyPrefix)
    if (after) yield* perform(() => this.kind.ranges.moveBeyond(reading, span, after))
    yield* this.kind.fillWithinKey(reading, span, this.batch, 1)
    return this.standOn(call, 0)
  }

  private *readAt(call: Call, reading: Reading, place: Bytes): Steps<boolean> {
    const key = yield* perform(() => this.kind.recordKeyOf(reading, place))
    if (!key) return false
    yield* this.kind.fillWithinKey(reading, new Span(key.clone(), successor(key), false), this.batch, 1)
    return this.standOn(call, 0)
  }
}
