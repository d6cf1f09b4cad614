import { TxnState } from '../../regions/txn/txn-layout.js'
import { StepMode } from '../../runtime/memory/driver.js'
import { Procedure } from '../../runtime/memory/wait.js'
import type { Beginning } from '../backend.js'
import { ActiveTxn, checkEpoch } from './active-txn.js'
import type { EngineClient } from './engine-client.js'
import { RetryHistory } from './retry-history.js'

/** Begins the transactions of one environment handle. */
export class TransactionStarter {
  private readonly client: EngineClient
  private readonly beginStep = (beginning: Beginning): ActiveTxn => this.step(beginning, undefined, false)
  private readonly firstStep = (beginning: Beginning): ActiveTxn => this.step(beginning, undefined, true)

  constructor(client: EngineClient) {
    this.client = client
  }

  begin(beginning: Beginning): ActiveTxn {
    return this.client.engine.driver.call(this.beginStep, beginning, StepMode.Repeatable)
  }

  beginAttemptSync(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn {
    if (!failed) this.client.backOff()
    const step = failed ? this.stepAfter(failed) : this.firstStep
    return this.client.engine.driver.call(step, beginning, StepMode.Repeatable)
  }

  beginAttempt(beginning: Beginning, failed: ActiveTxn | undefined): ActiveTxn | Promise<ActiveTxn> {
    const { driver } = this.client.engine
    const begun = driver.attempt(failed ? this.stepAfter(failed) : this.firstStep, beginning, StepMode.Repeatable)
    return begun instanceof Procedure ? driver.run(begun).then(atWork) : atWork(begun)
  }

  /** A step: takes over the prepared transactions that no thread holds. */
  adoptPrepared(): ActiveTxn[] {
    const { client } = this
    const { locks, thread, transactions } = client.engine
    const { lockers } = locks.table
    const { table } = transactions
    table.lock()
    const slots = table
      .slots()
      .filter((slot) => table.stateOf(slot) === TxnState.Prepared && lockers.creatorOf(slot) === 0)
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

  private stepAfter(failed: ActiveTxn): (beginning: Beginning) => ActiveTxn {
    const history = (failed.retryHistory ?? new RetryHistory(this.client.engine)).add(failed.txn)
    return (beginning) => this.step(beginning, history, true)
  }

  private step(beginning: Beginning, history: RetryHistory | undefined, isRepeatable: boolean): ActiveTxn {
    const { client } = this
    const { thread, transactions } = client.engine
    const parent = beginning.parent as ActiveTxn | undefined
    client.scope.checkOpen()
    checkEpoch(parent?.txn, thread.epoch)
    const txn = transactions.begin(beginning.settings, parent?.txn, history?.earlier, isRepeatable)
    const active = new ActiveTxn(parent?.client ?? client, txn, parent, beginning.signal)
    active.retryHistory = history
    return active
  }
}

function atWork(active: ActiveTxn): ActiveTxn {
  active.isAtWork = true
  return active
}
