import path from 'node:path'
import type { Backend, BackendSequences, BackendStats, BackendTransaction, Beginning } from '../../api/backend.js'
import type { HandleScope } from '../../api/handle-scope.js'
import type { DatabaseOptions, Profile, Replication, Statistics } from '../../api/types/index.js'
import { cached } from '../../common/lists.js'
import { MAX_TRANSACTIONS } from '../../common/options/limits.js'
import { printStatistics } from '../../observe/stats/named-statistics.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import { Begun } from '../protocol.js'
import { CallWindow } from './call-window.js'
import { SessionClient } from './client.js'
import { RemoteDatabase } from './database.js'
import { RemoteFeeds } from './feeds.js'
import { RemoteLocks } from './locks.js'
import { remoteTxnOf } from './operation.js'
import { RemoteReplication } from './replication.js'
import { isLoss, query } from './session.js'
import type { ThreadSession } from './thread-session.js'
import { RemoteTxn } from './transaction.js'

/** More calls of `transaction` than this wait here to be sent, and not on the server to be admitted. */
const MAX_BEGINNING = 4096

/** The backend for a thread whose engine runs in another process. */
export class RemoteBackend implements Backend {
  readonly scope: HandleScope
  readonly client: SessionClient
  readonly locks: RemoteLocks
  readonly stats: BackendStats
  readonly feeds: RemoteFeeds
  readonly statistics: Statistics
  readonly replication: Replication
  private readonly thread: ThreadSession
  private readonly beginnings = new CallWindow(MAX_BEGINNING)
  /** The server's numbers for databases. Programs may open one for each request, so equal ones share a number. */
  private readonly databases = new Map<string, { number: number; descriptor: Descriptor; readOnly: boolean }>()
  private readonly onClose: Array<() => void> = []

  constructor(thread: ThreadSession, scope: HandleScope) {
    const { session, lanes } = thread
    const client = (this.client = new SessionClient(session, lanes, scope))
    const { readOnly, isAmbient: ambient, txnTimeoutMs } = scope
    const { durability, noWait, lockTimeoutMs, isolation } = scope.txnDefaults
    const options = { readOnly, ambient, durability, lockTimeoutMs, txnTimeoutMs, noWait, isolation }
    session.keep(client.handle, query('openHandle', client.handle, options))
    this.scope = scope
    this.thread = thread
    this.locks = new RemoteLocks(client, thread.locks)
    this.stats = remoteStats(client)
    this.feeds = new RemoteFeeds(client, (descriptor) => this.numberOf(descriptor, false))
    this.statistics = remoteStatistics(client)
    this.replication = new RemoteReplication(client, this.onClose)
  }

  findDatabase(name: string, creation?: DatabaseOptions): Promise<Descriptor | undefined> {
    return this.client.ask(query('findDatabase', this.client.handle, name, creation))
  }

  listDatabases(): Promise<string[]> {
    return this.client.ask(query('listDatabases', this.client.handle))
  }

  removeDatabase(descriptor: Descriptor): Promise<void> {
    return this.client.ask(query('removeDatabase', this.client.handle, descriptor))
  }

  async renameDatabase(descriptor: Descriptor, name: string): Promise<void> {
    const { handle, session } = this.client
    await this.client.ask(query('renameDatabase', handle, descriptor, name))
    // The next server must find this handle's databases under their new name.
    for (const { number, descriptor: used, readOnly } of this.databases.values()) {
      if (used.fileId !== descriptor.fileId) continue
      session.keep(number, query('useDatabase', number, handle, { ...used, name }, readOnly), true)
    }
  }

  database(descriptor: Descriptor, readOnly: boolean): RemoteDatabase {
    return new RemoteDatabase(this.client, descriptor, this.numberOf(descriptor, readOnly))
  }

  async findSequences(): Promise<BackendSequences | undefined> {
    return (await this.client.ask(query('hasSequences', this.client.handle, false))) ? this.sequences() : undefined
  }

  async createSequences(): Promise<BackendSequences> {
    await this.client.ask(query('hasSequences', this.client.handle, true))
    return this.sequences()
  }

  begin(beginning: Beginning): RemoteTxn {
    return this.client.session.runSync(this.newTxn(beginning, false).begin(Begun.ByBegin, undefined))
  }

  async beginAttempt(beginning: Beginning, failed?: BackendTransaction): Promise<RemoteTxn> {
    const { scope } = this
    const start = (): Promise<RemoteTxn> => {
      beginning.signal?.throwIfAborted()
      const txn = this.newTxn(beginning, true)
      txn.isAtWork = true
      return this.client.session.run(txn.begin(Begun.WhenAdmitted, failed instanceof RemoteTxn ? failed : undefined))
    }
    scope.beginCall()
    try {
      const txn = await (beginning.parent ? start() : this.beginnings.run(start))
      // `close` could not abort it before it had begun.
      if (scope.isClosed && txn.canEnd) txn.abort().catch(() => undefined)
      scope.checkOpen()
      return txn
    } finally {
      scope.endCall()
    }
  }

