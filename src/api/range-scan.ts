import { Batch, MAX_BATCH_RECORDS, type Reading, type Span } from '../storage/records/span.js'
import type { Bytes } from '../common/bytes.js'
import { AsciiRun } from '../common/codecs/ascii-run.js'
import type { Codec } from '../common/codecs/codec.js'
import type { Engine } from '../engine/engine.js'
import type { Bounds } from '../storage/methods/btree.js'
import { perform, Procedure, type Steps } from '../runtime/memory/wait.js'
import type { Snapshot } from '../regions/txn/snapshots.js'
import type { Entry, RangeOptions } from './types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { Effect, type Operation } from './runner.js'
import type { Store } from './store.js'

export type Result = IteratorResult<Entry<unknown, unknown>, undefined>

const FIRST_BATCH_RECORDS = 16
/** For fewer records, checking a batch costs more than reading its texts together saves. */
const MIN_ASCII_RUN = 8
/** What a transaction reads ahead it also locks, so that is kept to this share of what its caller has taken. */
const LOCKED_READ_AHEAD = 1 / 8

/** Lets go of the snapshot of a range that was dropped before its end. */
const forgotten = new FinalizationRegistry<[Engine, Snapshot]>(([engine, snapshot]) => {
  engine.transactions.snapshots.release(snapshot)
})

/** A scan's state. It reads a batch ahead, and reads it again if its own transaction has written since. */
export class RangeScan {
  readonly store: Store
  readonly active: ActiveTxn | undefined
  readonly refill: Operation<void, void>
  private readonly reading: Reading
  private readonly batch = new Batch()
  private readonly bounds: Bounds
  private readonly ascii = new AsciiRun(this.batch.bytes)
  private isAscii = false
  /** Made by the first refill. */
  private span: Span | undefined = undefined
  /** The span as it was before the batch was read. */
  private spanBefore: Span | undefined = undefined
  private index = 0
  private taken = 0
  private limit: number
  private revision = 0
  private ownSnapshot: Snapshot | undefined

  constructor(store: Store, options: RangeOptions<unknown>) {
    const { context, method } = store
    const encode = (key: unknown): Bytes | undefined => (key === undefined ? undefined : store.encodeBound(key))
    const { gt, gte, lt, lte, reverse = false, limit = Infinity, forUpdate = false } = options
    this.store = store
    this.active = store.activeOf(options)
    this.bounds = { gt: encode(gt), gte: encode(gte), lt: encode(lt), lte: encode(lte), reverse }
    this.limit = limit
    method.records.checkLive()
    if (this.active) {
      this.reading = method.records.readingOf(this.active.txn, forUpdate)
    } else {
      const visibility = context.step(() => context.engine.transactions.takeSnapshot())
      this.reading = { txn: undefined, visibility, forUpdate: false }
      this.ownSnapshot = visibility.snapshot
      forgotten.register(this, [context.engine, visibility.snapshot!])
    }
    this.refill = store.operation(
      Effect.Reads,
      () => new Procedure(this.fill()),
      () => this.afterFill(),
    )
  }

  /** The next result, or undefined if it takes a refill. That also waits its turn behind the transaction's other calls. */
  take(hasHadItsTurn = false): Result | undefined {
    if (this.taken >= this.limit) return this.end()
    const { active, store } = this
    const batch = this.batch
    store.context.checkOpen()
    if (active) {
      active.checkUsable()
      if (!hasHadItsTurn && (active.isBusy || active.txn.root.revision !== this.revision)) return undefined
    }
    if (this.index >= batch.count) return this.span?.isDone ? this.end() : undefined
    const { offsets } = batch
    const part = 2 * this.index++
    this.taken++
    const key = this.decode(store.keys, offsets[part], offsets[part + 1])
    return { done: false, value: { key, value: this.decode(store.values, offsets[part + 1], offsets[part + 2]) } }
  }

  end(): Result {
    this.limit = 0
    this.releaseSnapshot()
    return { done: true, value: undefined }
  }

  private decode(codec: Codec, start: number, end: number): unknown {
    return this.isAscii && codec.isText
      ? this.ascii.read(start, end)
      : codec.decode(this.batch.bytes.buffer, start, end)
  }

  private *fill(): Steps<void> {
    const batch = this.batch
    const { method } = this.store
    const isStale = this.active !== undefined && this.active.txn.root.revision !== this.revision
    if (this.spanBefore && (isStale || this.index < 0)) {
      const span = (this.span = this.spanBefore)
      if (this.index > 0)
        yield* perform(() => method.moveBeyond(this.reading, span, method.placeOf(batch, this.index - 1)))
    } else if (this.index < batch.count && this.index >= 0) {
      return
    }
    this.span ??= yield* perform(() => method.spanOf(this.reading, this.bounds))
    this.spanBefore = this.span.clone()
    // Until the batch is whole, a second try must start from the span as it was.
    this.index = -1
    const ahead = this.active
      ? Math.floor(this.taken * (isStale ? 0 : LOCKED_READ_AHEAD))
      : FIRST_BATCH_RECORDS + this.taken
    const max = Math.max(1, Math.min(ahead, MAX_BATCH_RECORDS, this.limit - this.taken))
    this.revision = this.active?.txn.root.revision ?? 0
    yield* method.fill(this.reading, this.span, batch, max)
    this.index = 0
  }

  private afterFill(): void {
    const batch = this.batch
    this.isAscii = batch.count >= MIN_ASCII_RUN && this.store.values.isText === true && this.ascii.open()
    if (this.span?.isDone || this.taken + batch.count >= this.limit) this.releaseSnapshot()
  }

  private releaseSnapshot(): void {
    if (this.ownSnapshot) this.store.context.engine.transactions.snapshots.release(this.ownSnapshot)
    this.ownSnapshot = undefined
  }
}
