// What a transaction's handle does inside the gate, and how it finds out what a restart has left of the transaction.
import { unknownOutcome } from '../../regions/txn/group.js'
import type { Txn } from '../../regions/txn/txn.js'
import { restarted } from '../../runtime/memory/thread.js'
import { Procedure, type Outcome } from '../../runtime/memory/wait.js'
import type { Call } from '../../storage/records/call.js'
import type { EngineClient } from './engine-client.js'
import type { RetryHistory } from './retry-history.js'

interface Subject {
  readonly client: EngineClient
  readonly txn: Txn
  readonly retryHistory: RetryHistory | undefined
}

export type Step<T> = (call: Call) => Outcome<T>

/** Inside the gate: a transaction of an earlier epoch is gone from the regions. */
export function checkEpoch(txn: Txn | undefined, epoch: number): void {
  if (txn && txn.epoch !== epoch) throw restarted()
}

/** For a commit that a restart cut off after its record was in the log. Other sites may never get that record. */
export function checkFinal({ engine }: EngineClient, txn: Txn): void {
  if (txn.awaitsGroup && !engine.group.hasKept(txn.commitEnd, txn.epoch))
    throw unknownOutcome('this site restarted, or stopped being master, during the commit')
}

/** Inside the gate: only a prepared transaction outlives a restart, and only if its end had not reached the log. */
export function surviving({ engine }: EngineClient, txn: Txn): Txn {
  if (txn.epoch === engine.thread.epoch || (txn.isPrepared && engine.transactions.readopt(txn))) return txn
  throw restarted()
}

export function lockAheadStep({ client, txn, retryHistory }: Subject): void {
  checkEpoch(txn, client.engine.thread.epoch)
  retryHistory!.lockAhead(txn)
}

export function commitStep({ client, txn }: Subject): Outcome<void> {
  return client.engine.transactions.commit(surviving(client, txn))
}

export function abortStep({ client, txn }: Subject): Outcome<void> {
  // A stack overflow may have struck after its commit, before this handle heard of that.
  if (txn.isOpen) return new Procedure(client.engine.transactions.abort(surviving(client, txn)))
  if (txn.epoch !== client.engine.thread.epoch) throw restarted()
}

export function prepareStep({ client: { engine }, txn }: Subject, xid: Uint8Array): Outcome<void> {
  // A restart has cut off the wait for its record to be durable, and has made it so, but only on this site.
  if (txn.isPrepared) {
    if (txn.sharedPrepareEnd === 0 || engine.group.hasKept(txn.sharedPrepareEnd, txn.epoch)) return undefined
    throw unknownOutcome('this site restarted, or stopped being master, during the prepare')
  }
  checkEpoch(txn, engine.thread.epoch)
  return new Procedure(engine.transactions.prepare(txn, xid))
}
