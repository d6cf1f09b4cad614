import type { Trace } from '../../observe/recorder/trace.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure } from '../../runtime/memory/wait.js'
import type { Call } from '../../storage/records/call.js'
import type { Finish, Operation } from '../backend.js'
import type { ActiveTxn } from './active-txn.js'
import type { Step } from './txn-steps.js'
import type { EngineClient } from './engine-client.js'
import type { LoneWrites } from './lone-write.js'

export const enum Effect {
  Reads,
  Writes,
}

/** Runs one step of a database or a cursor: in its transaction, or else as a plain read or a lone write. */
export class LocalOperation<T, R> implements Operation<R> {
  private readonly client: EngineClient
  private readonly loneWrites: LoneWrites
  private readonly effect: Effect
  private readonly step: Step<T>
  private readonly finish: Finish<T, R>
  private readonly fileId: number

  constructor(
    client: EngineClient,
    loneWrites: LoneWrites,
    effect: Effect,
    step: Step<T>,
    finish: Finish<T, R>,
    fileId = 0,
  ) {
    this.fileId = fileId
    this.client = client
    this.loneWrites = loneWrites
    this.effect = effect
    this.step = step
    this.finish = finish
  }

  runSync(active: ActiveTxn | undefined, call: Call): R {
    const { step } = this
    call.txn = active?.txn
    if (active)
      return active.trace ? this.traceSync(active.trace, active, call) : this.end(active.runSync(step, call), call)
    if (this.effect === Effect.Writes) return this.end(this.loneWrites.runSync(step, call), call)
    return this.end(this.client.engine.driver.call(step, call, StepMode.Read), call)
  }

  /** `signal` is for a write outside a transaction. */
  run(active: ActiveTxn | undefined, call: Call, signal?: AbortSignal): Promise<R> {
    const { step } = this
    call.txn = active?.txn
    if (!active && this.effect === Effect.Writes) return this.loneWrites.run(step, this.finish, call, signal)
    if (active?.trace) return this.trace(active.trace, active, call)
    const outcome = active ? startIn(active, step, call) : this.read(call)
    return outcome instanceof Promise
      ? this.endLater(outcome, active, call)
      : this.client.resolved(this.end(outcome, call))
  }

  private traceSync(trace: Trace, active: ActiveTxn, call: Call): R {
    trace.enter(this.signatureOf(call))
    try {
      return this.end(active.runSync(this.step, call), call)
    } finally {
      trace.leave()
    }
  }

  private trace(trace: Trace, active: ActiveTxn, call: Call): Promise<R> {
    trace.enter(this.signatureOf(call))
    const outcome = startIn(active, this.step, call)
    if (outcome instanceof Promise) return this.endLater(outcome, active, call)
    let result
    try {
      result = this.end(outcome, call)
    } finally {
      trace.leave()
    }
    return this.client.resolved(result, trace)
  }

  private signatureOf(call: Call): number {
    return (this.fileId << 2) | (this.effect << 1) | (call.forUpdate ? 1 : 0)
  }

  private read(call: Call): T | Promise<T> {
    const { client } = this
    const outcome = client.engine.driver.attempt(this.step, call, StepMode.Read)
    return outcome instanceof Procedure ? client.scope.track(client.await(outcome)) : outcome
  }

  private end(result: T, call: Call): R {
    const finished = this.finish(result, call)
    this.client.scope.giveBack(call)
    return finished
  }

  private endLater(outcome: Promise<T>, active: ActiveTxn | undefined, call: Call): Promise<R> {
    const finished: Promise<R> = outcome.then(
      (result) => {
        active?.trace?.leave()
        return this.end(result, call)
      },
      (error: unknown) => {
        active?.trace?.leave()
        // A transaction's function need not await its writes. One that loses a deadlock must lead to a retry, and
        // not to an unhandled rejection.
        if (active?.hasFailed) finished.catch(() => undefined)
        throw error
      },
    )
    return finished
  }
}

/** A database, as its scans and consumers see it. */
export interface OperationSource {
  readonly client: EngineClient
  /** Adds the checks that every step of this database needs. */
  operationOf<T, R>(effect: Effect, step: Step<T>, finish: Finish<T, R>): LocalOperation<T, R>
}

function startIn<T>(active: ActiveTxn, step: Step<T>, call: Call): T | Promise<T> {
  try {
    return active.start(step, call)
  } catch (error) {
    return Promise.reject(error)
  }
}
