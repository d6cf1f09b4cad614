import type { Locks } from '../../src/regions/lock/locks.js'
import type { Steps } from '../../src/runtime/memory/wait.js'
import type { Transactions } from '../../src/regions/txn/transactions.js'
import { TxnState } from '../../src/regions/txn/txn-layout.js'

// What the transaction actor does for threads that cannot do it themselves.

interface Parts {
  transactions: Transactions
  locks: Locks
}

/** A step: finishes the commits that are safe up to `safeLsn`, and whose callers have not come back to do it. */
export function finishStrandedCommits({ transactions, locks }: Parts, safeLsn: number): void {
  for (const slot of transactions.commits.within(safeLsn))
    transactions.finishCommit(slot, locks.table.lockers.idOf(slot))
}

/** Aborts the running transactions of a thread that has ended, and leaves its prepared ones to `recoverPrepared`. */
export function* rollBackThread({ transactions, locks }: Parts, threadSlot: number): Steps<void> {
  const { table } = transactions
  const { lockers } = locks.table
  table.lock()
  table.versions.setPin(threadSlot, 0)
  const slots = table.slots().filter((slot) => lockers.creatorOf(slot) === threadSlot)
  const running = slots.filter((slot) => table.stateOf(slot) === TxnState.Running)
  for (const slot of slots) if (table.stateOf(slot) === TxnState.Prepared) lockers.handOver(slot, 0)
  table.unlock()
  for (const slot of running) if (table.writerOf(slot) !== 0) yield* transactions.rollBack(table.writerOf(slot))
  // Children have higher ids than their parents, and go first.
  for (const slot of running.sort((a, b) => lockers.idOf(b) - lockers.idOf(a))) {
    transactions.finishOrphan(slot)
  }
}
