import type { Call } from '../storage/records/call.js'
import { ClowderError, invalid } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { describeKey } from '../common/codecs/index.js'
import {
  checkConsumeOptions,
  checkDatabaseStatOptions,
  checkPutOptions,
  checkRangeOptions,
  checkReadOptions,
  checkTxnOption,
} from '../common/options/options.js'
import { CountedBtree } from '../storage/methods/counted-btree.js'
import { Queue } from '../storage/methods/queue.js'
import { checkRecordNumber } from '../storage/methods/record-number.js'
import { statOf } from '../storage/methods/stat.js'
import { Procedure } from '../runtime/memory/wait.js'
import type {
  ConsumeOptions,
  Cursor,
  DatabaseStat,
  DatabaseStatOptions,
  DatabaseType,
  Entry,
  InTxn,
  PutOptions,
  RangeOptions,
  ReadOptions,
} from './types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { Consumer } from './consumer.js'
import { CursorHandle } from './cursor.js'
import { promised } from './promised.js'
import { RangeScan } from './range-scan.js'
import { AsyncRange, SyncRange } from './range.js'
import { asIs, Effect, type Operation, type Runner } from './runner.js'
import type { Store } from './store.js'

type Found = Entry<unknown, unknown> | undefined

/** An operation with its arguments. */
type Request<T, R = T> = [Operation<T, R>, ActiveTxn | undefined, Call]

/** An async method turns a throw into a rejection without the cost of being an async function. */
const rejected = (error: unknown): Promise<never> => Promise.reject(error)

/** What callers hold of a database. Each call and its blocking twin share one operation. */
export class DatabaseHandle {
  readonly name: string
  readonly type: DatabaseType
  readonly #store: Store
  readonly #runner: Runner
  readonly #get: Operation<boolean, unknown>
  readonly #put: Operation<boolean, void>
  readonly #delete: Operation<boolean, boolean>
  readonly #truncate: Operation<number, number>
  readonly #append: Operation<number, number> | undefined
  readonly #consumer: Consumer | undefined

