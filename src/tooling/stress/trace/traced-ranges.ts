import { NoRecord, type BackendRanges, type BackendScan, type ScanRequest } from '../../../api/backend.js'
import type { BackendTransaction, Operation } from '../../../api/backend.js'
import type { Bytes } from '../../../common/bytes.js'
import { indexKeyEnd, readIndexKey } from '../../../common/codecs/index-key.js'
import { SCANNED_TRAILER_BYTES } from '../../../storage/indexes/entry-layout.js'
import type { Call } from '../../../storage/records/call.js'
import type { Batch } from '../../../storage/records/span.js'
import { tracedOf } from './traced-transactions.js'
import { NO_KEYS, storedOf, type CallRecord, type Interval, type Stored } from './tracer.js'
import type { TracedCall, TracedDatabase, Tracer } from './tracer.js'

const KEPT_KEYS = 64

export function intervalOf({ bounds: { gt, gte, lt, lte } }: ScanRequest): Interval {
  const past = (key: Bytes | undefined): Stored | undefined => key && `${storedOf(key)}\0`
  const lows = [past(gt), gte && storedOf(gte)].filter((key) => key !== undefined).sort()
  const highs = [past(lte), lt && storedOf(lt)].filter((key) => key !== undefined).sort()
  return { low: lows.at(-1) ?? '', high: highs.at(0) }
}

/** The index key and the record's key, of an entry as a scan of an index leaves it. */
export function splitIndexEntry(source: Buffer, start: number, end: number): [Stored, Stored] {
  readIndexKey(source, start, end)
  const middle = indexKeyEnd()
  return [source.toString('latin1', start, middle), source.toString('latin1', middle, end - SCANNED_TRAILER_BYTES)]
}

/** What is traced of a database or of one of its indexes. */
export class TracedSource {
  readonly tracer: Tracer
  readonly database: TracedDatabase
  readonly index: string | undefined

  constructor(tracer: Tracer, database: TracedDatabase, index?: string) {
    this.tracer = tracer
    this.database = database
    this.index = index
  }

  record(name: string, keys?: Stored[], range?: Interval): CallRecord {
    return { name, database: this.database.descriptor.name, index: this.index, keys, range, sites: this.tracer.sites() }
  }

  /** `plan` makes the operation for one call, and says what that call is. */
  operation<R>(
    plan: (call: Call) => [Operation<R>, Pick<TracedCall, 'kind' | 'record' | 'isUnbounded'>],
  ): Operation<R> {
    const planned = (txn: BackendTransaction | undefined, call: Call): [Operation<R>, TracedCall] => {
      const [operation, { kind, record, isUnbounded }] = plan(call)
      return [
        operation,
        { kind, record, isUnbounded, txn: tracedOf(txn), database: this.database, forUpdate: call.forUpdate },
      ]
    }
    return {
      run: (txn, call) => {
        const [operation, traced] = planned(txn, call)
        return this.tracer.run(traced, () => operation.run(txn, call))
      },
      runSync: (txn, call) => {
        const [operation, traced] = planned(txn, call)
        return this.tracer.runSync(traced, () => operation.runSync(txn, call))
      },
    }
  }

  /** For `count` and `deleteRange`. One that its limit has stopped does not tell how far it came. */
  counting(kind: 'read' | 'write', name: string, request: ScanRequest, inner: Operation<number>): Operation<number> {
    return this.operation(() => {
      const record = this.record(name, undefined, intervalOf(request))
      const note = (count: number): number => {
        if (count >= request.limit) record.covered = NO_KEYS
        return (record.result = count)
      }
      const noting: Operation<number> = {
        run: (txn, call) => inner.run(txn, call).then(note),
        runSync: (txn, call) => note(inner.runSync(txn, call)),
      }
      return [noting, { kind, record }]
    })
  }

  rangesOf(ranges: BackendRanges): BackendRanges {
    return {
      count: (request) => this.counting('read', 'count', request, ranges.count(request)),
      scan: (txn, request) => new TracedScan(this, ranges, txn, request),
    }
  }
}

/** Outside a transaction a range reads all its data as it begins. In one, each batch is a read. */
class TracedScan implements BackendScan {
  readonly batch: Batch
  readonly #tracer: Tracer
  readonly #scan: BackendScan
  readonly #request: ScanRequest
  readonly #refill: TracedCall
  #isClosed = false

  constructor(source: TracedSource, ranges: BackendRanges, txn: BackendTransaction | undefined, request: ScanRequest) {
    const record = source.record(request.keysOnly ? 'keys' : 'range', [], intervalOf(request))
    record.covered = NO_KEYS
    record.result = 0
    const { database, tracer } = source
    const call: TracedCall = { kind: 'read', record, database, txn: tracedOf(txn), forUpdate: request.forUpdate }
    this.#tracer = tracer
    this.#request = request
    this.#scan = txn ? ranges.scan(txn, request) : tracer.runSync(call, () => ranges.scan(txn, request))
    this.#refill = txn ? call : { ...call, kind: 'fetch' }
    this.batch = this.#scan.batch
  }

  take(isJustRefilled: boolean): number {
    const index = this.#scan.take(isJustRefilled)
    const { record } = this.#refill
    if (index >= 0) this.#note(record, index)
    else if (index === NoRecord.End && !this.#isCutShort(record)) record.covered = undefined
    return index
  }

  lastPlace(): Bytes {
    return this.#scan.lastPlace()
  }

  refill(): Promise<void> {
    return this.#tracer.run(this.#refill, () => this.#scan.refill())
  }

  refillSync(): void {
    this.#tracer.runSync(this.#refill, () => this.#scan.refillSync())
  }

  close(): void {
    this.#isClosed = true
    this.#scan.close()
  }

  resolved<T>(result: T): Promise<T> {
    return this.#scan.resolved(result)
  }

  #isCutShort(record: CallRecord): boolean {
    return this.#isClosed || this.#request.after !== undefined || Number(record.result) >= this.#request.limit
  }

  #note(record: CallRecord, index: number): void {
    const { bytes, offsets } = this.batch
    const [start, end] = [offsets[2 * index], offsets[2 * index + 1]]
    const [place, key = place] =
      record.index === undefined
        ? [bytes.buffer.toString('latin1', start, end)]
        : splitIndexEntry(bytes.buffer, start, end)
    const count = (record.result = Number(record.result) + 1)
    if (count <= KEPT_KEYS) record.keys!.push(key)
    // Other entries may have the same index key, so that one counts as read only once the scan has passed it.
    const [before, past] = record.index === undefined ? [place, `${place}\0`] : [`${place}\0`, place]
    const { after, bounds } = this.#request
    const from = count > 1 ? record.covered! : after ? { low: before, high: past } : record.range!
    record.covered = bounds.reverse ? { low: before, high: from.high } : { low: from.low, high: past }
  }
}
