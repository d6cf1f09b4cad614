import type { Call } from '../storage/records/call.js'
import { codeOf } from '../common/errors.js'
import { Gate } from '../runtime/memory/control-layout.js'
import { Procedure } from '../runtime/memory/wait.js'
import type { ActiveTxn, Step } from './active-txn.js'
import type { Context } from './context.js'
import { attemptWrite, LoneWrite } from './lone-write.js'

/** Further async writes wait their turn in private, so that `Promise.all` of any number fits the shared tables. */
const MAX_WRITES_IN_FLIGHT = 512

export const enum Effect {
  Reads,
  Writes,
}

/** Turns a step's result, and what it left in the call, into the caller's. It runs outside the gate. */
export type Finish<T, R> = (result: T, call: Call) => R

export const asIs = <T>(result: T): T => result

/** An operation of a database or a cursor. */
export interface Operation<T, R> {
  step: Step<T>
  effect: Effect
  finish: Finish<T, R>
}

/** Runs operations: in their transaction, or else as a plain read or a write that commits by itself. */
export class Runner {
  private readonly context: Context
  private writesInFlight = 0
  private waiting: Array<() => void> = []
  private nextWaiting = 0

  constructor(context: Context) {
    this.context = context
  }

  /** Takes the call over. */
  runSync<T, R>({ step, effect, finish }: Operation<T, R>, active: ActiveTxn | undefined, call: Call): R {
    const result = finish(active ? active.runSync(step, call) : this.aloneSync(step, effect, call), call)
    this.context.giveBack(call)
    return result
  }

  /** Takes the call over. It may throw instead of rejecting. `signal` is for an operation outside a transaction. */
  run<T, R>(operation: Operation<T, R>, active: ActiveTxn | undefined, call: Call, signal?: AbortSignal): Promise<R> {
    const context = this.context
    const { step, effect, finish } = operation
    if (!active && effect === Effect.Writes) return this.write(operation, call, signal)
    const outcome = active ? startIn(active, step, call) : this.read(step, call)
    const end = (result: T): R => {
      const finished = finish(result, call)
      context.giveBack(call)
      return finished
    }
    if (!(outcome instanceof Promise)) return context.resolved(end(outcome))
    const result: Promise<R> = outcome.then(end, (error: unknown) => {
      // Work need not await its writes. One that loses a deadlock must lead to a retry, not end the process.
      if (active?.hasFailed) result.catch(() => undefined)
      throw error
    })
    return result
  }

  private aloneSync<T>(step: Step<T>, effect: Effect, call: Call): T {
    const { driver } = this.context.engine
    if (effect === Effect.Writes) return this.writeSync(step, call)
    for (;;) {
      try {
        return driver.call(step, call, Gate.Reading)
      } catch (error) {
        if (codeOf(error) !== 'DB_RESTARTED') throw error
      }
    }
  }

  private read<T>(step: Step<T>, call: Call): T | Promise<T> {
    const context = this.context
    const again = (error: unknown): T | Promise<T> => {
      if (codeOf(error) !== 'DB_RESTARTED') throw error
      return this.read(step, call)
    }
    try {
      const outcome = context.engine.driver.attempt(step, call, Gate.Reading, false)
      return outcome instanceof Procedure ? context.track(context.await(outcome).catch(again)) : outcome
    } catch (error) {
      return again(error)
    }
  }

  private writeSync<T>(step: Step<T>, call: Call): T {
    this.context.backOff()
    for (const write = new LoneWrite(this.context, step, call); ;) {
      try {
        this.context.engine.driver.call(attemptWrite, write)
        return write.result
      } catch (error) {
        if (write.hasCommittedDespite(error)) return write.result
      }
    }
  }

  private async write<T, R>(
    { step, finish }: Operation<T, R>,
    call: Call,
    signal: AbortSignal | undefined,
  ): Promise<R> {
    const context = this.context
    const { driver } = context.engine
    const write = new LoneWrite(context, step, call)
    context.beginCall()
    if (this.writesInFlight++ >= MAX_WRITES_IN_FLIGHT) await new Promise<void>((go) => this.waiting.push(go))
    try {
      for (;;) {
        try {
          const outcome = driver.attempt(attemptWrite, write, Gate.Writing, false)
          if (outcome instanceof Procedure) await context.await(outcome, signal && context.interruptOf(signal), signal)
          break
        } catch (error) {
          if (write.hasCommittedDespite(error)) break
        }
      }
    } finally {
      this.admitNext()
      context.endCall()
    }
    const result = finish(write.result, call)
    context.giveBack(call)
    const turn = driver.turnIfDue(4)
    if (turn) await turn
    return result
  }

  private admitNext(): void {
    this.writesInFlight--
    if (this.nextWaiting === this.waiting.length) return
    this.waiting[this.nextWaiting++]()
    if (this.nextWaiting * 2 < this.waiting.length) return
    this.waiting = this.waiting.slice(this.nextWaiting)
    this.nextWaiting = 0
  }
}

function startIn<T>(active: ActiveTxn, step: Step<T>, call: Call): T | Promise<T> {
  try {
    return active.start(step, call)
  } catch (error) {
    return Promise.reject(error)
  }
}
