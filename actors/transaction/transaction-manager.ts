import { setTimeout as sleep } from 'node:timers/promises'
import type { Descriptor, IndexDescriptor } from '../../src/storage/records/descriptor.js'
import { codeOf } from '../../src/common/errors.js'
import { Serial } from '../../src/common/serial.js'
import { Catalog, CATALOG_FILE } from '../../src/engine/catalog.js'
import { onThisThread } from './archive-link.js'
import { Archiver } from './archiver.js'
import { serveCheckpointRequests } from '../../src/engine/checkpoint-requests.js'
import { ChangedLeaves } from './changed-leaves.js'
import { Checkpointer } from './checkpointer.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { HoldKind, Holds, type Hold } from '../../src/engine/holds.js'
import { LateRollback } from './late-rollback.js'
import { beginGeneration, openGeneration, readMembership } from './membership.js'
import type { BlockingCall, BufferService, TransactionService } from '../../src/engine/protocol.js'
import { isFailedRead, Purge } from './purge.js'
import { openFiles, redoLog, resolveWriters } from './recovery.js'
import type { Caller } from '../../src/engine/rpc.js'
import { thawFiles, verifyEnvironment } from '../../src/engine/verify.js'
import { hasPageCopies } from '../../src/regions/buffer/doublewrite.js'
import { LogLimit } from '../../src/regions/log/record-layout.js'
import { nowMs } from '../../src/runtime/clock.js'
import { withBackgroundSyncs } from '../../src/runtime/fs/syncing.js'
import { Bell, Slot } from '../../src/runtime/memory/control-layout.js'
import { perform, type Steps } from '../../src/runtime/memory/wait.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import { unknownOutcome } from '../../src/regions/txn/group.js'
import { rollBackThread } from './orphans.js'
import { TransactionCensus } from '../../src/observe/recorder/transaction-census.js'
import { Ticker } from './ticker.js'
import { Upkeep } from './upkeep.js'
import { TxnState } from '../../src/regions/txn/txn-layout.js'
import { ExpirySweeper } from './expiry-sweeper.js'
import { IndexBuilder } from './index-builder.js'
import { databaseRemoved } from '../../src/regions/buffer/file-table.js'
import { openIndexedMethod } from '../../src/storage/open-method.js'
import type { DatabaseOptions, IndexDefinition } from '../../src/api/types/index.js'
import type { Txn } from '../../src/regions/txn/txn.js'
import type { Actor } from '../actor.js'
import { Polls } from '../../src/runtime/memory/pacing.js'
import { isRestart } from '../../src/runtime/memory/restarts.js'
import { restarted } from '../../src/runtime/memory/thread.js'
import { SharedAnswer } from '../../src/engine/shared-answer.js'
import { isSameDefinition } from '../../src/common/options/index-definition.js'

const isSameAs =
  ({ name, fileId }: Descriptor) =>
  (entry: Descriptor): boolean =>
    entry.name === name && entry.fileId === fileId

const MAX_LOG_LEFT_TO_REDO = 1024 * 1024 * 1024

/** Recovers, checkpoints, purges, and keeps the catalog. The log is synced by `GroupCommit`, on another thread. */
export class TransactionManager implements Actor, TransactionService {
  private readonly engine: Engine
  private readonly buffers: Caller<BufferService>
  private readonly catalog: Catalog
  private readonly purge: Purge
  private readonly holds: Holds
  private readonly checkpointer: Checkpointer
  private readonly upkeep: Upkeep
  private readonly archiver: Archiver
  private readonly ticker: Ticker
  private readonly census: TransactionCensus
  private readonly sweeper: ExpirySweeper
  /** Sweeps and builds are ordinary writers, so they run beside maintenance. */
  private readonly sweeps = new Serial()
  private readonly builds = new Set<Promise<void>>()
  /** The names of the databases that are being created. */
  private readonly creating: string[] = []
  /** When to try again a checkpoint that has failed, or 0. */
  private retryAtMs = 0
  private lateRollback: Promise<void> | undefined = undefined

  constructor(engine: Engine, buffers: Caller<BufferService>, linkArchive = onThisThread) {
    this.engine = engine
    this.buffers = buffers
    this.catalog = new Catalog(engine)
    this.purge = new Purge(engine, engine.settings.maxRetainedLog)
    this.sweeper = new ExpirySweeper(engine)
    this.holds = new Holds(engine.thread.epoch, engine.retention)
    this.upkeep = new Upkeep(engine, this.purge)
    this.checkpointer = new Checkpointer(engine, buffers, this.purge, this.upkeep, this.holds)
    this.census = new TransactionCensus(
      engine.recorder,
      engine.transactions.table,
      engine.locks.table.lockers,
      engine.thread,
    )
    this.archiver = new Archiver(engine, linkArchive)
    this.ticker = new Ticker(engine.log, () => this.tick())
  }

