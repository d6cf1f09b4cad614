import type { Call } from '../storage/records/call.js'
import { invalid } from '../common/errors.js'
import { Serial } from '../common/serial.js'
import type { CursorMoves } from '../storage/methods/cursor-moves.js'
import { Procedure, type Steps } from '../runtime/memory/wait.js'
import type { Cursor, Entry } from './types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { promised } from './promised.js'
import { asIs, Effect, type Operation } from './runner.js'
import type { Store } from './store.js'

type Found = Entry<unknown, unknown> | undefined

type PlainMove = 'first' | 'last' | 'next' | 'prev' | 'current' | 'nextDuplicate' | 'nextKey' | 'prevKey'

/** An operation with its arguments. */
type Request<T, R = T> = [Operation<T, R>, Call]

/** What callers hold of a cursor. */
export class CursorHandle implements Cursor {
  readonly #store: Store
  readonly #active: ActiveTxn | undefined
  readonly #forUpdate: boolean
  readonly #moves: CursorMoves
  /** Outside a transaction, this keeps async calls in their order. */
  readonly #calls = new Serial()
  #isClosed = false

  constructor(store: Store, active: ActiveTxn | undefined, forUpdate: boolean) {
    this.#store = store
    this.#active = active
    this.#forUpdate = forUpdate
    this.#moves = store.method.cursor()
  }

  async first(): Promise<Found> {
    return this.#run(this.#plainMove('first'))
  }

  firstSync(): Found {
    return this.#runSync(this.#plainMove('first'))
  }

  async last(): Promise<Found> {
    return this.#run(this.#plainMove('last'))
  }

  lastSync(): Found {
    return this.#runSync(this.#plainMove('last'))
  }

  async next(): Promise<Found> {
    return this.#run(this.#plainMove('next'))
  }

  nextSync(): Found {
    return this.#runSync(this.#plainMove('next'))
  }

  async prev(): Promise<Found> {
    return this.#run(this.#plainMove('prev'))
  }

  prevSync(): Found {
    return this.#runSync(this.#plainMove('prev'))
  }

  async current(): Promise<Found> {
    return this.#run(this.#plainMove('current'))
  }

  currentSync(): Found {
    return this.#runSync(this.#plainMove('current'))
  }

  async nextDuplicate(): Promise<Found> {
    return this.#run(this.#plainMove('nextDuplicate'))
  }

  nextDuplicateSync(): Found {
    return this.#runSync(this.#plainMove('nextDuplicate'))
  }

  async nextKey(): Promise<Found> {
    return this.#run(this.#plainMove('nextKey'))
  }

  nextKeySync(): Found {
    return this.#runSync(this.#plainMove('nextKey'))
  }

  async prevKey(): Promise<Found> {
    return this.#run(this.#plainMove('prevKey'))
  }

  prevKeySync(): Found {
    return this.#runSync(this.#plainMove('prevKey'))
  }

  async find(key: unknown, value?: unknown): Promise<Found> {
    return this.#run(this.#find(key, value))
  }

  findSync(key: unknown, value?: unknown): Found {
    return this.#runSync(this.#find(key, value))
  }

  async seek(key: unknown): Promise<Found> {
    return this.#run(this.#seek(key))
  }

  seekSync(key: unknown): Found {
    return this.#runSync(this.#seek(key))
  }

  async count(): Promise<number> {
    return this.#run(this.#count())
  }

  countSync(): number {
    return this.#runSync(this.#count())
  }

  update(value: unknown): Promise<boolean> {
    return promised(() => this.#run(this.#update(value)))
  }

  updateSync(value: unknown): boolean {
    return this.#runSync(this.#update(value))
  }

  delete(): Promise<boolean> {
    return promised(() => this.#run(this.#delete()))
  }

  deleteSync(): boolean {
    return this.#runSync(this.#delete())
  }

  close(): void {
    this.#isClosed = true
  }

  [Symbol.dispose](): void {
    this.close()
  }

  #runSync<T, R>([operation, call]: Request<T, R>): R {
    return this.#store.runner.runSync(operation, this.#active, call)
  }

  #run<T, R>([operation, call]: Request<T, R>): Promise<R> {
    const run = (): Promise<R> => this.#store.runner.run(operation, this.#active, call)
    return this.#active ? run() : this.#store.context.track(this.#calls.run(run))
  }

  #newCall(): Call {
    this.#store.context.checkOpen()
    if (this.#isClosed) throw invalid('this cursor has been closed')
    this.#active?.checkUsable()
    return this.#store.newCall(this.#active, this.#forUpdate)
  }

  #move(move: (call: Call) => Steps<boolean>, call = this.#newCall()): Request<boolean, Found> {
    const store = this.#store
    const finish = (found: boolean): Found => store.entryOf(found, call)
    return [store.operation(Effect.Reads, () => new Procedure(move(call)), finish), call]
  }

  #plainMove(name: PlainMove): Request<boolean, Found> {
    return this.#move((call) => this.#moves[name](call))
  }

  #find(key: unknown, value: unknown): Request<boolean, Found> {
    const call = this.#newCall()
    this.#store.encodeKey(key, call.key)
    if (value !== undefined) this.#store.encodeValue(value, call.value)
    const wanted = value === undefined ? undefined : call.value.clone()
    return this.#move(() => this.#moves.find(call, wanted), call)
  }

  #seek(key: unknown): Request<boolean, Found> {
    const call = this.#newCall()
    if (this.#store.descriptor.type === 'hash') throw this.#store.unordered('seek')
    this.#store.encodeKey(key, call.key)
    return this.#move(() => this.#moves.seek(call), call)
  }

  #count(): Request<number> {
    const operation = this.#store.operation(Effect.Reads, (call) => new Procedure(this.#moves.count(call)), asIs)
    return [operation, this.#newCall()]
  }

  #update(value: unknown): Request<boolean> {
    const call = this.#newCall()
    this.#store.checkWritable(this.#active)
    this.#store.encodeRecord(value, call.value)
    return [this.#store.operation(Effect.Writes, () => this.#moves.update(call), asIs), call]
  }

  #delete(): Request<boolean> {
    const call = this.#newCall()
    this.#store.checkWritable(this.#active)
    return [this.#store.operation(Effect.Writes, () => this.#moves.delete(call), asIs), call]
  }
}