  beginAttemptSync(beginning: Beginning, failed?: BackendTransaction): RemoteTxn {
    const txn = this.newTxn(beginning, true)
    return this.client.session.runSync(txn.begin(Begun.AtOnce, failed instanceof RemoteTxn ? failed : undefined))
  }

  async recoverPrepared(): Promise<RemoteTxn[]> {
    const { session, handle } = this.client
    const first = session.takeNumbers(MAX_TRANSACTIONS)
    const { result, parts, generation } = await session.ask(query('recoverPrepared', handle, first, undefined))
    return (result as number[]).map((id, index) => {
      const txn = new RemoteTxn(this.client, { settings: this.scope.defaults, parent: undefined, signal: undefined })
      const xid = Buffer.from(parts[index]!)
      return Object.assign(txn, { id, number: first + index, generation, phase: 'prepared' as const, xid })
    })
  }

  flush(): Promise<void> {
    return this.client.ask(query('flush', this.client.handle))
  }

  checkpoint(): Promise<void> {
    return this.client.ask(query('checkpoint', this.client.handle))
  }

  /** It is not sent again: a server that died has left the directory half written. */
  backup(directory: string): Promise<void> {
    const { handle, session } = this.client
    const isPath = typeof directory === 'string' && directory !== '' && !directory.includes('\0')
    return this.client.ask(query('backup', handle, isPath ? path.resolve(directory) : directory).on(session.generation))
  }

  verify(): Promise<string[]> {
    return this.client.ask(query('verify', this.client.handle))
  }

  startProfile(withStacks: boolean): Promise<void> {
    return this.client.ask(query('startProfile', this.client.handle, withStacks))
  }

  stopProfile(): Promise<Profile> {
    return this.client.ask(query('stopProfile', this.client.handle))
  }

  /** Writes that are under way finish. The server then ends the calls that still wait for something. */
  async close(): Promise<void> {
    const { session, handle, open, loneWrites } = this.client
    this.feeds.closeAll()
    try {
      await Promise.allSettled([...open].map((txn) => txn.abandon()))
      await loneWrites.idle()
      await Promise.allSettled([...open].map((txn) => txn.finishEnding()))
      await this.closeOnServer()
    } finally {
      await this.scope.awaitCalls()
      session.forget(handle)
      for (const { number } of this.databases.values()) {
        session.forget(number)
        session.tell(query('release', number))
      }
      for (const close of this.onClose) close()
    }
  }

  /** With no server and no call that waits for one, there is nothing left to close. */
  private async closeOnServer(): Promise<void> {
    const { session, handle } = this.client
    for (let isClosed = false; !isClosed && !session.hasFailed;) {
      if (!session.isConnected && !session.hasPending) return session.tell(query('closeHandle', handle))
      isClosed = await session.ask(query('closeHandle', handle).on(session.generation)).then(
        () => true,
        (error: unknown) => (isLoss(error) ? false : Promise.reject(error)),
      )
    }
  }

  private newTxn(beginning: Beginning, isRepeatable: boolean): RemoteTxn {
    this.scope.checkOpen()
    remoteTxnOf(beginning.parent)
    const txn = new RemoteTxn(this.client, beginning)
    txn.isRepeatable = isRepeatable
    return txn
  }

  private numberOf(descriptor: Descriptor, readOnly: boolean): number {
    const { session, handle } = this.client
    return cached(this.databases, JSON.stringify([descriptor, readOnly]), () => {
      const number = session.takeNumbers()
      session.keep(number, query('useDatabase', number, handle, descriptor, readOnly))
      return { number, descriptor, readOnly }
    }).number
  }

  sequences(): BackendSequences {
    const { client, thread } = this
    const { handle } = client
    return {
      get epoch() {
        return thread.epoch
      },
      peek: (name) => client.ask(query('peekSequence', handle, name)),
      peekSync: (name) => client.askSync(query('peekSequence', handle, name)),
      list: () => client.ask(query('listSequences', handle)),
      reserve: (name, count, atLeast) => client.ask(query('reserve', handle, name, count, atLeast)),
      reserveSync: (name, count, atLeast) => client.askSync(query('reserve', handle, name, count, atLeast)),
    }
  }
}

function remoteStats(client: SessionClient): BackendStats {
  const stat =
    <T>(name: keyof BackendStats) =>
    (clear = false): T =>
      client.askSync(query('stat', client.handle, name, clear))
  return {
    txn: stat('txn'),
    lock: stat('lock'),
    buffer: stat('buffer'),
    log: stat('log'),
    rep: stat('rep'),
    actors: stat('actors'),
    lockTableLines: stat('lockTableLines'),
    txnDetailLines: stat('txnDetailLines'),
  }
}

function remoteStatistics(client: SessionClient): Statistics {
  const call = <T>(name: string, ...args: unknown[]): T =>
    client.askSync(query('statistics', client.handle, name, args))
  return {
    register: (...args) => call('register', ...args),
    get: (key) => call('get', key),
    entries: () => call('entries'),
    reset: (key) => call('reset', key),
    print: (key) => printStatistics(call('select', key)),
  }
}
