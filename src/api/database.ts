import type { Readable } from 'node:stream'
import { Bytes } from '../common/bytes.js'
import { Expiry, type Call } from '../storage/records/call.js'
import { ClowderError, invalid } from '../common/errors.js'
import { describeValue, quote } from '../common/printable.js'
import { describeKey } from '../common/codecs/index.js'
import {
  checkConsumeOptions,
  checkDatabaseStatOptions,
  checkPutOptions,
  checkRangeOptions,
  checkReadOptions,
  checkStreamOptions,
  checkTxnOption,
} from '../common/options/options.js'
import { checkIndexName } from '../common/options/index-definition.js'
import { wallClockMs } from '../runtime/clock.js'
import { checkRecordNumber } from '../storage/methods/record-number.js'
import type {
  ConsumeOptions,
  Cursor,
  DatabaseStat,
  DatabaseStatOptions,
  DatabaseType,
  Entry,
  Index,
  CompactResult,
  IndexDefinition,
  InTxn,
  PutOptions,
  RangeOptions,
  ReadOptions,
  StreamOptions,
} from './types/index.js'
import { asIs, type BackendConsumer, type BackendTransaction, type Operation } from './backend.js'
import { CursorHandle } from './cursor.js'
import { IndexHandle } from './index-handle.js'
import { compact, compactSync, type CompactOptions } from './compact.js'
import { checkIndexable, createIndex, createIndexSync, dropIndex, dropIndexSync } from './index-schema.js'
import { listIndexes, listIndexesSync } from './index-schema.js'
import { Increment, Update, type ValueEdit } from './edits.js'
import type { OpenDatabase } from './open-database.js'
import { runPlanned, runPlannedSync, type Planned } from './planned.js'
import { promised } from './promised.js'
import { EntryScan } from './range-scan.js'
import { ReadableHandle, scanRequest } from './readable.js'
import type { RecordCodec } from './record-codec.js'
import { checkStreamable, openValueStream, ValueUpload } from './streams.js'

type Found = Entry<unknown, unknown> | undefined

const NO_BYTES = new Uint8Array()
const NO_OPTIONS = {}
/** Callers write `db.index(name)` in each query. The bound is for names that come from outside. */
const MAX_KEPT_INDEX_HANDLES = 256

/** An async method turns a throw into a rejection without the cost of being an async function. */
const rejected = (error: unknown): Promise<never> => Promise.reject(error)

/** What callers hold of a database. Each call and its blocking twin share one operation. */
export class DatabaseHandle extends ReadableHandle<Entry<unknown, unknown>> {
  readonly name: string
  readonly type: DatabaseType
  readonly #database: OpenDatabase
  readonly #codec: RecordCodec
  #get!: Operation<unknown>
  #has!: Operation<boolean>
  #getAt!: Operation<Found>
  #put!: Operation<void>
  #edit!: Operation<unknown>
  #delete!: Operation<boolean>
  #truncate!: Operation<number>
  #append!: Operation<number>
  #consumer: BackendConsumer<Entry<unknown, unknown>> | undefined
  readonly #indexes = new Map<string, IndexHandle>()

  constructor(database: OpenDatabase) {
    const { codec, descriptor } = database
    super({
      name: descriptor.name,
      database,
      backendOf: () => database.backend,
      codec,
      entriesOf: (scan) => new EntryScan(scan, codec.keys, codec.values),
    })
    this.name = descriptor.name
    this.type = descriptor.type
    this.#database = database
    this.#codec = codec
    this.#takeOperations()
    database.onNewBackend = () => this.#takeOperations()
  }

