import type { AsyncLocalStorage } from 'node:async_hooks'
import { invalid } from '../common/errors.js'
import type { BackendTransaction } from './backend.js'
import type { HandleScope } from './handle-scope.js'

/**
 * The transactions whose functions the running code is part of, innermost first. They may be of several environments.
 */
interface Enclosing {
  readonly txn: BackendTransaction
  readonly outer: Enclosing | undefined
}

/** Made by the first ambient transaction. On Node 20 every promise of the thread is slower from then on. */
let storage: AsyncLocalStorage<Enclosing | undefined> | undefined

/** Calls `work` so that it, and whatever it awaits or schedules, finds `txn` around it. */
export function runWithin<A, R>(txn: BackendTransaction, work: (argument: A) => R, argument: A): R {
  storage ??= new (process.getBuiltinModule('node:async_hooks').AsyncLocalStorage)()
  return storage.run({ txn, outer: storage.getStore() }, work, argument)
}

export const runOutside = <R>(work: () => R): R => (storage ? storage.run(undefined, work) : work())

/**
 * The innermost transaction of the handle's environment around the caller. `option` is how this call could leave it.
 */
export function enclosingTransaction(scope: HandleScope, option: 'txn' | 'parent'): BackendTransaction | undefined {
  let enclosing = storage?.getStore()
  while (enclosing && enclosing.txn.scope.environment !== scope.environment) enclosing = enclosing.outer
  if (!enclosing || enclosing.txn.phase === 'open') return enclosing?.txn
  throw invalid(
    `this call was started by the function of transaction ${enclosing.txn.id}, which is already ${enclosing.txn.phase}. ` +
      `Await the call inside that function, or use afterCommit, or pass { ${option}: null } to run it by itself.`,
  )
}
