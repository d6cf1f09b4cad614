import { MAX_NAME_BYTES, UNSET_OPTIONS, type Descriptor } from '../storage/records/descriptor.js'
import { ClowderError, invalid } from '../common/errors.js'
import { DEFAULT_MAX_COMMIT_BYTES } from '../common/options/limits.js'
import { decodePosition, encodePosition } from '../common/position.js'
import { describeValue, quote } from '../common/printable.js'
import {
  checkChangesOptions,
  checkDatabaseOptions,
  checkPrintStatOptions,
  checkProfileOptions,
  checkSequenceOptions,
  checkStatOptions,
  checkTransactionOptions,
} from '../common/options/options.js'
import { noSuchDatabase } from '../engine/catalog.js'
import { noSuchConsumer } from '../engine/feed/consumers.js'
import { checkFeedable } from '../engine/feed/feed-switch.js'
import { bufferStatLines, lockStatLines, logStatLines, repStatLines, txnStatLines } from '../observe/stats/print.js'
import type {
  ActorStat,
  BufferStat,
  ChangeFeed,
  ChangesOptions,
  Database,
  DatabaseOptions,
  Environment,
  Queue,
  LockManager,
  LockStat,
  LogStat,
  Position,
  PrintStatOptions,
  Profile,
  ProfileOptions,
  Replication,
  RepStat,
  RetryOptions,
  Sequence,
  SequenceOptions,
  Statistics,
  StatOptions,
  StatSubsystem,
  Transaction,
  TransactionOptions,
  TxnStat,
} from './types/index.js'
import type { Backend, BackendStats } from './backend.js'
import { ChangeFeedHandle } from './change-feed.js'
import { DatabaseHandle } from './database.js'
import { checkIndexesFor, ensureIndexes } from './index-schema.js'
import { LockManagerHandle } from './lock-manager.js'
import { OpenDatabase } from './open-database.js'
import { runTransaction, runTransactionSync } from './retry.js'
import { Sequences } from './sequence.js'
import { planBeginning, TransactionHandle } from './transaction.js'

const clears = (options: StatOptions | undefined): boolean => checkStatOptions(options).clear ?? false

/** What callers hold of an environment. */
export class EnvironmentHandle implements Environment {
  readonly home: string
  readonly locks: LockManager
  readonly statistics: Statistics
  readonly replication: Replication
  #present: Backend
  readonly #sequences: Sequences
  #closing: Promise<void> | undefined

