import { invalid } from '../common/errors.js'
import { Serial } from '../common/serial.js'
import type { Call } from '../storage/records/call.js'
import {
  asIs,
  type BackendCursor,
  type BackendDatabase,
  type BackendTransaction,
  type Move,
  type Operation,
} from './backend.js'
import type { OpenDatabase } from './open-database.js'
import { promised } from './promised.js'
import type { Cursor, Entry, ReadOptions } from './types/index.js'

type Found = Entry<unknown, unknown> | undefined

/** An operation with its arguments. */
type Request<R> = [Operation<R>, Call]

/** What callers hold of a cursor. */
export class CursorHandle implements Cursor {
  readonly #database: OpenDatabase
  readonly #ownTxn: BackendTransaction | undefined
  /** A cursor that was made outside any transaction takes part in the ambient one of each call. */
  readonly #followsAmbient: boolean
  readonly #forUpdate: boolean
  #bound: { of: BackendDatabase; cursor: BackendCursor }
  /** Outside a transaction, this keeps async calls in their order. */
  readonly #calls = new Serial()
  #isClosed = false

  constructor(database: OpenDatabase, options: ReadOptions) {
    this.#database = database
    this.#ownTxn = database.transactionOf(options)
    this.#followsAmbient = database.scope.isAmbient && !this.#ownTxn && options.txn !== null
    this.#forUpdate = options.forUpdate ?? false
    this.#bound = { of: database.backend, cursor: database.backend.cursor() }
  }

  async first(): Promise<Found> {
    return this.#run(this.#move('first'))
  }

  firstSync(): Found {
    return this.#runSync(this.#move('first'))
  }

  async last(): Promise<Found> {
    return this.#run(this.#move('last'))
  }

  lastSync(): Found {
    return this.#runSync(this.#move('last'))
  }

  async next(): Promise<Found> {
    return this.#run(this.#move('next'))
  }

  nextSync(): Found {
    return this.#runSync(this.#move('next'))
  }

  async prev(): Promise<Found> {
    return this.#run(this.#move('prev'))
  }

  prevSync(): Found {
    return this.#runSync(this.#move('prev'))
  }

  async current(): Promise<Found> {
    return this.#run(this.#move('current'))
  }

  currentSync(): Found {
    return this.#runSync(this.#move('current'))
  }

  async nextDuplicate(): Promise<Found> {
    return this.#run(this.#move('nextDuplicate'))
  }

  nextDuplicateSync(): Found {
    return this.#runSync(this.#move('nextDuplicate'))
  }

  async nextKey(): Promise<Found> {
    return this.#run(this.#move('nextKey'))
  }

  nextKeySync(): Found {
    return this.#runSync(this.#move('nextKey'))
  }

  async prevKey(): Promise<Found> {
    return this.#run(this.#move('prevKey'))
  }

  prevKeySync(): Found {
    return this.#runSync(this.#move('prevKey'))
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

  /** It keeps its place if the database gets another backend. */
  get #backend(): BackendCursor {
    const { backend: of } = this.#database
    const { cursor } = this.#bound
    if (this.#bound.of !== of) this.#bound = { of, cursor: Object.assign(of.cursor(), { place: cursor.place }) }
    return this.#bound.cursor
  }

  get #txn(): BackendTransaction | undefined {
    return this.#followsAmbient ? this.#database.transactionOf({}) : this.#ownTxn
  }

  #runSync<R>([operation, call]: Request<R>): R {
    return operation.runSync(this.#txn, call)
  }

  #run<R>([operation, call]: Request<R>): Promise<R> {
    const txn = this.#txn
    const run = (): Promise<R> => operation.run(txn, call)
    return txn ? run() : this.#database.scope.track(this.#calls.run(run))
  }

  #newCall(): Call {
    this.#database.scope.checkOpen()
    if (this.#isClosed) throw invalid('this cursor has been closed')
    this.#txn?.checkUsable()
    return this.#database.newCall(this.#txn, this.#forUpdate)
  }

  #move(name: Move | 'find' | 'findPair' | 'seek', call = this.#newCall()): Request<Found> {
    const { codec } = this.#database
    return [this.#backend.operation(name, (found) => codec.entryOf(found, call)), call]
  }

  #find(key: unknown, value: unknown): Request<Found> {
    const { codec } = this.#database
    const call = this.#newCall()
    codec.encodeKey(key, call.key)
    if (value === undefined) return this.#move('find', call)
    codec.encodeValue(value, call.value)
    return this.#move('findPair', call)
  }

  #seek(key: unknown): Request<Found> {
    const { codec, descriptor } = this.#database
    const call = this.#newCall()
    if (descriptor.type === 'hash') throw codec.unordered('seek')
    codec.encodeKey(key, call.key)
    return this.#move('seek', call)
  }

  #count(): Request<number> {
    return [this.#backend.operation('count', asIs), this.#newCall()]
  }

  #update(value: unknown): Request<boolean> {
    const call = this.#newCall()
    this.#database.checkWritable(this.#txn)
    this.#database.codec.encodeRecord(value, call.value)
    return [this.#backend.operation('update', asIs), call]
  }

  #delete(): Request<boolean> {
    const call = this.#newCall()
    this.#database.checkWritable(this.#txn)
    return [this.#backend.operation('delete', asIs), call]
  }
}
