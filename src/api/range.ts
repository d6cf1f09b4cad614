import { Batch, MAX_BATCH_RECORDS, type Reading, type Span } from '../access/span.js'
import type { Bytes } from '../base/bytes.js'
import { Serial } from '../base/serial.js'
import { AsciiRun } from '../codec/ascii-run.js'
import type { Codec } from '../codec/codec.js'
import type { Engine } from '../engine/engine.js'
import type { Bounds } from '../kinds/btree.js'
import { perform, Procedure, type Steps } from '../memory/wait.js'
import type { Snapshot } from '../txn/snapshots.js'
import type { Entry, RangeOptions } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { Effect, type Operation } from './runner.js'
import type { Store } from './store.js'

type Result = IteratorResult<Entry<unknown, unknown>, undefined>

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
  readonly #reading: Reading
  readonly #batch = new Batch()
  readonly #bounds: Bounds
  readonly #ascii = new AsciiRun()
  #isAscii = false
  /** Made by the first refill. */
  #span: Span | undefined
  /** The span as it was before the batch was read. */
  #spanBefore: Span | undefined
  #index = 0
  #taken = 0
  #limit: number
  #revision = 0
  #ownSnapshot: Snapshot | undefined

  constructor(store: Store, options: RangeOptions<unknown>) {
    const { context, method } = store
    const encode = (key: unknown): Bytes | undefined => (key === undefined ? undefined : store.encodeBound(key))
    const { gt, gte, lt, lte, reverse = false, limit = Infinity, forUpdate = false } = options
    this.store = store
    this.active = store.activeOf(options)
    this.#bounds = { gt: encode(gt), gte: encode(gte), lt: encode(lt), lte: encode(lte), reverse }
    this.#limit = limit
    method.records.checkLive()
    if (this.active) {
      this.#reading = method.records.readingOf(this.active.txn, forUpdate)
    } else {
      const visibility = context.step(() => context.engine.transactions.takeSnapshot())
      this.#reading = { txn: undefined, visibility, forUpdate: false }
      this.#ownSnapshot = visibility.snapshot
      forgotten.register(this, [context.engine, visibility.snapshot!])
    }
    this.refill = store.operation(
      Effect.Reads,
      () => new Procedure(this.#fill()),
      () => this.#afterFill(),
    )
  }

  /** The next result, or undefined if it takes a refill. That also waits its turn behind the transaction's other calls. */
  take(hasHadItsTurn = false): Result | undefined {
    if (this.#taken >= this.#limit) return this.end()
    const { active, store } = this
    const batch = this.#batch
    store.context.checkOpen()
    if (active) {
      active.checkUsable()
      if (!hasHadItsTurn && (active.isBusy || active.txn.root.revision !== this.#revision)) return undefined
    }
    if (this.#index >= batch.count) return this.#span?.isDone ? this.end() : undefined
    const { offsets } = batch
    const part = 2 * this.#index++
    this.#taken++
    const key = this.#decode(store.keys, offsets[part], offsets[part + 1])
    return { done: false, value: { key, value: this.#decode(store.values, offsets[part + 1], offsets[part + 2]) } }
  }

  end(): Result {
    this.#limit = 0
    this.#releaseSnapshot()
    return { done: true, value: undefined }
  }

  #decode(codec: Codec, start: number, end: number): unknown {
    return this.#isAscii && codec.isText
      ? this.#ascii.read(start, end)
      : codec.decode(this.#batch.bytes.buffer, start, end)
  }

  *#fill(): Steps<void> {
    const batch = this.#batch
    const { method } = this.store
    const isStale = this.active !== undefined && this.active.txn.root.revision !== this.#revision
    if (this.#spanBefore && (isStale || this.#index < 0)) {
      const span = (this.#span = this.#spanBefore)
      if (this.#index > 0)
        yield* perform(() => method.moveBeyond(this.#reading, span, method.placeOf(batch, this.#index - 1)))
    } else if (this.#index < batch.count && this.#index >= 0) {
      return
    }
    this.#span ??= yield* perform(() => method.spanOf(this.#reading, this.#bounds))
    this.#spanBefore = this.#span.clone()
    // Until the batch is whole, a second try must start from the span as it was.
    this.#index = -1
    const ahead = this.active
      ? Math.floor(this.#taken * (isStale ? 0 : LOCKED_READ_AHEAD))
      : FIRST_BATCH_RECORDS + this.#taken
    const max = Math.max(1, Math.min(ahead, MAX_BATCH_RECORDS, this.#limit - this.#taken))
    this.#revision = this.active?.txn.root.revision ?? 0
    yield* method.fill(this.#reading, this.#span, batch, max)
    this.#index = 0
  }

  #afterFill(): void {
    const batch = this.#batch
    this.#isAscii = batch.count >= MIN_ASCII_RUN && this.store.values.isText === true && this.#ascii.open(batch.bytes)
    if (this.#span?.isDone || this.#taken + batch.count >= this.#limit) this.#releaseSnapshot()
  }

  #releaseSnapshot(): void {
    if (this.#ownSnapshot) this.store.context.engine.transactions.snapshots.release(this.#ownSnapshot)
    this.#ownSnapshot = undefined
  }
}

export class SyncRange implements IterableIterator<Entry<unknown, unknown>> {
  readonly #scan: RangeScan

  constructor(scan: RangeScan) {
    this.#scan = scan
  }

  next(): Result {
    return this.#scan.take() ?? this.#refill()
  }

  return(): Result {
    return this.#scan.end()
  }

  [Symbol.iterator](): this {
    return this
  }

  #refill(): Result {
    const scan = this.#scan
    const { store, active } = scan
    try {
      for (;;) {
        store.runner.runSync(scan.refill, active, store.newCall(active))
        const result = scan.take(true)
        if (result) return result
      }
    } catch (error) {
      scan.end()
      throw error
    }
  }
}

export class AsyncRange implements AsyncIterableIterator<Entry<unknown, unknown>> {
  readonly #scan: RangeScan
  /** Calls of `next` that do not await each other still get the records in order. */
  readonly #calls = new Serial()

  constructor(scan: RangeScan) {
    this.#scan = scan
  }

  next(): Promise<Result> {
    try {
      const result = this.#calls.isIdle ? this.#scan.take() : undefined
      return result ? this.#scan.store.context.resolved(result) : this.#calls.run(() => this.#refill())
    } catch (error) {
      return Promise.reject(error)
    }
  }

  return(): Promise<Result> {
    return this.#calls.run(async () => this.#scan.end())
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async #refill(): Promise<Result> {
    const scan = this.#scan
    const { store, active } = scan
    try {
      for (let result; ;) {
        if ((result = scan.take())) return result
        await store.runner.run(scan.refill, active, store.newCall(active))
        if ((result = scan.take(true))) return result
      }
    } catch (error) {
      scan.end()
      throw error
    }
  }
}
