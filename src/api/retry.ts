import { nextTurn, nowMs, sleep } from '../runtime/clock.js'
import { descriptorOf } from '../storage/records/descriptor.js'
import { Bytes } from '../common/bytes.js'
import { ClowderError, codeOf, invalid } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import { checkRetryOptions } from '../common/options/options.js'
import { CATALOG_FILE } from '../engine/catalog.js'
import { Mode } from '../regions/lock/lock-layout.js'
import { Gate } from '../runtime/memory/control-layout.js'
import { nap } from '../runtime/memory/region.js'
import { Procedure } from '../runtime/memory/wait.js'
import type { ConflictedKey } from '../regions/txn/txn.js'
import type { RetryOptions, Transaction, TransactionOptions } from './types/index.js'
import { checkEpoch, isRetryable, type ActiveTxn, type Step } from './active-txn.js'
import type { Context } from './context.js'
import { beginStep, planBeginning, TransactionHandle, type Beginning } from './transaction.js'

type Options = (TransactionOptions & RetryOptions) | undefined

/** The first retries come at once: they queue for the keys that they lost, and so wait just as long as they must. */
const IMMEDIATE_RETRIES = 3
const MAX_BACK_OFF_MS = 32
/** Transactions that scan a range and then write in it all deadlock again unless, from this retry on, they take turns. */
const FIRST_RETRY_IN_TURN = 2

const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as { then?: unknown } | null | undefined)?.then === 'function'

/** Decides whether a failed transaction runs again, and what the next attempt keeps so that it cannot starve. */
class Retries {
  private readonly beginning: Beginning
  private readonly limit: number
  private readonly conflicts: ConflictedKey[] = []
  private turn: Bytes | undefined = undefined
  private count = 0

  constructor(beginning: Beginning, options: Options) {
    this.beginning = beginning
    this.limit = beginning.parent ? 0 : (options?.retries ?? Infinity)
  }

  /** Returns how long to wait before the next attempt, or throws what the caller should get. */
  after(active: ActiveTxn, error: unknown): number {
    const { context, settings, signal } = this.beginning
    const { txn } = active
    const cause = active.retryCause ?? (isRetryable(error) ? error : undefined)
    // A restart that this attempt did not live through has ended something older, which no retry brings back.
    const isForGood = codeOf(cause) === 'DB_RESTARTED' && txn.epoch === context.engine.thread.epoch
    if (!cause || isForGood || active.phase !== 'aborted' || this.count++ >= this.limit) throw error
    signal?.throwIfAborted()
    context.checkOpen()
    const leftMs = settings.deadlineMs - nowMs()
    if (leftMs <= 0) {
      throw new ClowderError('DB_LOCK_TIMEOUT', `transaction ${txn.id} timed out after ${this.count} attempts`, {
        cause,
      })
    }
    this.beginning.earlier = { age: txn.age, contested: txn.history.contested }
    if (txn.conflict) this.conflicts.push(txn.conflict)
    if (this.count >= FIRST_RETRY_IN_TURN && txn.history.crowdedFile !== 0) {
      const database = descriptorOf(context.engine.pool.files, txn.history.crowdedFile)?.name
      this.turn = Bytes.from(Buffer.from(`the turn to retry in ${database}`))
    }
    if (this.count <= IMMEDIATE_RETRIES) return 0
    return Math.min(leftMs, Math.random() * Math.min(MAX_BACK_OFF_MS, 2 ** (this.count - IMMEDIATE_RETRIES) / 8))
  }

  /** A step that waits for its turn, locks the keys which earlier snapshots were too old for, and then takes the snapshot. */
  headStart({ context, txn }: ActiveTxn): Step<void> | undefined {
    const turn = this.turn
    const conflicts = txn.visibility.snapshot ? this.conflicts : []
    if (!turn && conflicts.length === 0) return undefined
    const { locks, thread, transactions } = context.engine
    return () => {
      checkEpoch(txn, thread.epoch)
      if (turn) locks.records.lock(txn, CATALOG_FILE, turn, turn.length, Mode.Write)
      for (const { fileId, key } of conflicts) locks.records.lock(txn, fileId, key, key.length, Mode.Write)
      if (txn.visibility.snapshot) transactions.renewSnapshot(txn)
    }
  }
}

function plan(context: Context, work: unknown, options: Options): Beginning {
  if (typeof work !== 'function') throw invalid(`a transaction's work must be a function, not ${describeValue(work)}`)
  return planBeginning(context, options === undefined ? undefined : checkRetryOptions(options))
}

/** Work that has ended its transaction itself, or prepared it, is left to that. */
const needsCommit = (active: ActiveTxn): boolean => {
  if (active.phase === 'committed' || active.phase === 'prepared') return false
  if (active.retryCause) throw active.retryCause as Error
  if (active.phase === 'open') return true
  active.context.checkOpen()
  active.parent?.checkOpen()
  return false
}

export function runTransactionSync<T>(context: Context, work: (txn: Transaction) => T, options: Options): T {
  const beginning = plan(context, work, options)
  context.backOff()
  for (let retries: Retries | undefined; ;) {
    const active = context.engine.driver.callAnew(beginStep, beginning)
    try {
      const headStart = retries?.headStart(active)
      if (headStart) active.runSync(headStart, context.takeCall())
      const result = work(new TransactionHandle(active))
      if (isThenable(result)) {
        // Its later operations fail on the aborted transaction, and the caller hears why from this error.
        result.then(undefined, () => undefined)
        throw invalid('the work of transactionSync returned a promise. Use transaction for async work.')
      }
      if (needsCommit(active)) active.commitSync()
      return result
    } catch (error) {
      if (active.canEnd) active.abortWhenPossible()
      const backOffMs = (retries ??= new Retries(beginning, options)).after(active, error)
      if (backOffMs > 0) nap(backOffMs)
    }
  }
}

export async function runTransaction<T>(
  context: Context,
  work: (txn: Transaction) => T | Promise<T>,
  options: Options,
): Promise<T> {
  const beginning = plan(context, work, options)
  for (let retries: Retries | undefined; ;) {
    const begun = context.engine.driver.attempt(beginStep, beginning, Gate.Writing, false)
    const active = begun instanceof Procedure ? await context.engine.driver.runAnew(() => beginStep(beginning)) : begun
    active.isAtWork = true
    try {
      const headStart = retries?.headStart(active)
      if (headStart) await active.start(headStart, context.takeCall())
      const result = await work(new TransactionHandle(active))
      if (needsCommit(active)) await active.commit()
      return result
    } catch (error) {
      if (active.canEnd) await active.abort()
      const backOffMs = (retries ??= new Retries(beginning, options)).after(active, error)
      await (backOffMs < 1 ? nextTurn() : sleep(backOffMs))
    }
  }
}
