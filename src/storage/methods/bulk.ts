// Operations on many records, for every access method. Each can start over, since it keeps its progress in its steps.
import type { Bytes } from '../../common/bytes.js'
import { Sees } from '../../regions/txn/visibility.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import type { Call } from '../records/call.js'
import { Batch, MAX_BATCH_RECORDS, type Bounds, type Reading } from '../records/span.js'
import type { AccessMethod, RangeMethod } from './access-method.js'

/** Reads between two chances for other work to run. */
const READS_PER_TURN = 64

/** A sorted duplicate's value is part of its place, so a scan that must find its place again needs the value. */
export const canSkipValues = (method: RangeMethod): boolean => method.file.descriptor.duplicates !== 'sorted'

export function countRange(method: RangeMethod, call: Call, bounds: Bounds, limit: number): Steps<number> {
  return method.file.steadily(method.file.records.readingOf(call.txn, call.forUpdate), (reading) =>
    eachBatch(method, reading, bounds, limit, true),
  )
}

export function deleteRange(method: AccessMethod, call: Call, bounds: Bounds, limit: number): Steps<number> {
  const reading = method.file.records.readingOf(call.txn, true)
  return eachBatch(method, reading, bounds, limit, canSkipValues(method), function* (batch) {
    for (let index = 0; index < batch.count; index++) {
      const place = method.ranges.placeOf(batch, index)
      if (!method.deleteAt) call.key.assign(place)
      yield* perform(() => (method.deleteAt ? method.deleteAt(call, place) : method.delete(call)))
    }
  })
}

/**
 * Locks or the transaction's own snapshot keep the keys consistent. A reader with neither takes a snapshot for them.
 */
export function getMany(method: AccessMethod, call: Call, keys: readonly Bytes[]): Steps<Array<Bytes | undefined>> {
  const reading = method.file.records.readingOf(call.txn, call.forUpdate)
  const needsSnapshot = reading.visibility.sees === Sees.Committed
  return method.file.steadily(reading, function* (steady) {
    const get = () => method.get(call)
    if (needsSnapshot) call.snapshot = steady.visibility
    const values: Array<Bytes | undefined> = []
    for (const key of keys) {
      call.key.assign(key)
      if (values.push((yield* perform(get)) ? call.value.clone() : undefined) % READS_PER_TURN === 0) yield
    }
    if (needsSnapshot) method.file.storage.transactions.snapshots.check(steady.visibility.snapshot!)
    return values
  })
}

/** Returns how many records the batches held. */
function* eachBatch(
  method: RangeMethod,
  reading: Reading,
  bounds: Bounds,
  limit: number,
  skipsValues: boolean,
  visit?: (batch: Batch) => Steps<void>,
): Steps<number> {
  const batch = new Batch()
  batch.skipsValues = skipsValues
  const span = yield* perform(() => method.ranges.spanOf(reading, bounds))
  let count = 0
  for (; !span.isDone && count < limit; count += batch.count, yield) {
    yield* method.ranges.fill(reading, span, batch, Math.min(MAX_BATCH_RECORDS, limit - count))
    if (visit) yield* visit(batch)
  }
  return count
}
