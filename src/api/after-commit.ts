import { describeValue } from '../common/printable.js'
import { runOutside } from './ambient.js'
import type { AfterCommit, BackendTransaction } from './backend.js'

export function addCallback(txn: BackendTransaction, callback: () => unknown): void {
  let root = txn
  while (root.parent) root = root.parent
  ;(root.callbacks ??= []).push({ txn, callback })
}

/** Runs the callbacks of a transaction tree that has committed, each when the one before it has finished. */
export async function runCallbacks(root: BackendTransaction): Promise<void> {
  for (const entry of takeDue(root)) await attempt(entry)
}

/** The same for a blocking caller, which cannot wait for those that are async. */
export function runCallbacksSync(root: BackendTransaction): void {
  for (const entry of takeDue(root)) void attempt(entry)
}

/** A child's commit counts only if each of its ancestors has committed too. */
const hasCommitted = ({ phase, parent }: BackendTransaction): boolean =>
  phase === 'committed' && (!parent || hasCommitted(parent))

function takeDue(root: BackendTransaction): AfterCommit[] {
  const { callbacks = [] } = root
  root.callbacks = undefined
  return callbacks.filter(({ txn }) => hasCommitted(txn))
}

/** A failure is only a warning. Thrown, it would look like a failed commit, and the caller might repeat the work. */
async function attempt({ txn, callback }: AfterCommit): Promise<void> {
  try {
    await runOutside(callback)
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : describeValue(cause)
    const warning = new Error(`transaction ${txn.id} has committed, but an afterCommit callback failed: ${reason}`, {
      cause,
    })
    process.emitWarning(Object.assign(warning, { name: 'ClowderWarning' }))
  }
}
