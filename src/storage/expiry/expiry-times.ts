// When a database's records expire. The times are in a tree of their own, so values are stored as in any database.
//
// 1. A record with a time has two entries: (ByKey, key) holds the time, and (ByTime, time, key) is empty.
// 2. The lock on the record's key covers both. A writer changes the record first, so whatever makes a reader wait
//    for the record, or makes a snapshot conflict on it, does so for its time too.
// 3. A record whose time has come stays in place, with its index entries, until a writer removes it.
// 4. A serializable transaction removes each record that it finds expired, so none after it finds that record alive.
import { Bytes } from '../../common/bytes.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import { wallClockMs } from '../../runtime/clock.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import type { DatabaseFile } from '../methods/database-file.js'
import { Expiry } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, type Reading } from '../records/span.js'
import { EXPIRY_KEY_BYTES, ExpiryPrefix, TIME_BYTES } from '../records/expiry-layout.js'

const NOTHING = new Bytes()
const entry = new Bytes()
const stored = new Bytes()

const moments = new WeakMap<Txn, number>()

/** The time of day as a reader sees it: that of its snapshot, or the one at which its transaction tree first asked. */
export function momentOf({ txn, visibility }: Reading): number {
  const { snapshot } = txn?.visibility ?? visibility
  if (snapshot || !txn) return snapshot?.timeMs ?? wallClockMs()
  let moment = moments.get(txn.root)
  if (moment === undefined) moments.set(txn.root, (moment = wallClockMs()))
  return moment
}

export const hasPassed = (time: number, moment: number): boolean => time !== Expiry.Never && time <= moment

/** Big-endian, so that times sort as their bytes. */
function appendTime(out: Bytes, time: number): Bytes {
  out.reserve(TIME_BYTES)
  out.view.setFloat64(out.length, time)
  out.length += TIME_BYTES
  return out
}

function start(prefix: ExpiryPrefix, out: Bytes): Bytes {
  out.length = 0
  return out.appendByte(prefix)
}

const byKey = (key: Bytes): Bytes => start(ExpiryPrefix.ByKey, entry).append(key.view, 0, key.length)

const byTime = (time: number, key: Bytes, out = entry): Bytes =>
  appendTime(start(ExpiryPrefix.ByTime, out), time).append(key.view, 0, key.length)

export class ExpiryTimes {
  private readonly file: DatabaseFile
  private readonly entries: Keyspace

  constructor(file: DatabaseFile) {
    this.file = file
    this.entries = file.unlocked(TreeId.Expiry)
  }

  /** A step. */
  timeOf(visibility: Visibility, key: Bytes): number {
    return this.entries.read(visibility, undefined, byKey(key), stored) === true
      ? stored.view.getFloat64(0)
      : Expiry.Never
  }

  /** For a writer that has just changed the record. */
  *change(txn: Txn, key: Bytes, oldTime: number, time: number): Steps<void> {
    const { entries } = this
    if (oldTime !== Expiry.Never) yield* perform(() => entries.delete(txn, byTime(oldTime, key)))
    if (time === Expiry.Never) {
      yield* perform(() => entries.delete(txn, byKey(key)))
      return
    }
    yield* perform(() => {
      stored.length = 0
      return entries.put(txn, byKey(key), appendTime(stored, time))
    })
    yield* perform(() => entries.put(txn, byTime(time, key), NOTHING))
  }

  *clear(txn: Txn): Steps<void> {
    yield* this.entries.clear(txn)
  }

  /** The records whose times are from `from` to `until`, both included, for `next`. */
  between(from: number, until: number): Span {
    const high = byTime(until, NOTHING, new Bytes())
    // Times are whole milliseconds.
    high.view.setFloat64(1, until + 1)
    return new Span(byTime(Math.max(0, from), NOTHING, new Bytes()), high, false)
  }

  /** Some more records of the span, the earliest first. None means that it is done. */
  *next(visibility: Visibility, span: Span, max = MAX_BATCH_RECORDS): Steps<Array<{ time: number; key: Bytes }>> {
    const batch = new Batch()
    yield* this.entries.skim({ txn: undefined, visibility, forUpdate: false }, span, batch, max)
    const { offsets, bytes } = batch
    return Array.from({ length: batch.count }, (_, index) => {
      const keyStart = offsets[2 * index] + EXPIRY_KEY_BYTES
      const length = offsets[2 * index + 1] - keyStart
      return {
        time: bytes.view.getFloat64(keyStart - TIME_BYTES),
        key: new Bytes(length).append(bytes.view, keyStart, length),
      }
    })
  }

  /** How many records have a time up to this one. */
  countUntil(visibility: Visibility, until: number): Steps<number> {
    return this.entries.count({ txn: undefined, visibility, forUpdate: false }, this.between(0, until))
  }

  /** For `verify`. */
  *check(reading: Reading): Steps<string | undefined> {
    const { visibility } = reading
    let count = 0
    let strays = 0
    for (const span = this.between(0, Infinity); !span.isDone; yield) {
      for (const { time, key } of yield* this.next(visibility, span)) {
        const hasRecord = yield* perform(() => this.file.records.read(visibility, undefined, key, stored, true))
        if (hasRecord && (yield* perform(() => this.timeOf(visibility, key))) === time) count++
        else strays++
      }
    }
    if (strays > 0) return `${strays} expiry times that belong to no record`
    const [low, high] = [ExpiryPrefix.ByKey, ExpiryPrefix.ByTime].map((prefix) => start(prefix, new Bytes()))
    const unlisted = (yield* this.entries.count(reading, new Span(low, high, false))) - count
    return unlisted === 0 ? undefined : `${unlisted} expiry times that are missing from the order of times`
  }
}
