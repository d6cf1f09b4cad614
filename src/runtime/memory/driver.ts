import { ClowderError, codeOf } from '../../common/errors.js'
import { nowMs, setImmediate } from '../clock.js'
import { Gate, State } from './control-layout.js'
import { Sleeper } from './sleeper.js'
import { restarted, type Thread } from './thread.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from './wait.js'

/** Lets an async caller give up a wait that can be cancelled. */
export interface Interrupt {
  readonly aborted: boolean
  readonly reason: unknown
}

type Progress<T> = IteratorResult<Wait | undefined, T>

/** How long async work may run on before timers and I/O get a turn. */
const SLICE_MS = 1
const CALLS_PER_CLOCK_READ = 32
/** Unwinds an interrupted procedure. Its caller gets the interrupt's own reason instead. */
const GAVE_UP = new ClowderError('EINVAL', 'the caller gave up waiting')

/**
 * Runs steps inside the gate. One algorithm serves both kinds of caller: a step never waits, so the blocking
 * driver parks between steps and the async one awaits.
 */
export class Driver {
  readonly sleeper: Sleeper
  private readonly thread: Thread
  private readonly restart: Wait
  /** Actors read pages and sync the log themselves, although they await everything else. */
  private readonly doesOwnIo: boolean
  private callsUntilClock = CALLS_PER_CLOCK_READ
  private sliceStartMs = 0
  private nextTurn: Promise<void> | undefined = undefined
  private overdue = false

  constructor(thread: Thread, doesOwnIo = false) {
    this.thread = thread
    this.doesOwnIo = doesOwnIo
    this.sleeper = new Sleeper(thread)
    this.restart = new Wait(() => thread.state !== State.Restarting)
  }

  /** Runs the first step of an operation. If that does not finish it, the rest is a procedure that keeps `argument`. */
  attempt<A, T>(step: (argument: A) => Outcome<T>, argument: A, gate: Gate, blocking: boolean): Outcome<T> {
    const thread = this.thread
    if (!thread.enter(gate)) return later(step, argument)
    thread.parks = blocking
    thread.doesOwnIo = blocking || this.doesOwnIo
    let outcome: Outcome<T>
    try {
      outcome = step(argument)
    } catch (error) {
      outcome = this.interrupted(error, step, argument)
    }
    thread.leave()
    if (outcome instanceof Procedure) outcome.epoch = thread.epoch
    return outcome
  }

  /** Runs a whole operation, blocking. */
  call<A, T>(step: (argument: A) => Outcome<T>, argument: A, gate = Gate.Writing): T {
    const outcome = this.attempt(step, argument, gate, true)
    return outcome instanceof Procedure ? this.block(outcome) : outcome
  }

  /** For a step that keeps nothing of an earlier try: it runs again whenever a restart cuts it off. */
  callAnew<A, T>(step: (argument: A) => Outcome<T>, argument: A): T {
    for (;;) {
      const { epoch } = this.thread
      try {
        return this.call(step, argument)
      } catch (error) {
        if (!this.hasRestartedSince(epoch, error)) throw error
      }
    }
  }

  async runAnew<T>(step: () => Outcome<T>): Promise<T> {
    for (;;) {
      const { epoch } = this.thread
      try {
        return await this.run(perform(step))
      } catch (error) {
        if (!this.hasRestartedSince(epoch, error)) throw error
      }
    }
  }

  /** False also for a step that refuses, as it would again, something that an earlier restart has ended. */
  private hasRestartedSince(epoch: number, error: unknown): boolean {
    return codeOf(error) === 'DB_RESTARTED' && this.thread.epoch !== epoch
  }

  block<T>(procedure: Procedure<T>): T {
    for (;;) {
      const { done, value } = this.advance(procedure, true, false)
      if (done) return value
      if (value) this.sleeper.park(value, this.stateAwaited(value, procedure))
    }
  }

