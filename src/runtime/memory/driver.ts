import { ClowderError, isStackOverflow } from '../../common/errors.js'
import { nowMs, setImmediate } from '../clock.js'
import { Gate, Slot, State } from './control-layout.js'
import { EventLoop } from './pacing.js'
import { isRestart, startOver } from './restarts.js'
import { Sleeper } from './sleeper.js'
import type { Thread } from './thread.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from './wait.js'

/** Lets an async caller give up a wait that can be cancelled. */
export interface Interrupt {
  readonly aborted: boolean
  readonly reason: unknown
}

/** What an operation does to shared memory, and what becomes of it when the engine restarts. */
export const enum StepMode {
  /** It may write, and a restart fails it with DB_RESTARTED. */
  Once,
  /** It may write, and starts over after a restart. So it must keep nothing of an earlier try. */
  Repeatable,
  /** The same, but its first step only reads, so a thread that dies in that step causes no restart. */
  Read,
}

type Progress<T> = IteratorResult<Wait | undefined, T>

/**
 * What a gate becomes when a stack overflow has kept its thread from leaving in good order. The code that applies this
 * makes no call, since that would overflow again.
 */
const AFTER_OVERFLOW = [Gate.Outside, Gate.Outside, Gate.Broken, Gate.Broken]
/** Unwinds an interrupted procedure. Its caller gets the interrupt's own reason instead. */
const GAVE_UP = new ClowderError('EINVAL', 'the caller gave up waiting')

/**
 * Runs steps inside the gate. One algorithm serves both kinds of caller: a step throws a `Wait` instead of waiting for
 * a lock or a page, and then `call` parks the thread, while `run` awaits. An async caller that usually need not wait
 * starts with `attempt`, which makes no promise.
 */
export class Driver {
  /** Does what this thread has put off until its event loop runs, which a blocking call may be waiting for. */
  beforeParking: () => void = () => {}
  readonly sleeper: Sleeper
  private readonly thread: Thread
  private readonly restart: Wait
  /** Actors read pages and sync the log themselves, although they await everything else. */
  private readonly doesOwnIo: boolean
  private callsUntilClock: number = EventLoop.CallsPerClockRead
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
  attempt<A, T>(step: (argument: A) => Outcome<T>, argument: A, mode: StepMode, blocking = false): Outcome<T> {
    const thread = this.thread
    let outcome: Outcome<T> | undefined
    try {
      if (!thread.enter(mode === StepMode.Read ? Gate.Reading : Gate.Writing)) {
        return withMode(later(step, argument), step, argument, mode)
      }
      thread.parks = blocking
      thread.doesOwnIo = blocking || this.doesOwnIo
      try {
        outcome = step(argument)
      } catch (error) {
        outcome = this.interrupted(error, step, argument)
      }
      if (outcome instanceof Procedure) withMode(outcome, step, argument, mode).epoch = thread.epoch
      thread.leave()
      return outcome
    } catch (error) {
      thread.gate[0] = AFTER_OVERFLOW[thread.gate[0]]
      throw error
    }
  }

  /** Runs a whole operation, blocking. */
  call<A, T>(step: (argument: A) => Outcome<T>, argument: A, mode = StepMode.Once): T {
    const outcome = this.attempt(step, argument, mode, true)
    if (!(outcome instanceof Procedure)) return outcome
    try {
      return this.block(outcome)
    } catch (error) {
      if (!outcome.hasFailed) this.thread.gate[0] = Gate.Broken
      throw error
    }
  }

  /** Runs work to its end without blocking. It goes as far as it can before it returns. */
  async run<T>(work: Procedure<T> | Steps<T>, interrupt?: Interrupt): Promise<T> {
    const procedure = work instanceof Procedure ? work : new Procedure(work)
    let cancelled = interrupt && (() => interrupt.aborted)
    try {
      for (let giveUp = false; ;) {
        const { done, value }: Progress<T> = this.advance(procedure, false, giveUp)
        if (done) return value
        if (value === this.restart) {
          await this.sleeper.sleep(value, State.Restarting)
        } else if (value && !value.meanwhile) {
          await this.sleeper.sleep((procedure.awaited = value), procedure.epoch, value.cancel && cancelled)
          giveUp = value.cancel !== undefined && cancelled?.() === true
          if (giveUp) cancelled = undefined
        } else {
          giveUp = false
          value?.meanwhile!()
          const turn = this.turnIfDue(EventLoop.CallsPerClockRead / (value ? 1 : 4))
          if (turn) await turn
        }
      }
    } catch (error) {
      if (!procedure.hasFailed) this.thread.gate[0] = Gate.Broken
      throw error === GAVE_UP ? interrupt?.reason : error
    }
  }