  async answer(bells: number): Promise<void> {
    if (bells & Bell.Checkpoint) void serveCheckpointRequests(this.engine, () => this.checkpointOnRequest())
    if (bells & Bell.Maintain) await this.maintain()
  }

  async recover(): Promise<void> {
    const startMs = performance.now()
    const engine = this.engine
    const { driver, group, log } = engine
    if (engine.thread.isProfiled) engine.recorder.endWaitsOfLastEpoch()
    await driver.run(perform(() => readMembership(engine)))
    let repairing: Promise<void> | undefined
    const repair = (): Promise<void> => (repairing ??= this.buffers.call('repair'))
    const leaves = new ChangedLeaves()
    const opening = openFiles(engine, leaves, () => void repair().catch(() => undefined))
    const checkpoint = await driver.run(withBackgroundSyncs(engine.thread, opening))
    const logBytes = log.end - checkpoint.redoFrom
    const isClean = logBytes === 0
    this.checkpointer.last = checkpoint
    this.purge.position = checkpoint.purgeFrom
    this.archiver.start(checkpoint)
    // With nothing to repair, `open` need not wait for the buffer actor's thread to start.
    if (repairing || hasPageCopies(engine.directory)) await repair()
    const reading = leaves.areMany ? this.buffers.call('preload', leaves.names) : undefined
    await Promise.all([driver.run(redoLog(engine, this.catalog, checkpoint)), reading])
    if (group.role === Role.None) {
      await this.recoverAlone()
    } else {
      // Only a master decides whether unfinished writers commit or abort.
      await driver.run(this.catalog.follow(true))
      if (group.wantedRole === Role.Master) await this.promote()
    }
    // The control file must say that this site follows before it takes another's records.
    const knowsRole = (group.role === Role.Client) === (checkpoint.isFollowing ?? false)
    // Files that no database owns go before a new database can be given the id of one.
    const { strays } = this.checkpointer
    // An undo may have read them, or may still be doing so, and this thread remembers where their roots were.
    if (group.role !== Role.Client) for (const fileId of strays) engine.pool.files.retire(fileId)
    if (!knowsRole) await this.checkpoint()
    else if (strays.length > 0) await this.checkpointIfAble()
    // `open` usually need not wait for the checkpoint. But if crashes keep interrupting it, each recovery takes longer
    // than the last.
    else if (logBytes > MAX_LOG_LEFT_TO_REDO) await this.checkpointIfAble()
    else if (!isClean) void this.checkpointIfAble()
    if (this.retryAtMs > 0) for (const fileId of strays) engine.pool.files.retire(fileId)
    const cause = engine.thread.epoch > 1 ? 'restart' : 'open'
    if (!isClean || cause === 'restart')
      engine.events.post('recovery', { cause, durationMs: performance.now() - startMs, logBytes })
    this.ticker.start()
    this.checkpointer.limitWriters(this.retryAtMs === 0)
  }

  async promote(): Promise<void> {
    const { driver, group } = this.engine
    if (group.role === Role.Opening || group.role === Role.Master) return
    const inherited = await driver.run(beginGeneration(this.engine))
    if (!inherited) return
    const opening = driver.run(openGeneration(this.engine, this.catalog, inherited))
    if (inherited.pendingEnd === 0) await opening
  }

  followCatalog(): Promise<boolean> {
    return this.engine.driver.run(this.catalog.follow(false))
  }

  async rollBackThread(slot: number): Promise<void> {
    const { driver, thread, transactions } = this.engine
    this.holds.releaseThread(slot)
    this.engine.retention.releaseFeedsOf(slot)
    await driver.run(rollBackThread(this.engine, slot))
    // A thread that died as it waited for its commit to be durable may not have asked for the sync.
    const { table } = transactions
    const isCommitting = (slot: number): boolean => table.stateOf(slot) === TxnState.Committing
    if (table.slots().some(isCommitting)) thread.ring(Slot.Commits, Bell.SyncLog)
  }

  checkpoint(): Promise<void> {
    return this.checkpointer.run()
  }

  verify(): Promise<string[]> {
    return this.upkeep.verifying(() => this.engine.driver.run(verifyEnvironment(this.engine)))
  }

  async holdForCopy(slot: number): Promise<{ hold: Hold; checkpoint: Checkpoint }> {
    const { driver, retention } = this.engine
    const take = (): [Hold, number] => {
      const forConsumers = retention.neededByConsumers()
      const logFrom = Math.min(this.checkpointer.last.neededFrom, forConsumers)
      return [this.holds.take(slot, HoldKind.Copy, logFrom).hold, forConsumers]
    }
    const [hold, forConsumers] = await driver.run(perform(take))
    const checkpoint = await this.checkpointer.lastWhenTidy()
    return { hold, checkpoint: { ...checkpoint, neededFrom: Math.min(checkpoint.neededFrom, forConsumers) } }
  }

