import { ClowderError } from '../../common/errors.js'
import { Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { Transactions } from './transactions.js'
import type { Txn } from './txn.js'

/** After any other error the regions are about to be cleared, or never used again, and must be left alone. */
export const leavesEngineRunning = (error: unknown): boolean =>
  error instanceof ClowderError && error.code !== 'DB_RESTARTED' && error.code !== 'DB_RUNRECOVERY'

/** Aborts the transaction if `work` fails. */
export function* orAbort<T>(transactions: Transactions, txn: Txn, work: Steps<T>): Steps<T> {
  try {
    return yield* work
  } catch (error) {
    if (leavesEngineRunning(error)) yield* transactions.abort(txn)
    throw error
  }
}

/** Commits the transaction if `work` succeeds, and aborts it if not. */
export function* atomically<T>(transactions: Transactions, txn: Txn, work: Steps<T>): Steps<T> {
  const result = yield* orAbort(transactions, txn, work)
  const commit = transactions.commit(txn)
  if (commit instanceof Procedure) yield* commit.steps
  return result
}
