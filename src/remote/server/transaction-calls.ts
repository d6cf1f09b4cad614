import type { Beginning } from '../../api/backend.js'
import type { ActiveTxn } from '../../api/local/active-txn.js'
import { checkEpoch } from '../../api/local/txn-steps.js'
import { checkDepth } from '../../api/transaction.js'
import { checkTransactionOptions } from '../../common/options/options.js'
import { WayOut } from '../../regions/lock/way-out.js'
import { unknownOutcome } from '../../regions/txn/group.js'
import { MAX_XID_BYTES } from '../../regions/txn/txn-layout.js'
import type { TxnSettings } from '../../regions/txn/txn.js'
import { nowMs } from '../../runtime/clock.js'
import { malformed } from '../frames.js'
import { Begun } from '../protocol.js'
import type { ServedTxn } from './objects.js'
import type { Receipt } from './receipts.js'
import type { Calls, ServedSession } from './session.js'

/** `timeoutMs` is what is left of the time, since processes share no clock. */
function settingsOf(given: object | undefined, defaults: TxnSettings, parent: ServedTxn | undefined): TxnSettings {
  if (!given && !parent) return defaults
  const { isolation, durability, noWait, lockTimeoutMs, timeoutMs, name } = checkTransactionOptions(given)
  checkDepth(parent)
  return {
    isolation: isolation ?? defaults.isolation,
    durability: durability ?? defaults.durability,
    noWait: noWait ?? defaults.noWait,
    lockTimeoutMs: lockTimeoutMs ?? defaults.lockTimeoutMs,
    deadlineMs: timeoutMs === undefined ? Infinity : nowMs() + timeoutMs,
    name,
    wayOut: parent ? WayOut.Child : defaults.wayOut,
  }
}

/** It queues behind the transaction's other writes. If it fails, so does the commit. */
function addReceipt(session: ServedSession, active: ActiveTxn, receipt: Receipt): void {
  const { scope, txn } = active
  if (!active.canEnd || active.hasFailed || active.wasRestarted || txn.isPrepared || txn.isReplica) return
  const call = scope.takeCall()
  const store = (): void => {
    checkEpoch(txn, active.client.engine.thread.epoch)
    session.host.receipts.store(txn, receipt, 1)
  }
  try {
    const storing = active.start(store, call)
    if (storing instanceof Promise) storing.catch((error: unknown) => active.noteFailure(error, true))
    else scope.giveBack(call)
  } catch (error) {
    active.noteFailure(error, true)
  }
}

export const TRANSACTION_CALLS: Calls = {
  /** The answer is its id. */
  begin(session, request, number, handle, begun, parentNumber, failedNumber, hasSignal, given) {
    const { connection, failedAttempts } = session
    const start = (): ActiveTxn | Promise<ActiveTxn> => {
      const backend = session.backend(handle)
      const { defaults, txnDefaults } = backend.scope
      const settings = settingsOf(given, begun === Begun.Alone ? defaults : txnDefaults, parent)
      const failed = failedAttempts.get(failedNumber)
      failedAttempts.delete(failedNumber)
      parent?.active.checkOpen()
      const signal = hasSignal ? connection.signalFor(number) : undefined
      const beginning: Beginning = { settings, parent: parent?.active, signal, isRemote: true }
      if (begun === Begun.ByBegin) return backend.begin(beginning)
      // A client waits for its own children, and may be gone before they end.
      if (begun !== Begun.WhenAdmitted || parent) return backend.starter.beginAtOnce(beginning, failed)
      return backend.beginAttempt(beginning, failed)
    }
    const fail = (error: unknown): never => {
      connection.forgetSignal(number)
      // The client has gone on without an answer, so its next call must find the reason.
      if (request.id === 0) {
        session.define(number, () => {
          throw error
        })
      }
      throw error
    }
    session.checkRoom(number)
    const parent = parentNumber === 0 ? undefined : session.txn(request, parentNumber)
    const add = (active: ActiveTxn): number => session.addTxn(number, active, parent).active.id
    try {
      const active = start()
      return active instanceof Promise ? active.then(add, fail) : add(active)
    } catch (error) {
      return fail(error)
    }
  },

  lockAhead: (session, request, number) => session.activeFor(request, number)?.lockAhead(),

  async commit(session, request, number, lane, serial) {
    const txn = session.txn(request, number)
    const { active } = txn
    const receipt = session.receiptOf(lane, serial)
    if (request.blocks) active.checkIdle()
    if (receipt && !txn.parent) addReceipt(session, active, receipt)
    try {
      await active.commit()
    } finally {
      session.forgetIfEnded(txn)
    }
  },

  /** The answer is the transaction's flags. One that never began, or has ended with its handle, is aborted already. */
  async abort(session, request, number, willRunAgain) {
    let txn: ServedTxn
    try {
      txn = session.txn(request, number)
    } catch {
      session.release(number)
      return 0
    }
    if (request.blocks) txn.active.checkIdle()
    if (willRunAgain) txn.active.expectRetry()
    try {
      await txn.active.abort()
      return txn.flags
    } finally {
      session.forgetIfEnded(txn)
    }
  },

  async prepare(session, request, number) {
    const txn = session.txn(request, number)
    const xid = Buffer.from(request.part(0))
    if (txn.parent || xid.length > MAX_XID_BYTES) throw malformed('that transaction cannot be prepared')
    if (request.blocks) txn.active.checkIdle()
    await txn.active.prepare(xid)
    txn.children?.forEach((child) => session.forgetIfEnded(child))
  },

  discard(session, request, number) {
    const txn = session.txn(request, number)
    txn.active.discard()
    session.forgetIfEnded(txn)
  },

  /** They get the numbers from `first` on. With an id, only that one is taken, and only if its xid is the first part. */
  async recoverPrepared(session, request, handle, first, id) {
    const backend = session.backend(handle)
    const isWanted = (each: number, xid: Uint8Array): boolean => each === id && request.part(0).equals(xid)
    if (id !== undefined) request.part(0)
    // A client has no prepared transactions, which would look as if this one had ended.
    if (id !== undefined && !backend.client.engine.group.mayWrite) {
      throw unknownOutcome('the process that held the prepared transaction has ended, and this site is not master now')
    }
    session.checkRoom(first)
    const adopted = await backend.scope.track(backend.recoverPrepared(id === undefined ? undefined : isWanted))
    adopted.forEach((active, index) => session.addTxn(first + index, active, undefined))
    request.answer(
      adopted.map((active) => active.id),
      adopted.map((active) => active.xid),
    )
  },
}
