import { setTimeout as sleep } from 'node:timers/promises'
import type { Descriptor } from '../../src/storage/records/descriptor.js'
import { Serial } from '../../src/common/serial.js'
import { Catalog, CATALOG_FILE } from '../../src/engine/catalog.js'
import { Checkpointer } from './checkpointer.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { HoldKind, Holds, type Hold } from '../../src/engine/holds.js'
import { beginGeneration, openGeneration, readMembership, redoAsClient } from './membership.js'
import type { BufferService, TransactionService } from '../../src/engine/protocol.js'
import { Purge } from './purge.js'
import { openFiles, redoLog, resolveWriters } from './recovery.js'
import type { Caller } from '../../src/engine/rpc.js'
import { thawFiles, verifyEnvironment } from '../../src/engine/verify.js'
import { LogLimit } from '../../src/regions/log/record-layout.js'
import { Bell } from '../../src/runtime/memory/control-layout.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { GroupWord, Role } from '../../src/regions/txn/group-layout.js'
import { finishStrandedCommits, rollBackThread } from './orphans.js'
import { TxnState } from '../../src/regions/txn/txn-layout.js'
import type { DatabaseOptions } from '../../src/api/types/index.js'
import type { Actor } from '../actor.js'

const TICK_MS = 100
/** Once the log has stood still for this many ticks, they come five times as seldom. */
const IDLE_TICKS = 20
/** How long it spins for the next commit, how rarely once that was in vain, and how long its messages may wait for that. */
const NEXT_COMMIT_MS = 0.15
const GROUPS_AFTER_VAIN_SPIN = 8
const COMMIT_RUN_MS = 2
/** Commits that did not ask for a sync get one within about this many ticks. */
const TICKS_PER_SYNC = 10
/** How long a caller has to finish its own durable commit. Its event loop may be frozen, and it holds locks. */
const STRANDED_MS = 5
const MAX_LOG_LEFT_TO_REDO = 1024 * 1024 * 1024

/** Syncs the log for async callers, recovers, checkpoints, purges, and keeps the catalog. */
export class TransactionManager implements Actor, TransactionService {
  private readonly engine: Engine
  private readonly buffers: Caller<BufferService>
  private readonly catalog: Catalog
  private readonly purge: Purge
  private readonly holds: Holds
  private readonly checkpointer: Checkpointer
  /** Purges, checkpoints and verification each count on the others not running. */
  private readonly maintenance = new Serial()
  private ticker: NodeJS.Timeout | undefined = undefined
  private strandedTimer: NodeJS.Timeout | undefined = undefined
  private ticksUnsynced = 0
  private ticksIdle = 0
  private endAtLastTick = 0
  private groupsUntilSpin = 0

  constructor(engine: Engine, buffers: Caller<BufferService>) {
    this.engine = engine
    this.buffers = buffers
    this.catalog = new Catalog(engine)
    this.purge = new Purge(engine, engine.settings.maxRetainedLog)
    this.holds = new Holds(engine.thread.epoch)
    this.checkpointer = new Checkpointer(engine, buffers, this.purge, this.holds)
  }

  async answer(bells: number): Promise<void> {
    if (bells & Bell.SyncLog) await this.commitGroups()
    if (bells & Bell.Maintain) await this.maintain()
  }