  holdForVerify(slot: number): Promise<Hold> {
    const { hold, released } = this.holds.take(slot, HoldKind.Verify)
    return new Promise((grant) => {
      void this.upkeep.verifying(async () => {
        grant(hold)
        await released
        thawFiles(this.engine)
      })
    })
  }

  release(hold: Hold): void {
    this.holds.release(hold)
  }

  archiveLog(): Promise<void> {
    return this.archiver.catchUp()
  }

  async openDatabase(
    name: string,
    options: DatabaseOptions | undefined,
    lockTimeoutMs: number,
  ): Promise<Descriptor | undefined> {
    const { driver, group, pool } = this.engine
    // The file table follows the catalog after a moment: on a client, and when `GroupCommit` has finished a creation.
    const isAhead = ({ fileId }: Descriptor): boolean =>
      !pool.files.isLive(fileId) && (!group.mayWrite || this.creating.includes(name))
    let found
    while ((found = await driver.run(this.catalog.find(name))) && isAhead(found)) await sleep(Polls.UnannouncedMs)
    this.catalog.completeAcknowledged(group.safeEnd)
    if (found || !options) return found
    if (options.expiry) await driver.run(perform(() => this.engine.features.require('expiry')))
    this.creating.push(name)
    try {
      return await driver.run(this.catalog.create(name, options, lockTimeoutMs))
    } finally {
      this.creating.splice(this.creating.indexOf(name), 1)
    }
  }

  async removeDatabase(database: Descriptor, lockTimeoutMs: number): Promise<void> {
    await this.changeCatalog(
      this.catalog.remove(database, lockTimeoutMs),
      (entries) => !entries.some(isSameAs(database)),
    )
    await this.checkpointIfAble()
  }

  renameDatabase(database: Descriptor, name: string, lockTimeoutMs: number): Promise<void> {
    const isDone = (entries: Descriptor[]): boolean =>
      name !== database.name && entries.some(isSameAs({ ...database, name }))
    return this.changeCatalog(this.catalog.rename(database, name, lockTimeoutMs), isDone)
  }

  async listDatabases(): Promise<string[]> {
    return (await this.engine.driver.run(this.catalog.list())).flatMap(({ name, index }) => (index ? [] : [name]))
  }

  async listIndexes(database: Descriptor): Promise<IndexDescriptor[]> {
    const { driver, group, pool } = this.engine
    // On a client, the file table follows the catalog after a moment.
    const isAhead = ({ fileId }: Descriptor): boolean => !pool.files.isLive(fileId) && !group.mayWrite
    let found
    while ((found = await driver.run(this.catalog.indexesOf(database))).some(isAhead)) await sleep(Polls.UnannouncedMs)
    if (!pool.files.isLive(database.fileId)) throw databaseRemoved()
    return found
  }

  async createIndex(
    database: Descriptor,
    name: string,
    definition: IndexDefinition,
    lockTimeoutMs: number,
  ): Promise<void> {
    const { catalog, engine, ticker } = this
    const method = openIndexedMethod(engine, database)
    const build = (index: IndexDescriptor, txn: Txn): Steps<void> =>
      new IndexBuilder(method, index, lockTimeoutMs, () => !ticker.isRunning).run(txn)
    const isWanted = (entry: Descriptor): boolean =>
      entry.name === name && entry.index?.of === database.fileId && isSameDefinition(entry.index.definition, definition)
    function* create(): Steps<void> {
      yield* perform(() => engine.features.require('indexes'))
      yield* catalog.createIndex({ database, name, definition, lockTimeoutMs, build })
    }
    const creation = this.changeCatalog(create(), (entries) => entries.some(isWanted))
    this.builds.add(creation)
    return creation.finally(() => this.builds.delete(creation))
  }

  async dropIndex(database: Descriptor, index: IndexDescriptor, lockTimeoutMs: number): Promise<void> {
    await this.changeCatalog(
      this.catalog.dropIndex(database, index, lockTimeoutMs),
      (entries) => !entries.some(isSameAs(index)),
    )
    await this.checkpoint()
  }

  /** The call is repeated after a restart. If that has made this site a client, its first run may have made the change. */
  private async changeCatalog(steps: Steps<void>, isDone: (entries: Descriptor[]) => boolean): Promise<void> {
    const { driver, transactions } = this.engine
    try {
      await driver.run(steps)
    } catch (error) {
      if (codeOf(error) !== 'DB_REP_NOTMASTER') throw error
      if (isDone(await driver.run(this.catalog.list()))) return
      const isInDoubt = isDone(await driver.run(this.catalog.list(transactions.everything)))
      throw isInDoubt ? unknownOutcome('this site stopped being master during the change') : error
    }
  }