  #takeOperations(): void {
    const { backend, codec, descriptor } = this.#database
    const entryOf = (found: boolean, call: Call): Found => codec.entryOf(found, call)
    this.#get = backend.operation('get', (found, call) => (found ? codec.takeValue(call.value) : undefined))
    this.#has = backend.operation('has', asIs)
    this.#getAt = backend.operation('getAt', entryOf)
    this.#put = backend.operation('put', (stored, call) => {
      if (!stored) throw this.#keyExists(call)
    })
    this.#edit = backend.operation('edit', (stored, call) => {
      if (!stored) throw this.#keyExists(call)
      return (call.edit as ValueEdit).result()
    })
    this.#delete = backend.operation('delete', asIs)
    this.#truncate = backend.operation('truncate', asIs)
    this.#append = backend.operation('append', asIs)
    this.#consumer = descriptor.type === 'queue' ? backend.consumer(entryOf) : undefined
  }

  /** For the package's own adapters. */
  static openDatabaseOf(database: object): OpenDatabase {
    return (database as DatabaseHandle).#database
  }

  static async expiryOf(database: object, key: unknown, options?: InTxn): Promise<number> {
    const handle = database as DatabaseHandle
    return handle.#database.backend.operation('expiryOf', asIs).run(...handle.#lookup(key, options))
  }

  static async putUntil(
    database: object,
    key: unknown,
    value: unknown,
    options: PutOptions,
    time: number,
  ): Promise<void> {
    const handle = database as DatabaseHandle
    const txn = handle.#writerOf(options)
    const call = handle.#paired(txn, key, value, options)
    call.expiresAt = time
    return handle.#put.run(txn, call)
  }

  get(key: unknown, options?: ReadOptions): Promise<unknown> {
    try {
      const checked = checkReadOptions(options)
      const txn = this.#database.transactionOf(checked)
      return this.#get.run(txn, this.#keyed(txn, key, checked.forUpdate))
    } catch (error) {
      return rejected(error)
    }
  }

  getSync(key: unknown, options?: ReadOptions): unknown {
    const checked = checkReadOptions(options)
    const txn = this.#database.transactionOf(checked)
    return this.#get.runSync(txn, this.#keyed(txn, key, checked.forUpdate))
  }

  has(key: unknown, options?: ReadOptions): Promise<boolean> {
    return promised(() => this.#has.run(...this.#lookup(key, options)))
  }

  hasSync(key: unknown, options?: ReadOptions): boolean {
    return this.#has.runSync(...this.#lookup(key, options))
  }

  getMany(keys: readonly unknown[], options?: ReadOptions): Promise<unknown[]> {
    return promised(() => runPlanned(this.#gettingMany(keys, options)))
  }

  getManySync(keys: readonly unknown[], options?: ReadOptions): unknown[] {
    return runPlannedSync(this.#gettingMany(keys, options))
  }

  put(key: unknown, value: unknown, options?: PutOptions): Promise<void> {
    try {
      const checked = checkPutOptions(options)
      const txn = this.#writerOf(checked)
      return this.#put.run(txn, this.#paired(txn, key, value, checked))
    } catch (error) {
      return rejected(error)
    }
  }

  putSync(key: unknown, value: unknown, options?: PutOptions): void {
    const checked = checkPutOptions(options)
    const txn = this.#writerOf(checked)
    this.#put.runSync(txn, this.#paired(txn, key, value, checked))
  }

  update(key: unknown, change: unknown, options?: PutOptions): Promise<unknown> {
    return promised(() => runPlanned(this.#updating(key, change, options)))
  }

  updateSync(key: unknown, change: unknown, options?: PutOptions): unknown {
    return runPlannedSync(this.#updating(key, change, options))
  }

  increment(key: unknown, by?: number, options?: InTxn): Promise<number> {
    return promised(() => runPlanned(this.#incrementing(key, by, options)) as Promise<number>)
  }

  incrementSync(key: unknown, by?: number, options?: InTxn): number {
    return runPlannedSync(this.#incrementing(key, by, options)) as number
  }

  async getStream(key: unknown, options?: StreamOptions): Promise<Readable | undefined> {
    const checked = checkStreamOptions(options)
    const txn = this.#database.transactionOf(checked)
    checkStreamable(this.#database, 'getStream')
    return openValueStream(this.#database, txn, this.#keyed(txn, key, checked.forUpdate), checked)
  }

  async putStream(key: unknown, source: AsyncIterable<Uint8Array>, options?: PutOptions): Promise<void> {
    const checked = checkPutOptions(options)
    const txn = this.#writerOf(checked)
    checkStreamable(this.#database, 'putStream')
    const call = this.#paired(txn, key, NO_BYTES, checked)
    const upload = new ValueUpload(this.#database, txn, call)
    if (!(await upload.run(source, () => this.#put.run(txn, call)))) throw this.#keyExists(call)
  }

  delete(key: unknown, options?: InTxn): Promise<boolean> {
    return promised(() => {
      const txn = this.#writerOf(checkTxnOption(options))
      return this.#delete.run(txn, this.#keyed(txn, key, false))
    })
  }

  deleteSync(key: unknown, options?: InTxn): boolean {
    const txn = this.#writerOf(checkTxnOption(options))
    return this.#delete.runSync(txn, this.#keyed(txn, key, false))
  }

  deleteRange(options: RangeOptions<unknown>): Promise<number> {
    return promised(() => runPlanned(this.#deletingRange(options)))
  }

  deleteRangeSync(options: RangeOptions<unknown>): number {
    return runPlannedSync(this.#deletingRange(options))
  }

  truncate(options?: InTxn): Promise<number> {
    return promised(() => {
      const txn = this.#writerOf(checkTxnOption(options))
      return this.#truncate.run(txn, this.#database.newCall(txn))
    })
  }

  truncateSync(options?: InTxn): number {
    const txn = this.#writerOf(checkTxnOption(options))
    return this.#truncate.runSync(txn, this.#database.newCall(txn))
  }

  async getAt(recordNumber: number, options?: ReadOptions): Promise<Found> {
    return this.#getAt.run(...this.#numbered(recordNumber, options))
  }

  getAtSync(recordNumber: number, options?: ReadOptions): Found {
    return this.#getAt.runSync(...this.#numbered(recordNumber, options))
  }

  append(value: unknown, options?: InTxn): Promise<number> {
    return promised(() => runPlanned(this.#appending(value, options)))
  }

  appendSync(value: unknown, options?: InTxn): number {
    return runPlannedSync(this.#appending(value, options))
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
    return this.#stat(options).run(undefined, this.#database.newCall(undefined))
  }

  statSync(options?: DatabaseStatOptions): DatabaseStat {
    return this.#stat(options).runSync(undefined, this.#database.newCall(undefined))
  }

  cursor(options?: ReadOptions): Cursor {
    return new CursorHandle(this.#database, checkReadOptions(options))
  }

  index(name: string): Index {
    const known = this.#indexes.get(name)
    if (known) return known
    checkIndexable(this.#database.descriptor)
    const index = new IndexHandle(this.#database, checkIndexName(name))
    if (this.#indexes.size < MAX_KEPT_INDEX_HANDLES) this.#indexes.set(name, index)
    return index
  }

  createIndex(name: string, definition: IndexDefinition): Promise<void> {
    return createIndex(this.#database, name, definition)
  }

  createIndexSync(name: string, definition: IndexDefinition): void {
    createIndexSync(this.#database, name, definition)
  }

  dropIndex(name: string): Promise<void> {
    return dropIndex(this.#database, name)
  }

  dropIndexSync(name: string): void {
    dropIndexSync(this.#database, name)
  }

  compact(options?: CompactOptions): Promise<CompactResult> {
    return compact(this.#database, options)
  }

  compactSync(options?: CompactOptions): CompactResult {
    return compactSync(this.#database, options)
  }

  listIndexes(): Promise<Record<string, IndexDefinition>> {
    return listIndexes(this.#database)
  }

  listIndexesSync(): Record<string, IndexDefinition> {
    return listIndexesSync(this.#database)
  }

  #lookup(key: unknown, options: ReadOptions | undefined): [BackendTransaction | undefined, Call] {
    const checked = checkReadOptions(options)
    const txn = this.#database.transactionOf(checked)
    return [txn, this.#keyed(txn, key, checked.forUpdate)]
  }

  #updating(key: unknown, change: unknown, options: PutOptions | undefined): Planned<unknown> {
    const checked = checkPutOptions(options)
    const txn = this.#writerOf(checked)
    return this.#editing(txn, key, new Update(this.#database, change, txn), checked)
  }

  #incrementing(key: unknown, by: unknown, options: InTxn | undefined): Planned<unknown> {
    const txn = this.#writerOf(checkTxnOption(options))
    return this.#editing(txn, key, new Increment(this.#database, by), NO_OPTIONS)
  }

  #editing(txn: BackendTransaction | undefined, key: unknown, edit: ValueEdit, options: PutOptions): Planned<unknown> {
    const call = this.#database.scope.takeCall(true)
    this.#codec.encodeKey(key, call.key, true)
    call.edit = edit
    call.noOverwrite = options.noOverwrite === true
    if (options.ttlMs !== undefined) call.expiresAt = this.#timeAfter(options.ttlMs)
    else if (this.#database.descriptor.expiry) call.expiresAt = Expiry.Keep
    return { operation: this.#edit, txn, call }
  }

  #gettingMany(keys: readonly unknown[], options: ReadOptions | undefined): Planned<unknown[]> {
    const database = this.#database
    const codec = this.#codec
    const checked = checkReadOptions(options)
    const txn = database.transactionOf(checked)
    if (!Array.isArray(keys)) throw invalid(`getMany takes an array of keys, not ${describeValue(keys)}`)
    const encoded = Array.from(keys, (key) => codec.encodeKey(key, new Bytes()))
    const operation = database.backend.getMany(encoded, (values) =>
      values.map((each) => each && codec.decodeValue(each)),
    )
    return { operation, txn, call: database.newCall(txn, checked.forUpdate) }
  }

  #deletingRange(options: RangeOptions<unknown>): Planned<number> {
    const checked = checkRangeOptions(options)
    const txn = this.#writerOf(checked)
    const { prefix, gt, gte, lt, lte } = checked
    if ([prefix, gt, gte, lt, lte].every((bound) => bound === undefined)) {
      throw invalid('deleteRange needs a prefix or a bound. To delete every record, use truncate.')
    }
    const operation = this.#database.backend.deleteRange(scanRequest(this.#codec, checked, true))
    return { operation, txn, call: this.#database.newCall(txn) }
  }

  #numbered(recordNumber: number, options: ReadOptions | undefined): [BackendTransaction | undefined, Call] {
    const database = this.#database
    const checked = checkReadOptions(options)
    const txn = database.transactionOf(checked)
    if (!database.descriptor.recordNumbers) throw this.#lacks('getAt', 'a btree created with recordNumbers')
    const call = database.newCall(txn, checked.forUpdate)
    call.recordNumber = checkRecordNumber(recordNumber)
    return [txn, call]
  }

  #appending(value: unknown, options: InTxn | undefined): Planned<number> {
    if (this.type !== 'recno' && this.type !== 'queue') throw this.#lacks('append', 'a recno database or a queue')
    const txn = this.#writerOf(checkTxnOption(options))
    const call = this.#database.newCall(txn)
    this.#codec.encodeRecord(value, call.value)
    return { operation: this.#append, txn, call }
  }

  #queueConsumer(): BackendConsumer<Entry<unknown, unknown>> {
    this.#database.scope.followSite()
    if (!this.#consumer) throw this.#lacks('consume', 'a queue')
    return this.#consumer
  }

  #stat(options: DatabaseStatOptions | undefined): Operation<DatabaseStat> {
    const { fast = false } = checkDatabaseStatOptions(options)
    this.#database.scope.checkOpen()
    return this.#database.backend.operation(fast ? 'fastStat' : 'stat', asIs)
  }

  #lacks(method: string, kind: string): ClowderError {
    return invalid(`${method} needs ${kind}, and ${quote(this.name)} is not one`)
  }

  #writerOf(options: InTxn): BackendTransaction | undefined {
    const txn = this.#database.transactionOf(options)
    this.#database.checkWritable(txn)
    return txn
  }

  #keyed(txn: BackendTransaction | undefined, key: unknown, forUpdate: boolean | undefined): Call {
    const call = this.#database.newCall(txn, forUpdate)
    this.#codec.encodeKey(key, call.key)
    return call
  }

  #paired(txn: BackendTransaction | undefined, key: unknown, value: unknown, { noOverwrite, ttlMs }: PutOptions): Call {
    const call = this.#database.newCall(txn)
    this.#codec.encodeKey(key, call.key, true)
    this.#codec.encodeRecord(value, call.value)
    call.noOverwrite = noOverwrite === true
    if (ttlMs !== undefined) call.expiresAt = this.#timeAfter(ttlMs)
    return call
  }

  #timeAfter(ttlMs: number): number {
    if (!this.#database.descriptor.expiry) throw this.#lacks('ttlMs', 'a database created with expiry')
    return wallClockMs() + Math.ceil(ttlMs)
  }

  #keyExists(call: Call): ClowderError {
    const key = describeKey(this.#codec.decodeKey(call.key))
    const reason = call.noOverwrite ? ', and noOverwrite is set' : ' with this value, and sorted duplicates must differ'
    return new ClowderError('DB_KEYEXIST', `${key} is already in ${quote(this.name)}${reason}`)
  }
}
