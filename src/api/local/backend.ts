import { NamedStatistics } from '../../observe/stats/named-statistics.js'
import { StatusBoard } from '../../replication/status-board.js'
import { nextTurn } from '../../runtime/clock.js'
import { State } from '../../runtime/memory/control-layout.js'
import { repeatable } from '../../runtime/memory/wait.js'
import { SEQUENCES, type Descriptor } from '../../storage/records/descriptor.js'
import type { Backend, BackendStats, Beginning } from '../backend.js'
import { HandleScope } from '../handle-scope.js'
import type { ThreadMembership } from '../thread-membership.js'
import type { DatabaseOptions, EnvironmentOptions, Profile, Replication, Statistics } from '../types/index.js'
import type { ActiveTxn } from './active-txn.js'
import { TransactionStarter } from './begin.js'
import { LocalDatabase } from './database.js'
import { EngineClient } from './engine-client.js'
import { LocalFeeds } from './feeds.js'
import { LocalLocks } from './locks.js'
import { LoneWrites } from './lone-write.js'
import { ReplicationHandle } from './replication.js'
import { LocalSequences, SEQUENCE_OPTIONS } from './sequences.js'
import { localStats } from './stats.js'

/** The backend for a thread of the process that runs the engine. */
export class LocalBackend implements Backend {
  readonly scope: HandleScope
  readonly client: EngineClient
  readonly locks: LocalLocks
  readonly stats: BackendStats
  readonly feeds: LocalFeeds
  readonly statistics: Statistics
  readonly replication: Replication
  readonly starter: TransactionStarter
  private readonly loneWrites: LoneWrites
  /** Run when no call is under way any more. */
  private readonly onClose: Array<() => Promise<void>> = []
  private release: () => Promise<void>

  /** `close` ends with a call of `release`. A `scope` is given for a handle that has another backend too. */
  constructor(
    membership: ThreadMembership,
    options: EnvironmentOptions,
    release: () => Promise<void>,
    scope?: HandleScope,
  ) {
    this.scope = scope ?? new HandleScope(membership, options)
    const client = (this.client = new EngineClient(membership, this.scope))
    const board = new StatusBoard(client.engine)
    this.locks = new LocalLocks(client)
    this.stats = localStats(client, board)
    this.statistics = new NamedStatistics(client.engine, (work) => client.step(work))
    this.replication = new ReplicationHandle(client, board, this.onClose)
    this.starter = new TransactionStarter(client)
    this.loneWrites = new LoneWrites(client)
    this.feeds = new LocalFeeds(client, this.loneWrites)
    this.release = release
  }

  findDatabase(name: string, creation?: DatabaseOptions): Promise<Descriptor | undefined> {
    return this.client.membership.ask('transaction', 'openDatabase', name, creation, this.scope.defaults.lockTimeoutMs)
  }

  async listDatabases(): Promise<string[]> {
    return (await this.client.membership.ask('transaction', 'listDatabases')).filter((name) => name !== SEQUENCES)
  }

  removeDatabase(descriptor: Descriptor): Promise<void> {
    return this.client.membership.ask('transaction', 'removeDatabase', descriptor, this.scope.defaults.lockTimeoutMs)
  }

  renameDatabase(descriptor: Descriptor, name: string): Promise<void> {
    return this.client.membership.ask(
      'transaction',
      'renameDatabase',
      descriptor,
      name,
      this.scope.defaults.lockTimeoutMs,
    )
  }

  database(descriptor: Descriptor, readOnly: boolean): LocalDatabase {
    return new LocalDatabase(this.client, this.loneWrites, descriptor, readOnly)
  }

  async findSequences(): Promise<LocalSequences | undefined> {
    const descriptor = await this.findDatabase(SEQUENCES)
    return descriptor && new LocalSequences(this.client, descriptor)
  }

  async createSequences(): Promise<LocalSequences> {
    const { driver, features } = this.client.engine
    await driver.run(repeatable(() => features.require('sequences')))
    return new LocalSequences(this.client, (await this.findDatabase(SEQUENCES, SEQUENCE_OPTIONS))!)
  }

  begin(beginning: Beginning): ActiveTxn {
    return this.starter.begin(beginning)
  }

  beginAttempt(beginning: Beginning, failed?: ActiveTxn): ActiveTxn | Promise<ActiveTxn> {
    return this.starter.beginAttempt(beginning, failed)
  }

  beginAttemptSync(beginning: Beginning, failed?: ActiveTxn): ActiveTxn {
    return this.starter.beginAttemptSync(beginning, failed)
  }

  recoverPrepared(isWanted?: (id: number, xid: Uint8Array) => boolean): Promise<ActiveTxn[]> {
    return this.client.engine.driver.run(repeatable(() => this.starter.adoptPrepared(isWanted)))
  }

  flush(): Promise<void> {
    const { driver, log } = this.client.engine
    let end = Infinity
    // A site that changes roles may restart with a shorter log.
    return driver.run(repeatable(() => log.makeDurable((end = Math.min(end, log.end)))))
  }

  checkpoint(): Promise<void> {
    return this.client.membership.ask('transaction', 'checkpoint')
  }

  async backup(directory: string): Promise<void> {
    return (await import('./backup.js')).backUp(this.client.membership, directory)
  }

  verify(): Promise<string[]> {
    return this.client.membership.ask('transaction', 'verify')
  }

  startProfile(withStacks: boolean): Promise<void> {
    return this.client.membership.ask('lock', 'startProfile', withStacks)
  }

  async stopProfile(): Promise<Profile> {
    const { membership, engine } = this.client
    const raw = await membership.ask('lock', 'stopProfile')
    return (await import('../../observe/profile/from-engine.js')).profileOf(raw, engine)
  }

  /** For a backend that is put around this one, and must release the engine after its own work. */
  takeRelease(): () => Promise<void> {
    const { release } = this
    this.release = async () => {}
    return release
  }

  /** Calls that are under way finish, except those that wait for a lock on behalf of something that is ending. */
  async close(): Promise<void> {
    const { open, engine } = this.client
    const { driver, log, thread } = engine
    this.feeds.closeAll()
    driver.sleeper.pollSoon()
    this.client.admission.close()
    try {
      do {
        await Promise.allSettled([...open].map((active) => active.abandon()))
        await this.scope.awaitCalls()
        if (open.length > 0) await nextTurn()
      } while (open.length > 0 && thread.state !== State.Failed)
      // On a full disk the engine's own records may have to stay behind. That is no reason to fail.
      if (thread.state !== State.Failed && !(await driver.run(repeatable(() => log.writeIfRoom())))) await this.flush()
    } finally {
      for (const close of this.onClose) await close()
      this.client.detach()
      await this.release()
    }
  }
}