  async recover(): Promise<void> {
    const startMs = performance.now()
    const engine = this.engine
    const { driver, forest, group, log } = engine
    if (engine.thread.isProfiled) engine.recorder.endWaitsOfLastEpoch()
    await driver.run(perform(() => readMembership(engine)))
    let repairing: Promise<void> | undefined
    const repair = (): Promise<void> => (repairing ??= this.buffers.call('repair'))
    const checkpoint = await driver.run(perform(() => openFiles(engine, () => void repair().catch(() => undefined))))
    const logBytes = log.end - checkpoint.redoFrom
    const isClean = logBytes === 0
    this.checkpointer.last = checkpoint
    this.purge.position = checkpoint.purgeFrom
    await repair()
    if (group.role === Role.None) {
      await driver.run(redoLog(engine, checkpoint))
      await driver.run(resolveWriters(engine))
      if (log.end === LogLimit.FirstLsn) await driver.run(perform(() => forest.createFile(CATALOG_FILE)))
      await driver.run(this.catalog.publish())
    } else {
      await driver.run(redoAsClient(engine, checkpoint))
      await driver.run(this.catalog.follow(true))
      if (group.words[GroupWord.WantedRole] === Role.Master) await this.promote()
    }
    // The control file must say that this site follows before it takes another's records.
    const knowsRole = (group.role === Role.Client) === (checkpoint.isFollowing ?? false)
    // Files that no database owns must go before a new database can be given the id of one.
    if (!knowsRole || this.checkpointer.hasStrays) await this.checkpoint()
    // Callers need not wait for it. If crashes keep cutting it off, they do, or each recovery would be longer than the last.
    else if (logBytes > MAX_LOG_LEFT_TO_REDO) await this.checkpoint()
    else if (!isClean) void this.checkpoint()
    const cause = engine.thread.epoch > 1 ? 'restart' : 'open'
    if (!isClean || cause === 'restart')
      engine.events.post('recovery', { cause, durationMs: performance.now() - startMs, logBytes })
    this.scheduleTick()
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

  makeLogDurable(lsn: number): Promise<void> {
    return this.engine.driver.run(perform(() => this.engine.log.makeDurable(lsn + 1)))
  }

  async rollBackThread(slot: number): Promise<void> {
    const { driver, transactions } = this.engine
    this.holds.releaseThread(slot)
    await driver.run(rollBackThread(this.engine, slot))
    // A thread that died as it waited for its commit to be durable may have asked nobody for that.
    const { table } = transactions
    if (table.slots().some((slot) => table.stateOf(slot) === TxnState.Committing)) await this.commitGroup()
  }

  checkpoint(): Promise<void> {
    return this.maintenance.run(() => this.checkpointer.run())
  }

  verify(): Promise<string[]> {
    return this.maintenance.run(() => this.engine.driver.run(verifyEnvironment(this.engine)))
  }

  holdForCopy(slot: number): Promise<{ hold: Hold; checkpoint: Checkpoint }> {
    const { hold } = this.holds.take(slot, HoldKind.Copy)
    return this.maintenance.run(async () => ({ hold, checkpoint: this.checkpointer.last }))
  }

  holdForVerify(slot: number): Promise<Hold> {
    const { hold, released } = this.holds.take(slot, HoldKind.Verify)
    return new Promise((grant) => {
      void this.maintenance.run(async () => {
        grant(hold)
        await released
        thawFiles(this.engine)
      })
    })
  }

  release(hold: Hold): void {
    this.holds.release(hold)
  }

  async openDatabase(
    name: string,
    options: DatabaseOptions | undefined,
    lockTimeoutMs: number,
  ): Promise<Descriptor | undefined> {
    const { driver, group, pool } = this.engine
    let found
    // On a client the file table follows the catalog after a moment.
    while ((found = await driver.run(this.catalog.find(name))) && !group.mayWrite && !pool.files.isLive(found.fileId)) {
      await sleep(1)
    }
    return found ?? (options && driver.run(this.catalog.create(name, options, lockTimeoutMs)))
  }

  async removeDatabase(database: Descriptor, lockTimeoutMs: number): Promise<void> {
    await this.engine.driver.run(this.catalog.remove(database, lockTimeoutMs))
    await this.checkpoint()
  }

  async listDatabases(): Promise<string[]> {
    return (await this.engine.driver.run(this.catalog.list())).map(({ name }) => name)
  }

  async shutDown(): Promise<void> {
    this.close()
    await this.maintenance.drained()
    const { group, log } = this.engine
    const { redoFrom, acknowledged = Infinity } = this.checkpointer.last
    if (log.end > redoFrom || group.acknowledged > acknowledged) await this.checkpoint()
  }

  /** It takes no mutex unless there is work, so that an idle actor never collides with a caller. */
  async tick(): Promise<void> {
    const { log } = this.engine
    this.ticksUnsynced = log.durable < log.end ? this.ticksUnsynced + 1 : 0
    if (this.ticksUnsynced > TICKS_PER_SYNC) await this.commitGroup()
    else this.watchForStrandedCommits()
    await this.maintain()
  }

  close(): void {
    clearTimeout(this.ticker)
    clearTimeout(this.strandedTimer)
    this.ticker = undefined
  }

  private scheduleTick(): void {
    const { end } = this.engine.log
    this.ticksIdle = end === this.endAtLastTick ? this.ticksIdle + 1 : 0
    this.endAtLastTick = end
    const tick = (): void => {
      this.scheduleTick()
      void this.tick()
    }
    this.ticker = setTimeout(tick, this.ticksIdle < IDLE_TICKS ? TICK_MS : 5 * TICK_MS)
  }

  /** Callers that commit in a loop ring again soon after they hear of a sync, so the actor stays awake for them. */
  private async commitGroups(): Promise<void> {
    const { thread } = this.engine
    for (const startMs = performance.now(); ;) {
      await this.commitGroup()
      if (performance.now() - startMs > COMMIT_RUN_MS || this.groupsUntilSpin-- > 0) return
      if (thread.catchRing(Bell.SyncLog, NEXT_COMMIT_MS)) continue
      this.groupsUntilSpin = GROUPS_AFTER_VAIN_SPIN
      return
    }
  }

  /** One sync serves every commit that is in the log by now. */
  private async commitGroup(): Promise<void> {
    const { log } = this.engine
    this.ticksUnsynced = 0
    await this.makeLogDurable(log.end - 1)
    this.watchForStrandedCommits()
  }

  private watchForStrandedCommits(): void {
    const { driver, group, transactions } = this.engine
    if (this.strandedTimer || transactions.table.active === 0) return
    const { safeEnd } = group
    const finish = (): void => {
      this.catalog.completeAcknowledged(safeEnd)
      finishStrandedCommits(this.engine, safeEnd)
    }
    this.strandedTimer = setTimeout(() => {
      this.strandedTimer = undefined
      void driver.run(perform(finish))
      if (group.safeEnd > safeEnd) this.watchForStrandedCommits()
    }, STRANDED_MS)
  }

  private async maintain(): Promise<void> {
    if (!this.ticker || !this.maintenance.isIdle) return
    if (this.checkpointer.isDue) await this.checkpoint()
    else if (this.purge.hasWork) await this.maintenance.run(() => this.engine.driver.run(this.purge.run()))
  }
}
