import { ClowderError, invalid } from '../common/errors.js'
import { checkRetryOptions } from '../common/options/options.js'
import { describeValue } from '../common/printable.js'
import { nextTurn, nowMs, sleep } from '../runtime/clock.js'
import { Naps } from '../runtime/memory/pacing.js'
import { nap } from '../runtime/memory/region.js'
import { isRestart, mayRunAgainAfter } from '../runtime/memory/restarts.js'
import { runCallbacks, runCallbacksSync } from './after-commit.js'
import { runWithin } from './ambient.js'
import { isRetryable, STRANDED, type Backend, type BackendTransaction, type Beginning } from './backend.js'
import type { HandleScope } from './handle-scope.js'
import { isThenable, RESOLVED } from './promised.js'
import { planBeginning, TransactionHandle } from './transaction.js'
import type { RetryOptions, Transaction, TransactionOptions } from './types/index.js'

type Options = (TransactionOptions & RetryOptions) | undefined

/** The first retries come at once: they queue for the keys that they lost, and so wait just as long as they must. */
const IMMEDIATE_RETRIES = 3

/** Decides whether a failed transaction runs again, and when. */
class Retries {
  /** The last attempt. */
  failed: BackendTransaction | undefined = undefined
  private readonly scope: HandleScope
  private readonly beginning: Beginning
  private readonly limit: number
  private count = 0

  constructor(scope: HandleScope, beginning: Beginning, options: Options) {
    this.scope = scope
    this.beginning = beginning
    this.limit = beginning.parent ? 0 : (options?.retries ?? Infinity)
  }

  /**
   * Before the abort. If it gives up after this, it is for a signal, a timeout or a close, whose errors tell nothing.
   */
  before(txn: BackendTransaction): void {
    const hasLost = txn.retryCause !== undefined && !isRestart(txn.retryCause)
    if (hasLost && this.count < this.limit) txn.expectRetry()
  }

  /** Returns how long to wait before the next attempt, or throws what the caller should get. */
  after(txn: BackendTransaction, error: unknown): number {
    const { settings, signal } = this.beginning
    const cause = txn.retryCause ?? (isRetryable(error) ? error : undefined)
    if (!cause || !mayRunAgainAfter(cause, txn) || txn.phase !== 'aborted' || this.count++ >= this.limit) throw error
    signal?.throwIfAborted()
    this.scope.checkOpen()
    const leftMs = settings.deadlineMs - nowMs()
    if (leftMs <= 0) {
      throw new ClowderError('DB_LOCK_TIMEOUT', `transaction ${txn.id} timed out after ${this.count} attempts`, {
        cause,
      })
    }
    this.failed = txn
    if (this.count <= IMMEDIATE_RETRIES) return 0
    return Math.min(
      leftMs,
      Math.random() * Math.min(Naps.LongestBeforeRetryMs, 2 ** (this.count - IMMEDIATE_RETRIES) / 8),
    )
  }
}

function plan(scope: HandleScope, work: unknown, options: Options): Beginning {
  if (typeof work !== 'function') throw invalid(`a transaction's work must be a function, not ${describeValue(work)}`)
  const checked = options === undefined ? undefined : checkRetryOptions(options)
  return planBeginning(scope, checked, scope.isAmbient && checked?.parent === undefined, work as Beginning['work'])
}

function callWork<R>(scope: HandleScope, work: (txn: Transaction) => R, txn: BackendTransaction): R {
  const handle = new TransactionHandle(txn)
  return scope.isAmbient ? runWithin(txn, work, handle) : work(handle)
}

/** False if the function has ended or prepared its transaction itself. */
const needsCommit = (txn: BackendTransaction): boolean => {
  if (txn.phase === 'committed' || txn.phase === 'prepared') return false
  if (txn.retryCause) throw txn.retryCause as Error
  if (txn.phase === 'open') return true
  txn.scope.checkOpen()
  txn.parent?.checkOpen()
  return false
}

export function runTransactionSync<T>(backend: Backend, work: (txn: Transaction) => T, options: Options): T {
  const beginning = plan(backend.scope, work, options)
  for (let retries: Retries | undefined; ;) {
    const txn = backend.beginAttemptSync(beginning, retries?.failed)
    try {
      if (retries) txn.lockAheadSync()
      const result = callWork(backend.scope, work, txn)
      if (isThenable(result)) {
        // Its later operations fail on the aborted transaction, and the caller hears why from this error.
        result.then(undefined, () => undefined)
        throw invalid('the work of transactionSync returned a promise. Use transaction for async work.')
      }
      if (needsCommit(txn)) txn.commitSync()
      if (txn.callbacks && txn.phase === 'committed') runCallbacksSync(txn)
      return result
    } catch (thrown) {
      let error = thrown
      try {
        ;(retries ??= new Retries(backend.scope, beginning, options)).before(txn)
        if (txn.canEnd) txn.abortWhenPossible()
      } catch (abortError) {
        txn.isStranded = txn.phase === 'open' && (abortError as ClowderError).code === undefined
        if (txn.isStranded) txn.alarm[0] = STRANDED
        error = abortError
      }
      const backOffMs = (retries ??= new Retries(backend.scope, beginning, options)).after(txn, error)
      if (backOffMs > 0) nap(backOffMs)
    }
  }
}

export async function runTransaction<T>(
  backend: Backend,
  work: (txn: Transaction) => T | Promise<T>,
  options: Options,
): Promise<T> {
  const beginning = plan(backend.scope, work, options)
  for (let retries: Retries | undefined; ;) {
    const begun = backend.beginAttempt(beginning, retries?.failed)
    const txn = begun instanceof Promise ? await begun : begun
    try {
      const locking = retries && txn.lockAhead()
      if (locking) await locking
      const result = await callWork(backend.scope, work, txn)
      if (needsCommit(txn)) await txn.commit()
      if (txn.callbacks && txn.phase === 'committed') await runCallbacks(txn)
      return result
    } catch (thrown) {
      let error = thrown
      // The function may have thrown before its first await, because the stack is full.
      await RESOLVED
      ;(retries ??= new Retries(backend.scope, beginning, options)).before(txn)
      try {
        if (txn.canEnd) await txn.abort()
      } catch (abortError) {
        error = abortError
      }
      const backOffMs = retries.after(txn, error)
      await (backOffMs < 1 ? nextTurn() : sleep(backOffMs))
    }
  }
}