  constructor(store: Store) {
    const { method } = store
    this.name = store.descriptor.name
    this.type = store.descriptor.type
    this.#store = store
    this.#runner = store.runner
    this.#get = store.operation(
      Effect.Reads,
      (call) => method.get(call),
      (found, call) => (found ? store.decodeValue(call.value) : undefined),
    )
    this.#put = store.operation(
      Effect.Writes,
      (call) => method.put(call),
      (stored, call) => {
        if (!stored) throw this.#keyExists(call)
      },
    )
    this.#delete = store.operation(Effect.Writes, (call) => method.delete(call), asIs)
    this.#truncate = store.operation(Effect.Writes, (call) => new Procedure(method.truncate(call)), asIs)
    this.#append = method.append && store.operation(Effect.Writes, (call) => method.append!(call), asIs)
    this.#consumer = method instanceof Queue ? new Consumer(store, method) : undefined
  }

  /** For the package's own adapters. */
  static storeOf(database: object): Store {
    return (database as DatabaseHandle).#store
  }

  get(key: unknown, options?: ReadOptions): Promise<unknown> {
    try {
      const checked = checkReadOptions(options)
      const active = this.#store.activeOf(checked)
      return this.#runner.run(this.#get, active, this.#keyed(active, key, checked.forUpdate))
    } catch (error) {
      return rejected(error)
    }
  }

  getSync(key: unknown, options?: ReadOptions): unknown {
    const checked = checkReadOptions(options)
    const active = this.#store.activeOf(checked)
    return this.#runner.runSync(this.#get, active, this.#keyed(active, key, checked.forUpdate))
  }

  put(key: unknown, value: unknown, options?: PutOptions): Promise<void> {
    try {
      const checked = checkPutOptions(options)
      const active = this.#writerOf(checked)
      return this.#runner.run(this.#put, active, this.#paired(active, key, value, checked))
    } catch (error) {
      return rejected(error)
    }
  }

  putSync(key: unknown, value: unknown, options?: PutOptions): void {
    const checked = checkPutOptions(options)
    const active = this.#writerOf(checked)
    this.#runner.runSync(this.#put, active, this.#paired(active, key, value, checked))
  }

  delete(key: unknown, options?: InTxn): Promise<boolean> {
    return promised(() => {
      const active = this.#writerOf(checkTxnOption(options))
      return this.#runner.run(this.#delete, active, this.#keyed(active, key, false))
    })
  }

  deleteSync(key: unknown, options?: InTxn): boolean {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.runSync(this.#delete, active, this.#keyed(active, key, false))
  }

  truncate(options?: InTxn): Promise<number> {
    return promised(() => {
      const active = this.#writerOf(checkTxnOption(options))
      return this.#runner.run(this.#truncate, active, this.#store.newCall(active))
    })
  }

  truncateSync(options?: InTxn): number {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.runSync(this.#truncate, active, this.#store.newCall(active))
  }

  async getAt(recordNumber: number, options?: ReadOptions): Promise<Found> {
    return this.#runner.run(...this.#getAt(recordNumber, options))
  }

  getAtSync(recordNumber: number, options?: ReadOptions): Found {
    return this.#runner.runSync(...this.#getAt(recordNumber, options))
  }

  append(value: unknown, options?: InTxn): Promise<number> {
    return promised(() => this.#runner.run(...this.#appending(value, options)))
  }

  appendSync(value: unknown, options?: InTxn): number {
    return this.#runner.runSync(...this.#appending(value, options))
  }

  async consume(options?: ConsumeOptions): Promise<Found> {
    const checked = checkConsumeOptions(options)
    return this.#queueConsumer().consume(this.#writerOf(checked), checked)
  }

  consumeSync(options?: ConsumeOptions): Found {
    const checked = checkConsumeOptions(options)
    return this.#queueConsumer().consumeSync(this.#writerOf(checked), checked)
  }

  async stat(options?: DatabaseStatOptions): Promise<DatabaseStat> {
    return this.#runner.run(...this.#stat(options))
  }

  statSync(options?: DatabaseStatOptions): DatabaseStat {
    return this.#runner.runSync(...this.#stat(options))
  }

  range(options?: RangeOptions<unknown>): AsyncIterableIterator<Entry<unknown, unknown>> {
    return new AsyncRange(new RangeScan(this.#store, checkRangeOptions(options)))
  }

  rangeSync(options?: RangeOptions<unknown>): IterableIterator<Entry<unknown, unknown>> {
    return new SyncRange(new RangeScan(this.#store, checkRangeOptions(options)))
  }

  cursor(options?: ReadOptions): Cursor {
    const checked = checkReadOptions(options)
    return new CursorHandle(this.#store, this.#store.activeOf(checked), checked.forUpdate ?? false)
  }

  #getAt(recordNumber: number, options: ReadOptions | undefined): Request<boolean, Found> {
    const store = this.#store
    const { method } = store
    const checked = checkReadOptions(options)
    const active = store.activeOf(checked)
    if (!(method instanceof CountedBtree)) throw this.#lacks('getAt', 'a btree created with recordNumbers')
    checkRecordNumber(recordNumber)
    const operation = store.operation(
      Effect.Reads,
      (call) => new Procedure(method.getAt(call, recordNumber)),
      (found, call) => store.entryOf(found, call),
    )
    return [operation, active, store.newCall(active, checked.forUpdate)]
  }

  #appending(value: unknown, options: InTxn | undefined): Request<number> {
    if (!this.#append) throw this.#lacks('append', 'a recno database or a queue')
    const active = this.#writerOf(checkTxnOption(options))
    const call = this.#store.newCall(active)
    this.#store.encodeRecord(value, call.value)
    return [this.#append, active, call]
  }

  #queueConsumer(): Consumer {
    if (!this.#consumer) throw this.#lacks('consume', 'a queue')
    return this.#consumer
  }

  #stat(options: DatabaseStatOptions | undefined): Request<DatabaseStat> {
    const store = this.#store
    const { fast = false } = checkDatabaseStatOptions(options)
    store.context.checkOpen()
    const step = (): Procedure<DatabaseStat> => new Procedure(statOf(store.method, fast, () => store.mayWrite))
    return [store.operation(Effect.Reads, step, asIs), undefined, store.newCall(undefined)]
  }

  #lacks(method: string, kind: string): ClowderError {
    return invalid(`${method} needs ${kind}, and ${quote(this.name)} is not one`)
  }

  #writerOf(options: InTxn): ActiveTxn | undefined {
    const active = this.#store.activeOf(options)
    this.#store.checkWritable(active)
    return active
  }

  #keyed(active: ActiveTxn | undefined, key: unknown, forUpdate: boolean | undefined): Call {
    const call = this.#store.newCall(active, forUpdate)
    this.#store.encodeKey(key, call.key)
    return call
  }

  #paired(active: ActiveTxn | undefined, key: unknown, value: unknown, { noOverwrite }: PutOptions): Call {
    const call = this.#store.newCall(active)
    this.#store.encodeKey(key, call.key, true)
    this.#store.encodeRecord(value, call.value)
    call.noOverwrite = noOverwrite === true
    return call
  }

  #keyExists(call: Call): ClowderError {
    const key = describeKey(this.#store.decodeKey(call.key))
    const reason = call.noOverwrite ? ', and noOverwrite is set' : ' with this value, and sorted duplicates must differ'
    return new ClowderError('DB_KEYEXIST', `${key} is already in ${quote(this.name)}${reason}`)
  }
}
