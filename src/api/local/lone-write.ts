import { Fifo } from '../../common/fifo.js'
import { Gate } from '../../runtime/memory/control-layout.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { nowMs } from '../../runtime/clock.js'
import type { Call } from '../../storage/records/call.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { leavesEngineRunning, orAbort } from '../../regions/txn/atomically.js'
import type { Txn, TxnSettings } from '../../regions/txn/txn.js'
import { isRetryable, type Finish } from '../backend.js'
import type { HandleScope } from '../handle-scope.js'
import { checkFinal, type Step } from './txn-steps.js'
import { RESOLVED } from '../promised.js'
import type { EngineClient } from './engine-client.js'
import { QueuedCommits } from './queued-commits.js'

/** Further async writes wait in a private queue, so that `Promise.all` of any number fits the shared tables. */
const MAX_WRITES_IN_FLIGHT = 512

const loneSettings = ({ defaults, txnTimeoutMs }: HandleScope): TxnSettings =>
  txnTimeoutMs === 0 ? defaults : { ...defaults, deadlineMs: nowMs() + txnTimeoutMs }

interface AwaitedCommit {
  procedure: Procedure<void>
  ended: Promise<void>
}

/** A write in a transaction of its own, which runs again after a deadlock or a restart but is never applied twice. */
class LoneWrite<T> {
  result = undefined as T
  private readonly client: EngineClient
  private readonly step: Step<T>
  private readonly call: Call
  /** The rest of an async write of several steps, which is awaited together with the thread's other commits. */
  private commit: AwaitedCommit | undefined = undefined

  constructor(client: EngineClient, step: Step<T>, call: Call) {
    this.client = client
    this.step = step
    this.call = call
  }

  /** A step that throws no `Wait`, since running it again would begin a second transaction. */
  attempt(): Outcome<void> {
    const { transactions } = this.client.engine
    const call = this.call
    // A restart keeps every record that was appended, so a commit that got that far has happened.
    if (call.txn?.commitEnd) return checkFinal(this.client, call.txn)
    const earlier = call.txn && { age: call.txn.age, contested: call.txn.history.contested }
    const txn = (call.txn = transactions.begin(loneSettings(this.client.scope), undefined, earlier, true))
    let outcome: Outcome<T>
    try {
      outcome = this.step(call)
    } catch (error) {
      outcome = new Procedure(this.after(error))
    }
    if (outcome instanceof Procedure) return new Procedure(this.finish(txn, outcome.steps))
    this.result = outcome
    return transactions.commit(txn)
  }

  /** Goes on from a first step that has thrown. An unexpected error is thrown on, with no abort. */
  private after(thrown: unknown): Steps<T> {
    if (thrown instanceof Wait) return perform(() => this.step(this.call), thrown)
    if (!leavesEngineRunning(thrown)) throw thrown
    return perform(() => {
      throw thrown
    })
  }

  takeCommit(): AwaitedCommit | undefined {
    const { commit } = this
    this.commit = undefined
    return commit
  }

  private *finish(txn: Txn, steps: Steps<T>): Steps<void> {
    const { thread, transactions } = this.client.engine
    this.result = yield* orAbort(transactions, txn, steps)
    const commit = transactions.commit(txn)
    if (!(commit instanceof Procedure)) return
    commit.epoch = thread.epoch
    commit.firstStep = () => this.attempt()
    if (thread.parks || !QueuedCommits.takes(commit)) return yield* commit.steps
    // It joins them in this step, since a blocking call may wait for its locks before any promise job has run.
    this.commit = { procedure: commit, ended: this.client.await(commit) }
  }
}

const attemptWrite = (write: { attempt(): Outcome<void> }): Outcome<void> => write.attempt()

/** Runs the writes that one environment handle makes outside any transaction. */
export class LoneWrites {
  private readonly client: EngineClient
  private inFlight = 0
  private readonly waiting = new Fifo<() => void>()

  constructor(client: EngineClient) {
    this.client = client
  }

  runSync<T>(step: Step<T>, call: Call): T {
    this.client.awaitTurn(this.client.scope.defaults.durability)
    for (const write = new LoneWrite(this.client, step, call); ;) {
      try {
        this.client.engine.driver.call(attemptWrite, write, StepMode.Repeatable)
        return write.result
      } catch (error) {
        if (!isRetryable(error)) throw error
      }
    }
  }

  async run<T, R>(step: Step<T>, finish: Finish<T, R>, call: Call, signal: AbortSignal | undefined): Promise<R> {
    const { client } = this
    const { driver, thread } = client.engine
    const write = new LoneWrite(client, step, call)
    client.scope.beginCall()
    if (this.inFlight++ >= MAX_WRITES_IN_FLIGHT) await new Promise<void>((go) => this.waiting.push(go))
    try {
      for (;;) {
        let outcome: Outcome<void> = undefined
        try {
          outcome = driver.attempt(attemptWrite, write, StepMode.Repeatable)
          if (outcome instanceof Procedure) await client.await(outcome, signal && client.interruptOf(signal), signal)
          const commit = write.takeCommit()
          outcome = commit?.procedure
          if (commit) await commit.ended
          break
        } catch (error) {
          // A stack overflow may have dropped the rest of the write, and would keep the clean-up below from running.
          if (outcome && !outcome.hasFailed) thread.gate[0] = Gate.Broken
          await RESOLVED
          if (!isRetryable(error)) throw error
        }
      }
    } finally {
      this.inFlight--
      this.waiting.shift()?.()
      client.scope.endCall()
    }
    const result = finish(write.result, call)
    client.scope.giveBack(call)
    const turn = driver.turnIfDue(4)
    if (turn) await turn
    return result
  }
}