  /**
   * A promise of the event loop's next turn, once async calls have kept it from turning for a whole slice.
   * Calls that never wait would otherwise starve timers. `weight` is the caller's cost, in small calls.
   */
  turnIfDue(weight = 1): Promise<void> | undefined {
    if (this.overdue) return this.nextTurn
    if ((this.callsUntilClock -= weight) > 0) return undefined
    this.callsUntilClock = EventLoop.CallsPerClockRead
    if (this.nextTurn) {
      this.overdue = nowMs() - this.sliceStartMs > EventLoop.SliceMs
      return this.overdue ? this.nextTurn : undefined
    }
    this.sliceStartMs = nowMs()
    // A stack overflow inside the promise's executor would leave a rejected promise here for good.
    let turned: (() => void) | undefined
    const turn = new Promise<void>((resolve) => (turned = resolve))
    setImmediate(() => {
      this.nextTurn = undefined
      this.overdue = false
      turned?.()
    })
    this.nextTurn = turn
    return undefined
  }

  private block<T>(procedure: Procedure<T>): T {
    for (;;) {
      const { done, value } = this.advance(procedure, true, false)
      if (done) return value
      if (value?.meanwhile) value.meanwhile()
      else if (value === this.restart) this.sleeper.park(value, State.Restarting)
      else if (value) this.park(value, procedure.epoch)
    }
  }

  private park(wait: Wait, epoch: number): void {
    this.beforeParking()
    this.sleeper.park(wait, epoch)
  }

  /** If it throws with the procedure not failed, the stack has overflowed, and what the procedure holds is stranded. */
  private advance<T>(procedure: Procedure<T>, blocking: boolean, giveUp: boolean): Progress<T> {
    const thread = this.thread
    let progress: Progress<T>
    try {
      if (!thread.enter(Gate.Writing)) return { done: false, value: this.restart }
      thread.parks = blocking
      thread.doesOwnIo = blocking || this.doesOwnIo
      thread.running = procedure
      if ((procedure.epoch ||= thread.epoch) !== thread.epoch) startOver(procedure, thread.epoch)
      progress = giveUp ? procedure.steps.throw(GAVE_UP) : procedure.steps.next()
    } catch (error) {
      thread.running = undefined
      if (procedure.epoch !== thread.epoch || !this.isCutOff(error)) {
        this.leaveAfter(error)
        procedure.hasFailed = true
        throw error
      }
      progress = { done: false, value: this.restart }
    }
    thread.running = undefined
    thread.leave()
    return progress
  }

  private interrupted<A, T>(error: unknown, step: (argument: A) => Outcome<T>, argument: A): Procedure<T> {
    if (error instanceof Wait) return later(step, argument, error)
    // It belongs to the epoch that is ending, so it will be dropped before its step can run again.
    if (this.isCutOff(error)) return later(step, argument)
    this.leaveAfter(error)
    throw error
  }

  /** The caller hears of a restart only once it has succeeded, since only then is all of the log durable. */
  private isCutOff(error: unknown): boolean {
    return isRestart(error) && this.thread.state !== this.thread.epoch
  }

  /** An error that the engine did not mean may have left a mutex held or a change half made. */
  private leaveAfter(error: unknown): void {
    const { thread } = this
    if (error instanceof ClowderError || !thread.isWriting) return thread.leave()
    if (thread.slot < Slot.FirstCaller || !isStackOverflow(error)) {
      thread.requestRestart()
      return thread.leave()
    }
    thread.gate[0] = Gate.Broken
    thread.checkOthers()
  }
}

function withMode<A, T>(
  procedure: Procedure<T>,
  step: (argument: A) => Outcome<T>,
  argument: A,
  mode: StepMode,
): Procedure<T> {
  if (mode !== StepMode.Once) procedure.firstStep = () => step(argument)
  return procedure
}

function later<A, T>(step: (argument: A) => Outcome<T>, argument: A, wait?: Wait): Procedure<T> {
  return new Procedure(perform(() => step(argument), wait))
}
