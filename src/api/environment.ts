import { nextTurn } from '../runtime/clock.js'
import { MAX_NAME_BYTES, UNSET_OPTIONS, type Descriptor } from '../storage/records/descriptor.js'
import { codeOf, invalid } from '../common/errors.js'
import { describeValue, quote } from '../common/printable.js'
import {
  checkDatabaseOptions,
  checkPrintStatOptions,
  checkProfileOptions,
  checkStatOptions,
  checkTransactionOptions,
} from '../common/options/options.js'
import { noSuchDatabase } from '../engine/catalog.js'
import { State } from '../runtime/memory/control-layout.js'
import { perform, Procedure } from '../runtime/memory/wait.js'
import { StatusBoard } from '../replication/status-board.js'
import { EngineStats } from '../observe/stats/engine-stats.js'
import { listLocks } from '../observe/stats/lock-listing.js'
import { NamedStatistics } from '../observe/stats/named-statistics.js'
import {
  bufferStatLines,
  lockStatLines,
  lockTableLines,
  logStatLines,
  repStatLines,
  txnStatLines,
} from '../observe/stats/print.js'
import type {
  ActorStat,
  BufferStat,
  Database,
  DatabaseOptions,
  Environment,
  EnvironmentOptions,
  Queue,
  LockManager,
  LockStat,
  LogStat,
  PrintStatOptions,
  Profile,
  ProfileOptions,
  Replication,
  RepStat,
  RetryOptions,
  Statistics,
  StatOptions,
  StatSubsystem,
  Transaction,
  TransactionOptions,
  TxnStat,
} from './types/index.js'
import { Context } from './context.js'
import { DatabaseHandle } from './database.js'
import { LockManagerHandle } from './lock-manager.js'
import { ReplicationHandle } from './replication.js'
import { runTransaction, runTransactionSync } from './retry.js'
import { Runner } from './runner.js'
import type { Session } from './session.js'
import { Store } from './store.js'
import { adoptPrepared, beginStep, planBeginning, TransactionHandle } from './transaction.js'

const clears = (options: StatOptions | undefined): boolean => checkStatOptions(options).clear ?? false

/** What callers hold of an environment. */
export class EnvironmentHandle implements Environment {
  readonly home: string
  readonly locks: LockManager
  readonly statistics: Statistics
  readonly replication: Replication
  readonly #context: Context
  readonly #board: StatusBoard
  /** Run when no call is under way any more. */
  readonly #onClose: Array<() => Promise<void>> = []
  readonly #runner: Runner
  readonly #stats: EngineStats
  readonly #release: () => Promise<void>
  #closing: Promise<void> | undefined

  constructor(session: Session, home: string, options: EnvironmentOptions, release: () => Promise<void>) {
    const context = new Context(session, options)
    this.home = home
    this.locks = new LockManagerHandle(context)
    this.statistics = new NamedStatistics(context.engine, (work) => context.step(work))
    this.#board = new StatusBoard(context.engine)
    this.replication = new ReplicationHandle(context, this.#board, this.#onClose)
    this.#context = context
    this.#runner = new Runner(context)
    this.#stats = new EngineStats(context.engine)
    this.#release = release
  }

  /** For the tools, which need more than the public interface. */
  static contextOf(env: object): Context {
    return (env as EnvironmentHandle).#context
  }

  static databaseOf(env: object, descriptor: Descriptor, readOnly: boolean, isRaw = false): DatabaseHandle {
    const handle = env as EnvironmentHandle
    return new DatabaseHandle(new Store(handle.#context, handle.#runner, descriptor, readOnly, isRaw))
  }

  async openDatabase(name: string, options?: DatabaseOptions): Promise<Queue & Database> {
    const context = this.#context
    checkName(name)
    const { create = true, readOnly = false, ...wanted } = checkDatabaseOptions(options)
    const ask = (creation: DatabaseOptions | undefined): Promise<Descriptor | undefined> =>
      this.#tracked(() =>
        context.session.ask('transaction', 'openDatabase', name, creation, context.defaults.lockTimeoutMs),
      )
    let descriptor = await ask(undefined)
    if (!descriptor && create && !readOnly && !context.readOnly) {
      descriptor = await ask(checkDatabaseOptions({ ...wanted, type: wanted.type ?? 'btree' }))
    }
    if (!descriptor) throw noSuchDatabase(name)
    checkAgreement(descriptor, wanted)
    // One class serves every kind, and its key and value types are the caller's to claim.
    const database: Record<keyof Queue, unknown> = EnvironmentHandle.databaseOf(this, descriptor, readOnly)
    return database as Queue & Database
  }

  listDatabases(): Promise<string[]> {
    return this.#tracked(() => this.#context.session.ask('transaction', 'listDatabases'))
  }

  removeDatabase(name: string): Promise<void> {
    const { session, defaults } = this.#context
    return this.#tracked(async () => {
      checkName(name)
      this.#context.checkWritable()
      const database = await session.ask('transaction', 'openDatabase', name, undefined, defaults.lockTimeoutMs)
      if (!database) throw noSuchDatabase(name)
      return session.ask('transaction', 'removeDatabase', database, defaults.lockTimeoutMs)
    })
  }