  constructor(backend: Backend, home: string) {
    this.#present = backend
    this.home = home
    this.locks = new LockManagerHandle(() => this.#backend)
    this.statistics = backend.statistics
    this.replication = backend.replication
    this.#sequences = new Sequences(backend)
  }

  /** For the tools, which need more than the public interface. */
  static backendOf(env: object): Backend {
    return (env as EnvironmentHandle).#backend
  }

  /** From here on the handle, and all that has been opened through it, works on this one. */
  static replaceBackend(env: object, backend: Backend): void {
    const handle = env as EnvironmentHandle
    handle.#present = backend
    handle.#sequences.useBackend(backend)
    backend.scope.backendUsers.notify(backend)
  }

  static databaseOf(env: object, descriptor: Descriptor, readOnly: boolean, isRaw = false): DatabaseHandle {
    return new DatabaseHandle(new OpenDatabase((env as EnvironmentHandle).#backend, descriptor, readOnly, isRaw))
  }

  async openDatabase(name: string, options?: DatabaseOptions): Promise<Queue & Database> {
    const backend = this.#backend
    checkName(name)
    const { create = true, readOnly = false, indexes, changeFeed, ...wanted } = checkDatabaseOptions(options)
    let creation: DatabaseOptions | undefined
    let refusal: unknown
    try {
      if (create && !readOnly && !backend.scope.readOnly) creation = planCreation(name, wanted, indexes, changeFeed)
    } catch (error) {
      // Options that could not create a database may still suit the one that exists.
      refusal = error
    }
    const descriptor = await this.#tracked(() => backend.findDatabase(name, creation))
    if (!descriptor) throw (refusal as Error | undefined) ?? noSuchDatabase(name)
    checkAgreement(descriptor, wanted)
    if (changeFeed !== undefined) await this.#turnFeed(descriptor, changeFeed, readOnly)
    const database = EnvironmentHandle.databaseOf(this, descriptor, readOnly)
    await ensureIndexes(DatabaseHandle.openDatabaseOf(database), indexes)
    // One class serves every kind of database. The caller states the key and value types, and nothing checks them.
    return database satisfies Record<keyof Queue, unknown> as Queue & Database
  }

  openSequence(name: string, options?: SequenceOptions): Promise<Sequence> {
    return this.#tracked(() => this.#sequences.open(checkName(name, 'sequence'), checkSequenceOptions(options)))
  }

  async position(): Promise<Position> {
    return encodePosition(await this.#tracked(() => this.#backend.feeds.position()))
  }

  changes(options: ChangesOptions): ChangeFeed {
    const { scope, feeds } = this.#backend
    const {
      databases,
      after,
      until,
      consumer,
      maxCommitBytes = DEFAULT_MAX_COMMIT_BYTES,
      signal,
    } = checkChangesOptions(options)
    const request = {
      databases: [...new Set(databases.map((name) => checkName(name)))],
      after: after === undefined ? undefined : decodePosition(after, 'after'),
      until: until === undefined ? Infinity : decodePosition(until, 'until'),
      consumer: consumer === undefined ? undefined : checkName(consumer, 'consumer'),
      maxCommitBytes,
    }
    return new ChangeFeedHandle(scope, feeds, request, signal)
  }

  removeConsumer(name: string): Promise<void> {
    const { scope, feeds } = this.#backend
    return this.#tracked(async () => {
      checkName(name, 'consumer')
      scope.checkWritable()
      if (!(await feeds.removeConsumer(name))) throw noSuchConsumer(name)
    })
  }

  listDatabases(): Promise<string[]> {
    return this.#tracked(() => this.#backend.listDatabases())
  }

  removeDatabase(name: string): Promise<void> {
    const backend = this.#backend
    return this.#tracked(async () => {
      checkName(name)
      backend.scope.checkWritable()
      const descriptor = await backend.findDatabase(name)
      if (!descriptor) throw noSuchDatabase(name)
      return backend.removeDatabase(descriptor)
    })
  }

