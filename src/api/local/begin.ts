import { MAX_TIMEOUT_MS } from '../../common/options/limits.js'
import { Runs } from '../../observe/recorder/trace.js'
import type { TransactionRun } from '../../observe/recorder/transaction-run.js'
import { TxnState } from '../../regions/txn/txn-layout.js'
import { clearTimeout, nowMs, setTimeout } from '../../runtime/clock.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure } from '../../runtime/memory/wait.js'
import type { Beginning } from '../backend.js'
import { ActiveTxn } from './active-txn.js'
import { checkEpoch } from './txn-steps.js'
import type { EngineClient } from './engine-client.js'
import { RetryHistory } from './retry-history.js'

/** The call that begins it. */
const enum Caller {
  Begin,
  Transaction,
  TransactionSync,
}

/** One that is counted by name or for a profile has its run, which all its attempts share. */
interface Counted extends Beginning {
  run?: TransactionRun
}

type BeginStep = (beginning: Counted) => ActiveTxn

/** Begins the transactions of one environment handle. */
export class TransactionStarter {
  private readonly client: EngineClient
  private readonly beginStep = this.stepFor(Caller.Begin, undefined)
  private readonly blockingStep = this.stepFor(Caller.TransactionSync, undefined)
  private readonly asyncStep = this.stepFor(Caller.Transaction, undefined)

  constructor(client: EngineClient) {
    this.client = client
  }

  begin(beginning: Beginning): ActiveTxn {
    this.count(beginning, undefined, false)
    return this.client.engine.driver.call(this.beginStep, beginning, StepMode.Repeatable)
  }

  beginAttemptSync(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn {
    this.count(beginning, failed, true)
    this.client.awaitTurn(beginning.settings.durability)
    return this.beginBlocking(beginning, failed)
  }

  /** An attempt that waits neither for its thread's turn nor to be admitted. */
  beginAtOnce(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn {
    this.count(beginning, failed, false)
    return this.beginBlocking(beginning, failed)
  }

  private beginBlocking(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn {
    const step = failed ? this.stepAfter(Caller.TransactionSync, failed) : this.blockingStep
    return this.client.engine.driver.call(step, beginning, StepMode.Repeatable)
  }

  /** A child is part of work that has been admitted already. */
  beginAttempt(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn | Promise<ActiveTxn> {
    this.count(beginning, failed, false)
    const step = failed ? this.stepAfter(Caller.Transaction, failed) : this.asyncStep
    if (beginning.parent || this.client.admission.isOpen()) return this.start(step, beginning)
    this.client.scope.checkOpen()
    return this.startWhenAdmitted(step, beginning, failed !== undefined)
  }

  /** A step: takes over the prepared transactions that no thread holds. */
  adoptPrepared(isWanted?: (id: number, xid: Uint8Array) => boolean): ActiveTxn[] {
    const { client } = this
    const { locks, thread, transactions } = client.engine
    const { lockers } = locks.table
    const { table } = transactions
    table.lock()
    const slots = table
      .slots()
      .filter((slot) => table.stateOf(slot) === TxnState.Prepared && lockers.creatorOf(slot) === 0)
      .filter((slot) => isWanted?.(lockers.idOf(slot), table.xidOf(slot)) ?? true)
    for (const slot of slots) lockers.handOver(slot, thread.slot)
    table.unlock()
    const adopted = slots.map((slot) => {
      const active = new ActiveTxn(client, transactions.adopt(slot, client.scope.defaults), undefined, undefined)
      active.txn.isPrepared = true
      active.phase = 'prepared'
      active.xid = table.xidOf(slot)
      return active
    })
    return adopted.sort((a, b) => a.id - b.id)
  }

  private count(beginning: Counted, failed: ActiveTxn | undefined, blocks: boolean): void {
    const { engine } = this.client
    const { name } = beginning.settings
    if ((name === undefined && !engine.thread.isProfiled) || beginning.parent) return
    const runs = beginning.isRemote ? Runs.Elsewhere : blocks ? Runs.Blocking : Runs.Async
    beginning.run = failed?.run ?? engine.recorder.tracer.startRun(name, beginning.work, runs)
  }

  private start(step: BeginStep, beginning: Beginning): ActiveTxn | Promise<ActiveTxn> {
    const { driver } = this.client.engine
    const begun = driver.attempt(step, beginning, StepMode.Repeatable)
    if (!(begun instanceof Procedure)) return begun
    // While the engine restarts it still counts, or every waiting transaction would be let in.
    this.client.admission.enter()
    return driver.run(begun).finally(() => this.client.admission.leave(false))
  }

  /** One whose `timeoutMs` has passed waits no longer, and goes on as it would have had it started at once. */
  private startWhenAdmitted(step: BeginStep, beginning: Beginning, isRetry: boolean): Promise<ActiveTxn> {
    const { client } = this
    const { signal, settings } = beginning
    return new Promise((resolve, reject) => {
      const start = (): void => {
        applicant.hasLeft = true
        stopListening?.()
        clearTimeout(timer)
        try {
          signal?.throwIfAborted()
          client.scope.checkOpen()
          resolve(this.start(step, beginning))
        } catch (error) {
          reject(error)
        }
      }
      const applicant = { hasLeft: false, start }
      const stopListening = signal && client.onAbort(signal, start)
      const leftMs = settings.deadlineMs === Infinity ? Infinity : Math.max(0, settings.deadlineMs - nowMs())
      const timer = leftMs < MAX_TIMEOUT_MS ? setTimeout(start, leftMs) : undefined
      client.admission.queue(applicant, isRetry)
    })
  }

  private stepAfter(caller: Caller, failed: ActiveTxn): BeginStep {
    const history = failed.retryHistory ?? new RetryHistory(this.client.engine)
    return this.stepFor(caller, history.add(failed.txn, failed.retryCause))
  }

  private stepFor(caller: Caller, history: RetryHistory | undefined): BeginStep {
    return (beginning) => {
      const { client } = this
      const { thread, transactions } = client.engine
      const parent = beginning.parent as ActiveTxn | undefined
      client.scope.checkOpen()
      checkEpoch(parent?.txn, thread.epoch)
      const txn = transactions.begin(beginning.settings, parent?.txn, history?.earlier, caller !== Caller.Begin)
      const active = new ActiveTxn(parent?.client ?? client, txn, parent, beginning.signal)
      active.retryHistory = history
      if (parent) active.trace = parent.trace
      else if (beginning.run) active.countIn(beginning.run)
      if (parent) txn.awaitsTurn = parent.root.retryHistory?.childrenTakeTurns === true
      if (caller === Caller.Transaction) active.setToWork()
      return active
    }
  }
}