  /** Goes as far as it can before it returns. */
  async await<T>(procedure: Procedure<T>, interrupt?: Interrupt): Promise<T> {
    let cancelled = interrupt && (() => interrupt.aborted)
    try {
      for (let giveUp = false; ;) {
        const { done, value }: Progress<T> = this.advance(procedure, false, giveUp)
        if (done) return value
        if (value === this.restart) {
          await this.sleeper.sleep(value, State.Restarting)
        } else if (value) {
          await this.sleeper.sleep(value, procedure.epoch, value.cancel && cancelled)
          giveUp = value.cancel !== undefined && cancelled?.() === true
          if (giveUp) cancelled = undefined
        } else {
          giveUp = false
          const turn = this.turnIfDue(CALLS_PER_CLOCK_READ / 4)
          if (turn) await turn
        }
      }
    } catch (error) {
      throw error === GAVE_UP ? interrupt?.reason : error
    }
  }

  run<T>(steps: Steps<T>): Promise<T> {
    return this.await(new Procedure(steps))
  }

  /**
   * A promise of the event loop's next turn, once async calls have kept it from turning for a whole slice.
   * Calls that never wait would otherwise starve timers. `weight` is the caller's cost, in small calls.
   */
  turnIfDue(weight = 1): Promise<void> | undefined {
    if (this.overdue) return this.nextTurn
    if ((this.callsUntilClock -= weight) > 0) return undefined
    this.callsUntilClock = CALLS_PER_CLOCK_READ
    if (this.nextTurn) {
      this.overdue = nowMs() - this.sliceStartMs > SLICE_MS
      return this.overdue ? this.nextTurn : undefined
    }
    this.sliceStartMs = nowMs()
    this.nextTurn = new Promise((resolve) => {
      setImmediate(() => {
        this.nextTurn = undefined
        this.overdue = false
        resolve()
      })
    })
    return undefined
  }

  private stateAwaited(wait: Wait, procedure: Procedure<unknown>): number {
    return wait === this.restart ? State.Restarting : procedure.epoch
  }

  private advance<T>(procedure: Procedure<T>, blocking: boolean, giveUp: boolean): Progress<T> {
    const thread = this.thread
    if (!thread.enter(Gate.Writing)) return { done: false, value: this.restart }
    thread.parks = blocking
    thread.doesOwnIo = blocking || this.doesOwnIo
    thread.running = procedure
    try {
      if ((procedure.epoch ||= thread.epoch) !== thread.epoch) throw drop(procedure)
      return giveUp ? procedure.steps.throw(GAVE_UP) : procedure.steps.next()
    } catch (error) {
      if (procedure.epoch === thread.epoch && this.isCutOff(error)) return { done: false, value: this.restart }
      this.distrust(error)
      throw error
    } finally {
      thread.running = undefined
      thread.leave()
    }
  }

  private interrupted<A, T>(error: unknown, step: (argument: A) => Outcome<T>, argument: A): Procedure<T> {
    if (error instanceof Wait) return later(step, argument, error)
    // It belongs to the epoch that is ending, so it will be dropped before its step can run again.
    if (this.isCutOff(error)) return later(step, argument)
    try {
      this.distrust(error)
    } finally {
      this.thread.leave()
    }
    throw error
  }

  /** Its caller hears of the restart only once that has succeeded, since only then is all of the log durable. */
  private isCutOff(error: unknown): boolean {
    return codeOf(error) === 'DB_RESTARTED' && this.thread.state !== this.thread.epoch
  }

  /** An error that the engine did not mean, a stack overflow say, may have left a mutex held or a change half made. */
  private distrust(error: unknown): void {
    if (!(error instanceof ClowderError) && this.thread.isWriting) this.thread.requestRestart()
  }
}

function drop(procedure: Procedure<unknown>): ClowderError {
  for (const free of procedure.onDrop ?? []) free()
  return restarted()
}

function later<A, T>(step: (argument: A) => Outcome<T>, argument: A, wait?: Wait): Procedure<T> {
  return new Procedure(perform(() => step(argument), wait))
}
