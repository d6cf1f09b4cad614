import type { Engine } from '../../src/engine/engine.js'
import type { LockService, TransactionService } from '../../src/engine/protocol.js'
import type { Caller } from '../../src/engine/rpc.js'
import { nowMs } from '../../src/runtime/clock.js'
import { Detector, type Verdict } from './detector.js'
import { fenceWaiters, promiseLook } from '../../src/regions/lock/lock-layout.js'
import { growTable } from './table-growth.js'
import { Bell } from '../../src/runtime/memory/control-layout.js'
import { LockActor } from '../../src/runtime/memory/pacing.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { RecordingControl, type RawRecording } from '../../src/observe/recorder/recording-control.js'
import type { DeadlockPolicy } from '../../src/api/types/index.js'
import type { Actor } from '../actor.js'

/** With these, a deadlock's event fits the board whatever its names hold. */
const MAX_LOCKERS_ANNOUNCED = 16
const MAX_CHARS_ANNOUNCED = 1000

/**
 * Breaks deadlocks, times waits out, grows the lock table, runs profiles, and clears up after threads that have ended.
 */
export class LockManager implements Actor, LockService {
  readonly detector: Detector
  private readonly engine: Engine
  private readonly transactions: Caller<TransactionService>
  private readonly policy: DeadlockPolicy
  private readonly recording: RecordingControl
  private timer: NodeJS.Timeout | undefined = undefined
  private timerDueMs = Infinity
  private restsUntilMs = 0

  constructor(engine: Engine, transactions: Caller<TransactionService>) {
    const { deadlockPolicy } = engine.settings
    this.detector = new Detector(engine.locks.table, engine.thread, engine.locks.describer)
    this.recording = new RecordingControl(engine.recorder, engine.locks.table, engine.thread, engine.transactions.table)
    this.detector.onDeadlock = (cycle) => this.recording.deadlocked(cycle)
    this.engine = engine
    this.transactions = transactions
    this.policy = deadlockPolicy === 'manual' ? 'expire' : deadlockPolicy
    this.detector.onExplained = (slots, reason) => this.announce(slots, reason)
  }

  async answer(bells: number): Promise<void> {
    const { driver, locks } = this.engine
    if (bells & Bell.Detect) await this.look(this.policy, true)
    if (bells & Bell.GrowTable) await driver.run(perform(() => growTable(locks.table)))
  }

  async detect(policy?: DeadlockPolicy): Promise<number> {
    const { deadlockPolicy } = this.engine.settings
    const { deadlocks, timeouts } = await this.look(
      policy ?? (deadlockPolicy === 'manual' ? 'youngest' : deadlockPolicy),
      false,
    )
    return deadlocks + timeouts
  }

  async forgetThread(slot: number): Promise<void> {
    const { driver, locks } = this.engine
    await driver.run(perform(() => locks.own.forgetThread(slot)))
    await this.transactions.call('rollBackThread', slot)
  }

  startProfile(withStacks: boolean): Promise<void> {
    return this.engine.driver.run(perform(() => this.recording.start(withStacks)))
  }

  stopProfile(): Promise<RawRecording> {
    return this.engine.driver.run(perform(() => this.recording.stop()))
  }

  close(): void {
    clearTimeout(this.timer)
  }

  /** After a ring it promises a look at all soon, so that the next waiters need not ring for their deadlines. */
  private look(policy: DeadlockPolicy, wasRung: boolean): Promise<Verdict> {
    const { driver, locks } = this.engine
    const { region } = locks.table
    const look = (): Verdict => {
      // A waiter that a look at all misses must find this withdrawn, and ring.
      if (!wasRung) promiseLook(region, Infinity)
      fenceWaiters(region.words)
      const startMs = nowMs()
      const verdict = wasRung ? this.detector.lookAtNew(policy, startMs) : this.detector.lookAtAll(policy, startMs)
      const now = nowMs()
      if (!wasRung) this.restsUntilMs = now + Math.min((now - startMs) * LockActor.RestPerLook, LockActor.LongestRestMs)
      const dueMs = Math.min(verdict.nextDeadlineMs, now + LockActor.LookAgainMs)
      if (wasRung || verdict.waiters > 0) this.lookBy(Math.max(dueMs, this.restsUntilMs), now)
      promiseLook(region, this.timerDueMs)
      return verdict
    }
    return driver.run(perform(look))
  }

  private announce(slots: number[], reason: string): void {
    const { lockers } = this.engine.locks.table
    const cycle = slots.slice(0, MAX_LOCKERS_ANNOUNCED).map((slot) => ({
      locker: lockers.idOf(slot),
      name: lockers.nameOf(slot) ?? lockers.nameOf(lockers.rootOf(slot)),
    }))
    this.engine.events.post('deadlock', {
      victim: cycle[0].locker,
      cycle,
      message: reason.slice(0, MAX_CHARS_ANNOUNCED),
    })
  }

  private lookBy(dueMs: number, now: number): void {
    if (dueMs >= this.timerDueMs) return
    clearTimeout(this.timer)
    this.timerDueMs = dueMs
    this.timer = setTimeout(
      () => {
        this.timerDueMs = Infinity
        void this.look(this.policy, false)
      },
      Math.max(0, Math.ceil(dueMs - now)),
    )
  }
}