  transaction<T>(work: (txn: Transaction) => T | Promise<T>, options?: TransactionOptions & RetryOptions): Promise<T> {
    return runTransaction(this.#context, work, options)
  }

  transactionSync<T>(work: (txn: Transaction) => T, options?: TransactionOptions & RetryOptions): T {
    return runTransactionSync(this.#context, work, options)
  }

  begin(options?: TransactionOptions): Transaction {
    const beginning = planBeginning(this.#context, options === undefined ? undefined : checkTransactionOptions(options))
    return new TransactionHandle(this.#context.engine.driver.callAnew(beginStep, beginning))
  }

  recoverPrepared(): Promise<Transaction[]> {
    const context = this.#context
    return this.#tracked(() => {
      context.checkWritable()
      return context.engine.driver.runAnew(() => adoptPrepared(context))
    })
  }

  flush(): Promise<void> {
    return this.#tracked(() => this.#flush())
  }

  checkpoint(): Promise<void> {
    return this.#tracked(() => this.#context.session.ask('transaction', 'checkpoint'))
  }

  backup(directory: string): Promise<void> {
    return this.#tracked(async () => (await import('./backup.js')).backUp(this.#context.session, directory))
  }

  async verify(): Promise<{ problems: string[] }> {
    return { problems: await this.#tracked(() => this.#context.session.ask('transaction', 'verify')) }
  }

  txnStat(options?: StatOptions): TxnStat {
    const clear = clears(options)
    return this.#context.step(() => this.#stats.txn(clear))
  }

  lockStat(options?: StatOptions): LockStat {
    const clear = clears(options)
    const { defaults, txnTimeoutMs } = this.#context
    return this.#context.step(() => this.#stats.lock(clear, { lockTimeoutMs: defaults.lockTimeoutMs, txnTimeoutMs }))
  }

  bufferStat(options?: StatOptions): BufferStat {
    const clear = clears(options)
    return this.#context.step(() => this.#stats.buffer(clear))
  }

  logStat(options?: StatOptions): LogStat {
    const clear = clears(options)
    return this.#context.step(() => this.#stats.log(clear))
  }

  repStat(options?: StatOptions): RepStat {
    const clear = clears(options)
    return this.#context.step(() => this.#board.stat(this.#stats, clear))
  }

  actorStat(): ActorStat[] {
    return this.#context.step(() => this.#stats.actors())
  }

  printStat(subsystem: StatSubsystem, options?: PrintStatOptions): void {
    const { clear, all, write = (line) => process.stdout.write(`${line}\n`) } = checkPrintStatOptions(options)
    for (const line of this.#statLines(subsystem, { clear }, all ?? false)) write(line)
  }

  startProfile(options?: ProfileOptions): Promise<void> {
    const { session } = this.#context
    return this.#tracked(() => session.ask('lock', 'startProfile', checkProfileOptions(options).stacks ?? false))
  }

  stopProfile(): Promise<Profile> {
    const { session, engine } = this.#context
    return this.#tracked(async () => {
      const raw = await session.ask('lock', 'stopProfile')
      return (await import('../observe/profile/from-engine.js')).profileOf(raw, engine)
    })
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  #statLines(subsystem: StatSubsystem, options: StatOptions, all: boolean): string[] {
    switch (subsystem) {
      case 'txn':
        return txnStatLines(this.txnStat(options))
      case 'lock': {
        const lines = lockStatLines(this.lockStat(options))
        return all ? [...lines, ...lockTableLines(this.#context.step(() => listLocks(this.#context.engine)))] : lines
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

  async #tracked<T>(call: () => Promise<T>): Promise<T> {
    this.#context.checkOpen()
    return this.#context.track(call())
  }

  async #flush(): Promise<void> {
    const { driver, log } = this.#context.engine
    let end = 0
    try {
      await driver.await(new Procedure(perform(() => log.makeDurable((end ||= log.end)))))
    } catch (error) {
      // A restart makes the whole log durable.
      if (codeOf(error) !== 'DB_RESTARTED') throw error
    }
  }

  /** Calls that are under way finish, except those that wait for a lock on behalf of something that is ending. */
  async #close(): Promise<void> {
    const context = this.#context
    const { driver, thread } = context.engine
    context.isClosed = true
    driver.sleeper.pollSoon()
    try {
      do {
        await Promise.allSettled([...context.open].map((active) => active.abandon()))
        await context.awaitCalls()
        if (context.open.length > 0) await nextTurn()
      } while (context.open.length > 0 && thread.state !== State.Failed)
      if (thread.state !== State.Failed) await this.#flush()
    } finally {
      for (const close of this.#onClose) await close()
      await this.#release()
    }
  }
}

function checkName(name: unknown): void {
  if (typeof name !== 'string' || name === '' || !name.isWellFormed()) {
    throw invalid(`a database's name must be a string that is not empty, not ${describeValue(name)}`)
  }
  const bytes = Buffer.byteLength(name)
  if (bytes > MAX_NAME_BYTES) throw invalid(`a database's name has ${bytes} bytes, and the limit is ${MAX_NAME_BYTES}`)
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
