import type { Call } from '../access/call.js'
import { ClowderError } from '../base/errors.js'
import { quote } from '../base/printable.js'
import { describeKey } from '../codec/index.js'
import { checkPutOptions, checkRangeOptions, checkReadOptions, checkTxnOption } from '../config/options.js'
import { Procedure } from '../memory/wait.js'
import type { Cursor, DatabaseType, Entry, InTxn, PutOptions, RangeOptions, ReadOptions } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { CursorHandle } from './cursor.js'
import { AsyncRange, RangeScan, SyncRange } from './range.js'
import { asIs, Effect, type Operation, type Runner } from './runner.js'
import type { Store } from './store.js'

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

  async delete(key: unknown, options?: InTxn): Promise<boolean> {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.run(this.#delete, active, this.#keyed(active, key, false))
  }

  deleteSync(key: unknown, options?: InTxn): boolean {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.runSync(this.#delete, active, this.#keyed(active, key, false))
  }

  async truncate(options?: InTxn): Promise<number> {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.run(this.#truncate, active, this.#store.newCall(active))
  }

  truncateSync(options?: InTxn): number {
    const active = this.#writerOf(checkTxnOption(options))
    return this.#runner.runSync(this.#truncate, active, this.#store.newCall(active))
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
    this.#store.encodeValue(value, call.value)
    call.noOverwrite = noOverwrite === true
    return call
  }

  #keyExists(call: Call): ClowderError {
    const key = describeKey(this.#store.decodeKey(call.key))
    return new ClowderError('DB_KEYEXIST', `${key} is already in ${quote(this.name)}, and noOverwrite is set`)
  }
}
