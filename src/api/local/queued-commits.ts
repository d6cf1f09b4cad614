import { ClowderError } from '../../common/errors.js'
import { cached } from '../../common/lists.js'
import type { Engine } from '../../engine/engine.js'
import { QueuedCommit } from '../../regions/txn/commit-queue.js'
import { Waits } from '../../regions/txn/group-layout.js'
import { StepMode } from '../../runtime/memory/driver.js'
import type { Procedure } from '../../runtime/memory/wait.js'
import { RESOLVED } from '../promised.js'

interface Caller {
  resolve: () => void
  reject: (error: unknown) => void
}

const byEngine = new WeakMap<Engine, QueuedCommits>()

/**
 * Awaits a thread's async commits together. Only the oldest runs its own steps and sleeps; when it is done, one step
 * finishes all that have become final with it.
 */
export class QueuedCommits {
  private readonly engine: Engine
  private commits: QueuedCommit[] = []
  private callers: Caller[] = []
  /** Those before it have ended. */
  private next = 0
  private isDraining = false

  private constructor(engine: Engine) {
    this.engine = engine
    engine.transactions.onWritten = this.sweepStep
    engine.driver.beforeParking = () => this.catchUp()
  }

  static of(engine: Engine): QueuedCommits {
    return cached(byEngine, engine, () => new QueuedCommits(engine))
  }

  /** A lone write that has changed nothing runs by itself, since after a restart it starts over and may wait for a lock. */
  static takes(procedure: Procedure<unknown>): procedure is QueuedCommit {
    if (!(procedure instanceof QueuedCommit)) return false
    return procedure.txn.writer !== 0 || procedure.firstStep === undefined
  }

  await(commit: QueuedCommit): Promise<void> {
    const { group, log, transactions } = this.engine
    // The replication actor syncs what other sites have to acknowledge.
    if (commit.needs.durable > log.durable && group.waits !== Waits.OtherSites) transactions.batch.askForSync()
    if (!this.isDraining) void this.drain()
    return new Promise((resolve, reject) => {
      this.callers[this.commits.length] = { resolve, reject }
      this.commits[this.commits.length] = commit
    })
  }

  private async drain(): Promise<void> {
    const { driver, transactions } = this.engine
    this.isDraining = true
    // The caller has yet to add its commit, and its stack may be all but full.
    await RESOLVED
    while (this.next < this.commits.length) {
      const { end } = transactions.batch
      if (end) await end
      if (this.next === this.commits.length) break
      const { resolve, reject } = this.callers[this.next]
      const commit = this.commits[this.next++]
      await driver.run(commit).then(resolve, reject)
      this.sweep()
    }
    this.isDraining = false
  }

  private sweep(): void {
    if (this.next < this.commits.length) this.ifRunning(this.sweepStep)
    if (this.next * 2 < this.commits.length) return
    this.commits = this.commits.slice(this.next)
    this.callers = this.callers.slice(this.next)
    this.next = 0
  }

  private catchUp(): void {
    const { group, transactions } = this.engine
    transactions.batch.ringIfOwed()
    group.shipIfOwed()
    if (transactions.batch.unwritten !== 0) this.ifRunning(() => transactions.writePutOff())
  }

  /** After a restart or a failure, each commit finds out for itself what has become of it. */
  private ifRunning(step: () => unknown): void {
    const { driver, thread } = this.engine
    try {
      if (thread.state === thread.epoch) driver.attempt(step, undefined, StepMode.Once)
    } catch (error) {
      if (!(error instanceof ClowderError)) throw error
    }
  }

  private readonly sweepStep = (): void => this.finishFinal()

  /** A step. */
  private finishFinal(): void {
    const end = this.next + this.engine.transactions.finishLeading(this.commits, this.next)
    while (this.next < end) this.callers[this.next++].resolve()
  }
}
