import { nowMs } from '../runtime/clock.js'
import type { Call } from '../storage/records/call.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../runtime/memory/wait.js'
import { atomically, leavesEngineRunning } from '../regions/txn/atomically.js'
import type { TxnSettings } from '../regions/txn/txn.js'
import { checkFinal, isRetryable, type Step } from './active-txn.js'
import type { Context } from './context.js'

const loneSettings = ({ defaults, txnTimeoutMs }: Context): TxnSettings =>
  txnTimeoutMs === 0 ? defaults : { ...defaults, deadlineMs: nowMs() + txnTimeoutMs }

/** A write in a transaction of its own, which runs again after a deadlock or a restart but is never applied twice. */
export class LoneWrite<T> {
  result = undefined as T
  private readonly context: Context
  private readonly step: Step<T>
  private readonly call: Call

  constructor(context: Context, step: Step<T>, call: Call) {
    this.context = context
    this.step = step
    this.call = call
  }

  /** A step that throws no `Wait`, since running it again would begin a second transaction. */
  attempt(): Outcome<void> {
    const { transactions } = this.context.engine
    const call = this.call
    const earlier = call.txn && { age: call.txn.age, contested: call.txn.history.contested }
    const txn = (call.txn = transactions.begin(loneSettings(this.context), undefined, earlier))
    let outcome: Outcome<T>
    try {
      outcome = this.step(call)
    } catch (error) {
      outcome = new Procedure(this.after(error))
    }
    if (outcome instanceof Procedure) return new Procedure(atomically(transactions, txn, this.finish(outcome.steps)))
    this.result = outcome
    return transactions.commit(txn)
  }

  /** False if it should run again. It throws what the caller should get. */
  hasCommittedDespite(error: unknown): boolean {
    if (!isRetryable(error)) throw error
    const { txn } = this.call
    if (!txn?.commitEnd) return false
    checkFinal(txn)
    return true
  }

  /** Goes on from a first step that has thrown. An error that the engine did not mean leaves at once. */
  private after(thrown: unknown): Steps<T> {
    if (thrown instanceof Wait) return perform(() => this.step(this.call), thrown)
    if (!leavesEngineRunning(thrown)) throw thrown
    return perform(() => {
      throw thrown
    })
  }

  private *finish(steps: Steps<T>): Steps<void> {
    this.result = yield* steps
  }
}

export const attemptWrite = (write: { attempt(): Outcome<void> }): Outcome<void> => write.attempt()