  async answerBlocked(memory: SharedArrayBuffer, slot: number, method: BlockingCall, args: unknown[]): Promise<void> {
    const { thread } = this.engine
    const { state } = thread
    const [outcome] = await Promise.allSettled([Reflect.apply(this[method].bind(this), undefined, args)])
    // The supervisor then asks the next actor.
    if (thread.state !== state || (outcome.status === 'rejected' && isRestart(outcome.reason))) throw restarted()
    new SharedAnswer(memory).give(outcome)
    thread.wake(slot)
  }

  async shutDown(): Promise<void> {
    this.ticker.stop()
    this.checkpointer.limitWriters(false)
    await Promise.allSettled([this.sweeps.drained(), ...this.builds, this.lateRollback])
    await this.upkeep.drained()
    await this.checkpointer.drained()
    const { group, log } = this.engine
    const { redoFrom, acknowledged = Infinity } = this.checkpointer.last
    if (log.end > redoFrom || group.acknowledged > acknowledged) await this.checkpointIfAble()
    // With no checkpoint to do so, commits of a weak durability must still reach the disk.
    const step = (): void => void (log.writeIfRoom() ?? log.makeDurable(log.written))
    if (log.durable < log.end) await this.engine.driver.run(perform(step))
    await this.archiver.catchUp()
    await this.archiver.stop()
  }

  /** It takes no mutex unless there is work, so that an idle actor never collides with a caller. */
  async tick(): Promise<void> {
    this.catalog.completeAcknowledged(this.engine.group.safeEnd)
    this.archiver.tick()
    this.census.tick()
    await Promise.all([this.sweep(), this.maintain()])
  }

  close(): Promise<void> {
    this.ticker.stop()
    return this.archiver.stop()
  }

  private async sweep(): Promise<void> {
    const { driver, features, group } = this.engine
    // On a full disk its records would fill the log's ring, which stops the environment.
    const maySweep = (): boolean => this.ticker.isRunning && group.mayTidy && this.retryAtMs === 0
    if (features.has('expiry') && this.sweeps.isIdle && maySweep()) {
      await this.sweeps.run(() => driver.run(this.sweeper.run(maySweep)))
    }
  }

  /** It waits for any verification, beside which it would have to do without its purge. */
  private async checkpointOnRequest(): Promise<boolean> {
    await this.upkeep.drained()
    await this.checkpointIfAble()
    return this.retryAtMs === 0
  }

  private checkpointIfAble(): Promise<void> {
    return this.unlessInTrouble(async () => {
      await this.checkpoint()
      if (this.retryAtMs > 0 && this.ticker.isRunning) this.checkpointer.limitWriters(true)
      this.retryAtMs = 0
    })
  }

  /** A checkpoint that finds no room on the disk, or fails to read, has done no harm, and is tried again later. */
  private async unlessInTrouble(work: () => Promise<void>): Promise<void> {
    try {
      await work()
    } catch (error) {
      if (codeOf(error) !== 'ENOSPC' && !isFailedRead(error)) throw error
      this.retryAtMs = nowMs() + Polls.FailedDiskMs
      // They would wait for a checkpoint that may need them to delete something first.
      this.checkpointer.limitWriters(false)
    }
  }

  /** Outside a group, a site settles its unfinished transactions by itself. */
  private async recoverAlone(): Promise<void> {
    const { engine } = this
    const { driver, forest, log, thread } = engine
    const late = new LateRollback(engine)
    // After a restart callers are waiting already, and with no timeout, which a wait for a lock would have.
    await driver.run(resolveWriters(engine, { isLeftForLater: (writer) => thread.epoch === 1 && late.takes(writer) }))
    if (log.end === LogLimit.FirstLsn) await driver.run(perform(() => forest.createFile(CATALOG_FILE)))
    await driver.run(this.catalog.publish())
    const isLocked = await driver.run(late.lock())
    this.lateRollback = driver.run(late.run())
    // It fails only if the engine stops or restarts, and callers hear of that.
    if (isLocked) this.lateRollback.catch(() => undefined)
    else await this.lateRollback
  }

  private async maintain(): Promise<void> {
    if (!this.ticker.isRunning) return
    const { checkpointer, upkeep } = this
    // Even a purge with no work advances its position. A mark needs that before old log can be removed.
    const purges = upkeep.isIdle && (this.purge.hasWork || checkpointer.isMarkDue)
    const isDue = this.retryAtMs > 0 ? nowMs() > this.retryAtMs : checkpointer.isDue
    if (isDue && this.retryAtMs > 0) this.retryAtMs = Infinity
    await Promise.all([
      isDue ? this.checkpointIfAble() : purges && upkeep.removeTombstones(),
      this.unlessInTrouble(() => checkpointer.keepUp()),
    ])
  }
}
