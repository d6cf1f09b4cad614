import { Fifo } from '../../common/fifo.js'
import { MAX_TRANSACTIONS } from '../../common/options/limits.js'
import type { Engine } from '../../engine/engine.js'
import { clearTimeout, idleMs, nowMs, setImmediate, setTimeout, type Timer } from '../../runtime/clock.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Admitting } from '../../runtime/memory/pacing.js'

/** This many meetings on keys or ranges, in one turn of the event loop, make a burst that may thrash. */
const MEETINGS_IN_A_BURST = 8
/** More transactions than this start only once these have shown that they await something other than the engine. */
const MOST_STARTED_AT_ONCE = 16_384
/** The rest of the table is left to children, to `begin` and to writes with no transaction. */
const FULL_TABLE = MAX_TRANSACTIONS - 5000

/** One that waits to start. */
export interface Applicant {
  /** Set if it has stopped waiting by itself. */
  hasLeft: boolean
  start(): void
}

/**
 * Decides when the functions of one handle's `transaction` calls start. Two-phase locking thrashes when many of the
 * running transactions wait for locks, so while they contend, newcomers wait here instead, holding nothing.
 *
 * There is no limit until transactions meet. From then on one starts for each that ends, but not for one that has lost
 * a conflict, so the number falls until they stop losing. It rises whenever those that run leave the thread nothing to
 * do, so transactions that await timers, or each other, all get to run.
 */
export class Admission {
  /** For `explore`, whose orders must not depend on time. */
  admitsAll = false
  private readonly engine: Engine
  /** Whether the handle has no open transaction at all. */
  private readonly isIdle: () => boolean
  private readonly retries = new Fifo<Applicant>()
  private readonly newcomers = new Fifo<Applicant>()
  /** The admitted ones that may still ask for locks. */
  private running = 0
  private limit = Infinity
  private isAdmitting = false
  private isTurnAwaited = false
  private timer: Timer | undefined = undefined
  private meetingsAtTurn = 0
  private hasEndedInTurn = false
  private lastEndMs = 0
  private window = { startMs: 0, idleMs: 0, ends: 0, losses: 0 }
  private hasLostLately = false

  constructor(engine: Engine, isIdle: () => boolean) {
    this.engine = engine
    this.isIdle = isIdle
  }

  /** Whether a transaction may start at once. If so, `enter` must follow, and otherwise `queue`. */
  isOpen(): boolean {
    if (this.limit === Infinity) this.watchForBurst()
    return (this.running < this.limit && this.waiting === 0 && this.hasRoom) || this.admitsAll
  }

  enter(): void {
    this.running++
  }

  queue(applicant: Applicant, isRetry: boolean): void {
    this.engine.thread.counters[Counter.AdmissionWaits]++
    ;(isRetry ? this.retries : this.newcomers).push(applicant)
    if (!this.timer) this.awaitTurn()
  }

  /** For one that has entered, once it holds nobody up any more. */
  leave(hasLost: boolean): void {
    this.running--
    if (hasLost) this.limit = Math.max(1, Math.min(this.limit, this.running))
    if (this.limit === Infinity && this.waiting === 0) return
    this.hasEndedInTurn = true
    this.hasLostLately ||= hasLost
    if (hasLost) this.window.losses++
    else this.window.ends++
    this.admit()
    this.awaitTurn()
  }

  /** For when the handle's last open transaction has ended. */
  noteIdle(): void {
    if (this.limit !== Infinity) this.awaitTurn()
  }

  /** For a handle that is closing: all start, and so fail. */
  close(): void {
    clearTimeout(this.timer)
    for (let applicant; (applicant = this.next());) applicant.start()
  }

  private get waiting(): number {
    return this.retries.length + this.newcomers.length
  }

  /** A limit that the program has set is its own to meet. */
  private get hasRoom(): boolean {
    const { settings, transactions } = this.engine
    return transactions.table.active < FULL_TABLE || settings.maxTransactions < MAX_TRANSACTIONS
  }

  private watchForBurst(): void {
    const meetings = this.engine.locks.table.meetings - this.meetingsAtTurn
    if (meetings > 0) this.awaitTurn()
    const isBurst = meetings >= MEETINGS_IN_A_BURST && this.running >= MEETINGS_IN_A_BURST
    if (isBurst || this.running >= MOST_STARTED_AT_ONCE) this.limit = this.running
  }

  private admit(evenWithoutRoom = false): void {
    // One that fails to start leaves at once.
    if (this.isAdmitting) return
    this.isAdmitting = true
    try {
      while (this.waiting > 0 && this.running < this.limit && (evenWithoutRoom || this.hasRoom)) this.next()?.start()
    } finally {
      this.isAdmitting = false
    }
  }

  private next(): Applicant | undefined {
    for (;;) {
      const applicant = this.retries.shift() ?? this.newcomers.shift()
      if (!applicant?.hasLeft) return applicant
    }
  }

  private awaitTurn(): void {
    if (this.isTurnAwaited) return
    setImmediate(this.onTurn)
    this.isTurnAwaited = true
  }

  private readonly onTurn = (): void => {
    const { hasEndedInTurn, running } = this
    this.isTurnAwaited = this.hasEndedInTurn = false
    this.meetingsAtTurn = this.engine.locks.table.meetings
    clearTimeout(this.timer)
    this.timer = undefined
    if (this.waiting === 0) {
      if (this.isIdle()) this.limit = Infinity
      this.window.startMs = 0
      return
    }
    const now = nowMs()
    if (hasEndedInTurn || this.window.startMs === 0) this.lastEndMs = now
    const isCrowded = 3 * this.engine.locks.waits.sleeping > running
    const wantsMore = this.endWindow(now)
    if (wantsMore || (!hasEndedInTurn && !isCrowded)) {
      this.limit = Math.max(this.limit, this.hasLostLately && !wantsMore ? running + 1 : 2 * running)
    }
    this.admit(now - this.lastEndMs > Admitting.FullTableMs)
    if (hasEndedInTurn || this.running > running) this.awaitTurn()
    else if (this.waiting > 0) this.timer = setTimeout(this.onTurn, Admitting.WindowMs)
  }

  /** True if a window has ended in which the thread had time to spare, or nothing ended, and few transactions lost. */
  private endWindow(now: number): boolean {
    const { startMs, idleMs: idleBeforeMs, ends, losses } = this.window
    // Timers may fire a little early by this clock.
    if (now - startMs < Admitting.WindowMs - 1) return false
    const idleNowMs = idleMs()
    this.window = { startMs: now, idleMs: idleNowMs ?? 0, ends: 0, losses: 0 }
    this.hasLostLately = losses > 0
    const wasIdle = idleNowMs !== undefined && 4 * (idleNowMs - idleBeforeMs) > now - startMs
    return startMs !== 0 && (wasIdle || ends === 0) && 8 * losses <= ends
  }
}
