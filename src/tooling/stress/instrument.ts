import type { Environment, Isolation, Transaction, TransactionOptions } from '../../api/types/index.js'
import type { Jitter } from './jitter.js'

type Method = (...args: unknown[]) => unknown

/** The object, with some members replaced. Its own methods still run on itself, where their private fields are. */
function overriding<T extends object>(target: T, overrides: Partial<Record<keyof T, unknown>>): T {
  return new Proxy(target, {
    get(_, name) {
      if (Object.hasOwn(overrides, name)) return overrides[name as keyof T]
      const member: unknown = Reflect.get(target, name)
      return typeof member === 'function' ? (member as Method).bind(target) : member
    },
  })
}

/**
 * Delays the result of each call on a database, cursor, range or lock manager, never the call: so arguments are still
 * read at once and calls keep their order, while the lock just taken is held for longer.
 */
export function jittered<T extends object>(target: T, jitter: Jitter): T {
  const afterCall = (name: string | symbol, result: unknown): unknown => {
    if (name === 'cursor' || name === 'range' || name === 'rangeSync') return jittered(result as object, jitter)
    if (name === Symbol.iterator || name === Symbol.asyncIterator) return jittered(result as object, jitter)
    if (result instanceof Promise) return result.then((value: unknown) => jitter.delay().then(() => value))
    if (name === 'next' || String(name).endsWith('Sync')) jitter.block()
    return result
  }
  return new Proxy(target, {
    get(_, name) {
      const member: unknown = Reflect.get(target, name)
      if (typeof member !== 'function') return member
      return (...args: unknown[]) => afterCall(name, (member as Method).apply(target, args))
    },
  })
}

/** The environment as a step sees it, so that the run's settings reach code that knows nothing of them. */
export function instrument(env: Environment, isolation: Isolation, jitter: Jitter | undefined): Environment {
  const withIsolation = (options?: TransactionOptions): TransactionOptions =>
    options?.parent || options?.isolation ? options : { ...options, isolation }
  type Work = (txn: Transaction) => unknown
  const plain = {
    begin: (options?: TransactionOptions) => env.begin(withIsolation(options)),
    transaction: (work: Work, options?: TransactionOptions) => env.transaction(work, withIsolation(options)),
    transactionSync: (work: Work, options?: TransactionOptions) => env.transactionSync(work, withIsolation(options)),
  }
  if (!jitter) return isolation === 'serializable' ? env : overriding(env, plain)
  return overriding(env, {
    begin: plain.begin,
    transaction: (work: Work, options?: TransactionOptions) =>
      plain.transaction(async (txn) => {
        const result = await work(txn)
        await jitter.delay()
        return result
      }, options),
    transactionSync: (work: Work, options?: TransactionOptions) =>
      plain.transactionSync((txn) => {
        const result = work(txn)
        jitter.block()
        return result
      }, options),
    openDatabase: async (...args: Parameters<Environment['openDatabase']>) =>
      jittered(await env.openDatabase(...args), jitter),
    locks: jittered(env.locks, jitter),
  })
}
