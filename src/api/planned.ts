import type { Call } from '../storage/records/call.js'
import type { BackendTransaction, Operation } from './backend.js'

/** An operation that was made for one call, with its checked arguments. */
export interface Planned<R> {
  readonly operation: Operation<R>
  readonly txn: BackendTransaction | undefined
  readonly call: Call
}

export const runPlanned = <R>({ operation, txn, call }: Planned<R>): Promise<R> => operation.run(txn, call)

export const runPlannedSync = <R>({ operation, txn, call }: Planned<R>): R => operation.runSync(txn, call)
