import type { Bytes } from '../../common/bytes.js'
import type { Engine } from '../../engine/engine.js'
import type { Snapshot } from '../../regions/txn/snapshots.js'
import { perform, Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { RangeMethod, RangeReader } from '../../storage/methods/access-method.js'
import { canSkipValues } from '../../storage/methods/bulk.js'
import { Batch, MAX_BATCH_RECORDS, type Bounds, type Reading, type Span } from '../../storage/records/span.js'
import { NoRecord, type BackendScan, type ScanRequest } from '../backend.js'
import type { ActiveTxn } from './active-txn.js'
import type { EngineClient } from './engine-client.js'
import { Effect, type LocalOperation, type OperationSource } from './operation.js'

const FIRST_BATCH_RECORDS = 16
/** A transaction locks what it reads ahead, so that is kept to this share of what its caller has taken. */
const LOCKED_READ_AHEAD = 1 / 8

/** The batches of closed scans. Growing a new one costs more than a short scan. */
const spareBatches: Batch[] = []
const MAX_SPARE_BATCHES = 32
const MAX_SPARE_BYTES = 128 * 1024

const forgotten = new FinalizationRegistry<[Engine, Snapshot]>(([engine, snapshot]) => {
  engine.transactions.snapshots.release(snapshot)
})

/** For a reader that its caller may drop before its end. */
export function releaseWhenForgotten(reader: object, engine: Engine, snapshot: Snapshot): void {
  forgotten.register(reader, [engine, snapshot])
}

/** Reads a range a batch ahead, and reads that batch again if its own transaction has written since. */
export class LocalScan implements BackendScan {
  readonly batch = spareBatches.pop() ?? new Batch()
  private readonly client: EngineClient
  private readonly ranges: RangeReader
  private readonly active: ActiveTxn | undefined
  private readonly refilling: LocalOperation<void, void>
  private readonly reading: Reading
  private readonly bounds: Bounds
  private readonly after: Bytes | undefined
  /** Made by the first refill. */
  private span: Span | undefined = undefined
  /** The span as it was before the batch was read. */
  private spanBefore: Span | undefined = undefined
  private index = 0
  private taken = 0
  private limit: number
  private revision = 0
  private isClosed = false
  private ownSnapshot: Snapshot | undefined = undefined

  constructor(source: OperationSource, method: RangeMethod, active: ActiveTxn | undefined, request: ScanRequest) {
    const { client } = source
    this.client = client
    this.ranges = method.ranges
    this.active = active
    this.bounds = request.bounds
    this.after = request.after
    this.limit = request.limit
    // With a snapshot of its own, it never has to find its place again.
    this.batch.skipsValues = request.keysOnly && (!active || canSkipValues(method))
    method.file.records.checkLive()
    if (active) {
      this.reading = method.file.records.readingOf(active.txn, request.forUpdate)
    } else {
      const visibility = client.step(() => client.engine.transactions.takeSnapshot())
      this.reading = { txn: undefined, visibility, forUpdate: false }
      this.ownSnapshot = visibility.snapshot
      releaseWhenForgotten(this, client.engine, visibility.snapshot!)
    }
    this.refilling = source.operationOf(
      Effect.Reads,
      () => new Procedure(this.fill()),
      () => this.afterFill(),
    )
  }

  /** While the transaction has other calls under way it asks for a refill, which waits behind them. */
  take(isJustRefilled: boolean): number {
    if (this.taken >= this.limit) return NoRecord.End
    const { active } = this
    this.client.scope.checkOpen()
    if (active) {
      active.checkUsable()
      if (!isJustRefilled && (active.isBusy || active.txn.root.revision !== this.revision)) return NoRecord.NeedsRefill
    }
    if (this.index >= this.batch.count) return this.span?.isDone ? NoRecord.End : NoRecord.NeedsRefill
    this.taken++
    return this.index++
  }

  lastPlace(): Bytes {
    return this.ranges.placeOf(this.batch, this.index - 1)
  }

  refill(): Promise<void> {
    return this.refilling.run(this.active, this.client.scope.takeCall())
  }

  refillSync(): void {
    this.refilling.runSync(this.active, this.client.scope.takeCall())
  }

  close(): void {
    const { batch } = this
    // With a negative index, a refill has failed or is still writing to the batch.
    const isSpare = !this.isClosed && this.index >= 0 && batch.bytes.buffer.length <= MAX_SPARE_BYTES
    this.isClosed = true
    this.limit = 0
    this.releaseSnapshot()
    if (!isSpare || spareBatches.length >= MAX_SPARE_BATCHES) return
    batch.clear()
    spareBatches.push(batch)
  }

  resolved<T>(result: T): Promise<T> {
    return this.client.resolved(result, this.active?.trace)
  }

  private *fill(): Steps<void> {
    const { batch, ranges } = this
    const isStale = this.active !== undefined && this.active.txn.root.revision !== this.revision
    if (this.spanBefore && (isStale || this.index < 0)) {
      const span = this.span!.assign(this.spanBefore)
      if (this.index > 0)
        yield* perform(() => ranges.moveBeyond(this.reading, span, ranges.placeOf(batch, this.index - 1)))
    } else if (this.index < batch.count && this.index >= 0) {
      return
    }
    this.span ??= yield* this.firstSpan()
    if (this.isClosed) return
    this.spanBefore = this.spanBefore?.assign(this.span) ?? this.span.clone()
    // Until the batch is whole, a second try must start from the span as it was.
    this.index = -1
    const max = Math.max(1, Math.min(this.recordsAhead(isStale), MAX_BATCH_RECORDS, this.limit - this.taken))
    this.revision = this.active?.txn.root.revision ?? 0
    yield* ranges.fill(this.reading, this.span, batch, max)
    this.index = 0
  }

  private recordsAhead(isStale: boolean): number {
    const { txn, visibility, forUpdate } = this.reading
    if (isStale) return 0
    if (txn && (!visibility.snapshot || forUpdate)) return Math.floor(this.taken * LOCKED_READ_AHEAD)
    // A caller that sets a small limit most likely wants all of it.
    return this.limit <= MAX_BATCH_RECORDS ? this.limit : FIRST_BATCH_RECORDS + this.taken
  }

  private *firstSpan(): Steps<Span> {
    const { ranges, reading, after } = this
    const span = yield* perform(() => ranges.spanOf(reading, this.bounds))
    if (after && !span.isDone && !span.startsBeyond(after))
      yield* perform(() => ranges.moveBeyond(reading, span, after))
    return span
  }

  private afterFill(): void {
    if (this.span?.isDone || this.taken + this.batch.count >= this.limit) this.releaseSnapshot()
  }

  private releaseSnapshot(): void {
    if (this.ownSnapshot) this.client.engine.transactions.snapshots.release(this.ownSnapshot)
    this.ownSnapshot = undefined
  }
}