  renameDatabase(from: string, to: string): Promise<void> {
    const backend = this.#backend
    return this.#tracked(async () => {
      checkName(from)
      checkName(to)
      backend.scope.checkWritable()
      const descriptor = await backend.findDatabase(from)
      if (!descriptor) throw noSuchDatabase(from)
      return backend.renameDatabase(descriptor, to)
    })
  }

  transaction<T>(work: (txn: Transaction) => T | Promise<T>, options?: TransactionOptions & RetryOptions): Promise<T> {
    return runTransaction(this.#backend, work, options)
  }

  transactionSync<T>(work: (txn: Transaction) => T, options?: TransactionOptions & RetryOptions): T {
    return runTransactionSync(this.#backend, work, options)
  }

  begin(options?: TransactionOptions): Transaction {
    const checked = options === undefined ? undefined : checkTransactionOptions(options)
    return new TransactionHandle(this.#backend.begin(planBeginning(this.#backend.scope, checked)))
  }

  recoverPrepared(): Promise<Transaction[]> {
    return this.#tracked(async () => {
      this.#backend.scope.checkWritable()
      return (await this.#backend.recoverPrepared()).map((txn) => new TransactionHandle(txn))
    })
  }

  flush(): Promise<void> {
    return this.#tracked(() => this.#backend.flush())
  }

  checkpoint(): Promise<void> {
    return this.#tracked(() => this.#backend.checkpoint())
  }

  backup(directory: string): Promise<void> {
    return this.#tracked(() => this.#backend.backup(directory))
  }

  async verify(): Promise<{ problems: string[] }> {
    return { problems: await this.#tracked(() => this.#backend.verify()) }
  }

  txnStat(options?: StatOptions): TxnStat {
    return this.#stats.txn(clears(options))
  }

  lockStat(options?: StatOptions): LockStat {
    return this.#stats.lock(clears(options))
  }

  bufferStat(options?: StatOptions): BufferStat {
    return this.#stats.buffer(clears(options))
  }

  logStat(options?: StatOptions): LogStat {
    return this.#stats.log(clears(options))
  }

  repStat(options?: StatOptions): RepStat {
    return this.#stats.rep(clears(options))
  }

  actorStat(): ActorStat[] {
    return this.#stats.actors()
  }

  printStat(subsystem: StatSubsystem, options?: PrintStatOptions): void {
    const { clear, all, write = (line) => process.stdout.write(`${line}\n`) } = checkPrintStatOptions(options)
    for (const line of this.#statLines(subsystem, { clear }, all ?? false)) write(line)
  }

  startProfile(options?: ProfileOptions): Promise<void> {
    return this.#tracked(() => this.#backend.startProfile(checkProfileOptions(options).stacks ?? false))
  }

  stopProfile(): Promise<Profile> {
    return this.#tracked(() => this.#backend.stopProfile())
  }

  close(): Promise<void> {
    this.#present.scope.isClosed = true
    return (this.#closing ??= this.#backend.close())
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  get #backend(): Backend {
    this.#present.scope.followSite()
    return this.#present
  }

  get #stats(): BackendStats {
    this.#backend.scope.checkOpen()
    return this.#backend.stats
  }

  #statLines(subsystem: StatSubsystem, options: StatOptions, all: boolean): string[] {
    switch (subsystem) {
      case 'txn': {
        const lines = txnStatLines(this.txnStat(options))
        return all ? [...lines, ...this.#stats.txnDetailLines()] : lines
      }
      case 'lock': {
        const lines = lockStatLines(this.lockStat(options))
        return all ? [...lines, ...this.#stats.lockTableLines()] : lines
      }
      case 'buffer':
        return bufferStatLines(this.bufferStat(options))
      case 'log':
        return logStatLines(this.logStat(options))
      case 'rep':
        return repStatLines(this.repStat(options))
      default:
        throw invalid(`printStat's subsystem must be txn, lock, buffer, log or rep, not ${describeValue(subsystem)}`)
    }
  }

  #turnFeed(descriptor: Descriptor, isOn: boolean, readOnly: boolean): Promise<void> {
    const { scope, feeds } = this.#backend
    return this.#tracked(async () => {
      if (isOn) checkFeedable(descriptor.name, descriptor)
      if ((await feeds.isOn(descriptor)) === isOn) return
      scope.checkWritable()
      if (readOnly) throw new ClowderError('EACCES', `readOnly cannot change the feed of ${quote(descriptor.name)}`)
      await feeds.turn(descriptor, isOn)
    })
  }

  async #tracked<T>(call: () => Promise<T>): Promise<T> {
    this.#backend.scope.checkOpen()
    return this.#backend.scope.track(call())
  }
}

export function checkName(name: unknown, kind: 'database' | 'sequence' | 'consumer' = 'database'): string {
  if (typeof name !== 'string' || name === '' || !name.isWellFormed()) {
    throw invalid(`a ${kind}'s name must be a string that is not empty, not ${describeValue(name)}`)
  }
  const bytes = Buffer.byteLength(name)
  if (bytes > MAX_NAME_BYTES) throw invalid(`a ${kind}'s name has ${bytes} bytes, and the limit is ${MAX_NAME_BYTES}`)
  return name
}

function planCreation(
  name: string,
  wanted: DatabaseOptions,
  indexes: DatabaseOptions['indexes'],
  changeFeed: boolean | undefined,
): DatabaseOptions {
  // Release 0.1.0 takes any mention of `expiry` for damage.
  const creation = checkDatabaseOptions({ ...wanted, type: wanted.type ?? 'btree', expiry: wanted.expiry || undefined })
  checkIndexesFor({ ...creation, name }, indexes)
  if (changeFeed) checkFeedable(name, creation)
  return creation
}

function checkAgreement(descriptor: Descriptor, wanted: DatabaseOptions): void {
  for (const [option, value] of Object.entries(wanted)) {
    const stored = descriptor[option as keyof Descriptor]
    if (value === undefined || value === (stored ?? UNSET_OPTIONS[option as keyof typeof UNSET_OPTIONS])) continue
    throw invalid(
      `${quote(descriptor.name)} was created with ${option} ${stored === undefined ? 'unset' : describeValue(stored)}, ` +
        `not ${describeValue(value)}. Leave the option out to use the stored one.`,
    )
  }
}
