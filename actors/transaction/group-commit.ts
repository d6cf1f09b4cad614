import type { Engine } from '../../src/engine/engine.js'
import type { CommitService } from '../../src/engine/protocol.js'
import { Bell, Control, Topic } from '../../src/runtime/memory/control-layout.js'
import { CommitActor } from '../../src/runtime/memory/pacing.js'
import { perform } from '../../src/runtime/memory/wait.js'
import type { Actor } from '../actor.js'
import { finishStrandedCommits } from './orphans.js'
import { Ticker } from './ticker.js'

/** Commits that did not ask for a sync get one within about this many ticks. */
const TICKS_PER_SYNC = 10

/**
 * Syncs the log for those who must not block, and finishes the commits that their callers have left. This part of the
 * transaction actor has a thread of its own, so that no commit waits for a checkpoint, a purge or `verify`.
 */
export class GroupCommit implements Actor, CommitService {
  private readonly engine: Engine
  private readonly ticker: Ticker
  private strandedTimer: NodeJS.Timeout | undefined = undefined
  private ticksUnsynced = 0
  private ticketAtLastTick = 0
  private groupsUntilSpin = 0
  private logStart = 0
  private isSyncing = false

  constructor(engine: Engine) {
    this.engine = engine
    this.ticker = new Ticker(engine.log, () => this.tick())
    this.ticker.start()
  }

  async answer(bells: number): Promise<void> {
    if (bells & Bell.SyncLog) await this.commitGroups()
    else if (bells & Bell.WriteLog) await this.engine.driver.run(perform(() => this.writeLog()))
  }

  async makeLogDurable(lsn: number): Promise<void> {
    const { driver, log, thread } = this.engine
    // A blocking sync saves two wake-ups, but would delay the commits of other environments.
    const step = (): boolean => {
      if (thread.isShared) return log.beginSync(lsn + 1)
      log.makeDurable(lsn + 1)
      return false
    }
    if (!(await driver.run(perform(step)))) return
    this.isSyncing = true
    const written = await log.syncInBackground()
    this.isSyncing = false
    await driver.run(perform(() => log.endSync(written)))
  }

  /** It takes no mutex unless there is work, so that an idle actor never collides with a caller. */
  async tick(): Promise<void> {
    const { log, thread } = this.engine
    const { commits } = this.engine.transactions
    thread.checkOthers()
    // Recovery may still be rebuilding the transaction table.
    if (Atomics.load(thread.control.words, Control.CallerState) <= 0) return
    this.closeRemovedFiles()
    this.ticksUnsynced = log.durable < log.end ? this.ticksUnsynced + 1 : 0
    // A caller may have put off its write, or its ring, and then have frozen its event loop.
    const isOverdue = this.ticksUnsynced > 0 && !commits.isFinal(this.ticketAtLastTick)
    this.ticketAtLastTick = commits.lastTicket
    if ((isOverdue || this.ticksUnsynced > TICKS_PER_SYNC) && (await this.hasRoom())) await this.commitGroup()
    else this.watchForStrandedCommits()
  }

  close(): void {
    this.ticker.stop()
    clearTimeout(this.strandedTimer)
  }

  private writeLog(): void {
    const { log, thread } = this.engine
    log.writeIfRoom()
    thread.broadcast(Topic.Log)
  }

  private async hasRoom(): Promise<boolean> {
    const { driver, log } = this.engine
    this.ticksUnsynced = 0
    return (await driver.run(perform(() => log.writeIfRoom()))) === undefined
  }

  /** Callers that commit in a loop ring again soon after they hear of a sync, so the thread stays awake for them. */
  private async commitGroups(): Promise<void> {
    const { thread } = this.engine
    for (const startMs = performance.now(); ;) {
      await this.commitGroup()
      if (thread.isShared || performance.now() - startMs > CommitActor.RunMs || this.groupsUntilSpin-- > 0) return
      if (thread.catchRing(Bell.SyncLog, CommitActor.NextCommitMs)) continue
      this.groupsUntilSpin = CommitActor.GroupsAfterVainSpin
      return
    }
  }

  /** One sync serves every commit that is in the log by now. */
  private async commitGroup(): Promise<void> {
    this.ticksUnsynced = 0
    await this.makeLogDurable(this.engine.log.end - 1)
    this.watchForStrandedCommits()
  }

  private watchForStrandedCommits(): void {
    const { driver, group, transactions } = this.engine
    if (this.strandedTimer || transactions.table.active === 0) return
    const { safeEnd } = group
    this.strandedTimer = setTimeout(() => {
      this.strandedTimer = undefined
      void driver.run(perform(() => finishStrandedCommits(this.engine, safeEnd)))
      if (group.safeEnd > safeEnd) this.watchForStrandedCommits()
    }, CommitActor.StrandedMs)
  }

  /** A removed log file keeps its disk blocks for as long as it is open. */
  private closeRemovedFiles(): void {
    const { log } = this.engine
    if (this.isSyncing || log.start === this.logStart) return
    this.logStart = log.start
    log.files.close()
  }
}
