import type { Call } from '../storage/records/call.js'
import { ClowderError, codeOf, invalid } from '../common/errors.js'
import { Serial } from '../common/serial.js'
import { Gate } from '../runtime/memory/control-layout.js'
import type { Interrupt } from '../runtime/memory/driver.js'
import { restarted } from '../runtime/memory/thread.js'
import { Procedure, type Outcome } from '../runtime/memory/wait.js'
import { unknownOutcome } from '../regions/txn/group.js'
import type { Txn } from '../regions/txn/txn.js'
import type { Closable, Context } from './context.js'

export type Step<T> = (call: Call) => Outcome<T>

const RETRYABLE = new Set<string | undefined>(['DB_LOCK_DEADLOCK', 'DB_SNAPSHOT_CONFLICT', 'DB_RESTARTED'])

/** Whether running the whole transaction again may succeed. */
export const isRetryable = (error: unknown): boolean => RETRYABLE.has(codeOf(error))

/** Inside the gate: a transaction of an earlier epoch is gone from the regions. */
export function checkEpoch(txn: Txn | undefined, epoch: number): void {
  if (txn && txn.epoch !== epoch) throw restarted()
}

/** For a commit that a restart cut off after its record was in the log. Other sites may never get that record. */
export function checkFinal(txn: Txn): void {
  if (txn.awaitsGroup) throw unknownOutcome('this site restarted, or stopped being master, during the commit')
}

type Phase = 'open' | 'prepared' | 'committing' | 'aborting' | 'committed' | 'aborted' | 'discarded'

/** The caller's side of a transaction: it keeps its operations in call order, and ends it exactly once. */
export class ActiveTxn implements Closable, Interrupt {
  readonly context: Context
  readonly txn: Txn
  readonly parent: ActiveTxn | undefined
  readonly signal: AbortSignal | undefined
  phase: Phase = 'open'
  xid: Uint8Array | undefined = undefined
  place = 0
  /** Whether `transaction` runs async work in it. Its parent must not commit half of that. */
  isAtWork = false
  /** Of the root: why the whole transaction should run again, whatever its work made of that error. */
  retryCause: unknown = undefined
  private children: Set<ActiveTxn> | undefined = undefined
  /** Why it can no longer commit. */
  private doom: { error: unknown } | undefined = undefined
  /** Made when an async operation first has to wait. */
  private queue: Serial | undefined
  /** Who waits for it to end. */
  private watchers: Array<() => void> | undefined = undefined

  constructor(context: Context, txn: Txn, parent: ActiveTxn | undefined, signal: AbortSignal | undefined) {
    this.context = context
    this.txn = txn
    this.parent = parent
    this.signal = signal && parent?.signal ? AbortSignal.any([signal, parent.signal]) : (signal ?? parent?.signal)
    context.register(this)
    if (!parent) return
    ;(parent.children ??= new Set()).add(this)
    const earlier = parent.isBusy && parent.queue!.drained()
    if (earlier) void (this.queue = new Serial()).run(() => earlier)
  }

  get aborted(): boolean {
    return this.phase === 'aborting' || this.signal?.aborted === true || this.parent?.aborted === true
  }

  get reason(): unknown {
    return this.signal?.aborted
      ? (this.signal.reason as unknown)
      : invalid(`transaction ${this.txn.id} has been aborted`)
  }

  get isResolved(): boolean {
    return this.phase !== 'open' && this.phase !== 'prepared'
  }

  /** Whether it is for its own caller to end it. One whose parent is ending is ended with that. */
  get canEnd(): boolean {
    return this.phase === 'open' && (!this.parent || this.parent.canEnd)
  }

  checkOpen(): void {
    // A prepare that the group did not answer in time leaves it open to be ended, and for nothing else.
    if (this.phase !== 'open' || this.txn.isPrepared) throw this.unusable()
    if (this.parent) this.parent.checkOpen()
  }

  /** Before each read or write. */
  checkUsable(): void {
    this.checkOpen()
    if (this.children?.size)
      throw invalid(`transaction ${this.txn.id} has an unresolved child. Commit or abort that first.`)
    this.signal?.throwIfAborted()
  }

  runSync<T>(step: Step<T>, call: Call): T {
    if (this.queue) this.checkIdle()
    const { changeCount } = this.txn
    try {
      return this.context.engine.driver.call(step, call)
    } catch (error) {
      this.noteFailure(error, this.txn.changeCount !== changeCount)
      throw error
    }
  }

  /** The result itself if the operation could finish at once. */
  start<T>(step: Step<T>, call: Call): T | Promise<T> {
    if (this.isBusy)
      return this.queue!.run(async () => (this.aborted ? Promise.reject(this.reason) : this.attempt(step, call)))
    const outcome = this.attempt(step, call)
    return outcome instanceof Promise ? (this.queue ??= new Serial()).run(() => outcome) : outcome
  }

  /** An operation that fails half done, or fails after commit was called, leaves only abort. */
  noteFailure(error: unknown, isHalfDone: boolean): void {
    this.noteRetryCause(error)
    if (isRetryable(error) || isHalfDone || this.isEnding) this.doom ??= { error }
  }

  noteRetryCause(error: unknown): void {
    if (isRetryable(error)) this.root.retryCause ??= error
  }

  /** Whether it can no longer commit. Whoever ends it then hears why, so an operation's failure needs no other audience. */
  get hasFailed(): boolean {
    return this.doom !== undefined || this.aborted || this.phase === 'aborted'
  }

  commitSync(): void {
    this.checkEndable()
    if (this.queue || this.children) this.checkFinished()
    const doom = this.findDoom()
    if (doom) {
      this.abortSync()
      throw doom.error
    }
    try {
      this.context.engine.driver.callAnew(commitStep, this)
    } catch (error) {
      return this.commitFailed(error)
    }
    this.end('committed')
  }

  async commit(): Promise<void> {
    this.checkEndable()
    if (this.children && this.childAtWork()) return this.afterChildren().then(() => this.commit())
    const { context } = this
    this.phase = 'committing'
    if (this.queue || this.children) await context.track(this.awaitOperations())
    const doom = this.findDoom()
    if (doom) {
      await context.track(this.rollBack())
      throw doom.error
    }
    try {
      const { driver } = context.engine
      if (this.txn.isPrepared) {
        await context.track(driver.runAnew(() => commitStep(this)))
      } else {
        const outcome = driver.attempt(commitStep, this, Gate.Writing, false)
        if (outcome instanceof Procedure) await context.track(context.await(outcome))
      }
    } catch (error) {
      return this.commitFailed(error)
    }
    this.end('committed')
    return context.engine.driver.turnIfDue()
  }

  abortSync(): void {
    this.checkEndable()
    this.checkIdle()
    try {
      this.context.engine.driver.callAnew(abortStep, this)
    } catch (error) {
      if (codeOf(error) !== 'DB_RESTARTED') throw error
    } finally {
      this.end('aborted')
    }
  }

  /** Operations that wait for a lock give up, and those behind them do not start. */
  abort(): Promise<void> {
    this.checkEndable()
    return this.context.track(this.rollBack())
  }

  /** For a blocking caller that may have left async operations behind, which must end first. */
  abortWhenPossible(): void {
    try {
      this.abortSync()
    } catch (error) {
      if (codeOf(error) !== 'DB_SELF_DEADLOCK') throw error
      this.abort().catch(() => undefined)
    }
  }

  prepareSync(xid: Uint8Array): void {
    this.checkFinished()
    this.context.engine.driver.callAnew(this.preparation(xid), undefined)
    this.prepared(xid)
  }

  async prepare(xid: Uint8Array): Promise<void> {
    if (this.childAtWork()) await this.afterChildren()
    this.checkOpen()
    this.phase = 'committing'
    try {
      await this.context.track(this.awaitOperations())
      await this.context.track(this.context.engine.driver.runAnew(this.preparation(xid)))
      this.prepared(xid)
    } catch (error) {
      this.phase = 'open'
      throw error
    }
  }

  /** Leaves it prepared, for `recoverPrepared` to find. */
  discard(): void {
    if (this.phase !== 'prepared')
      throw invalid(`only a prepared transaction can be discarded; ${this.txn.id} is ${this.phase}`)
    const { driver, locks } = this.context.engine
    this.end('discarded')
    driver.call((txn) => locks.table.lockers.handOver(surviving(this.context, txn).slot, 0), this.txn)
  }

  async abandon(): Promise<void> {
    if (this.phase === 'prepared') this.discard()
    else if (this.phase === 'open' && !this.parent) await this.abort()
  }

  private get root(): ActiveTxn {
    return this.parent ? this.parent.root : this
  }

  get isBusy(): boolean {
    return this.queue !== undefined && !this.queue.isIdle
  }

  private get isEnding(): boolean {
    return this.phase === 'committing' || (this.parent !== undefined && this.parent.isEnding)
  }

  private attempt<T>(step: Step<T>, call: Call): T | Promise<T> {
    const { context, txn } = this
    const { changeCount } = txn
    let outcome
    try {
      outcome = context.engine.driver.attempt(step, call, Gate.Writing, false)
    } catch (error) {
      this.noteFailure(error, txn.changeCount !== changeCount)
      throw error
    }
    if (!(outcome instanceof Procedure)) return outcome
    return context.await(outcome, this, this.signal).catch((error: unknown) => {
      this.noteFailure(error, txn.changeCount !== changeCount)
      throw error
    })
  }

  private async rollBack(): Promise<void> {
    const { context } = this
    this.phase = 'aborting'
    try {
      context.engine.driver.sleeper.pollSoon()
      if (this.queue || this.children) await this.awaitOperations()
      await context.engine.driver.runAnew(() => abortStep(this))
    } catch (error) {
      if (codeOf(error) !== 'DB_RESTARTED') throw error
    } finally {
      this.end('aborted')
    }
  }

  private preparation(xid: Uint8Array): () => Outcome<void> {
    const { thread, transactions } = this.context.engine
    const doom = this.findDoom()
    if (doom) throw doom.error
    return () => {
      // A restart has cut off the wait for its record to be durable, and has made it so.
      if (this.txn.isPrepared) return undefined
      checkEpoch(this.txn, thread.epoch)
      return new Procedure(transactions.prepare(this.txn, xid))
    }
  }

  private prepared(xid: Uint8Array): void {
    for (const child of this.children ?? []) child.end('committed')
    this.phase = 'prepared'
    this.xid = xid
  }

  /** A restart keeps every record that was appended, so a commit that got that far has happened. */
  private commitFailed(error: unknown): void {
    const hasCommitted = codeOf(error) === 'DB_RESTARTED' && this.txn.commitEnd !== 0
    this.end(hasCommitted ? 'committed' : 'aborted')
    if (hasCommitted) return checkFinal(this.txn)
    this.noteRetryCause(error)
    throw error
  }

  private findDoom(): { error: unknown } | undefined {
    if (this.phase === 'prepared' || this.txn.isPrepared) return undefined
    if (this.signal?.aborted) return { error: this.signal.reason }
    let doom = this.doom
    if (this.children) for (const child of this.children) doom ??= child.findDoom()
    return doom
  }

  /** Waits for the pending operations of it and its children, and for the children that are ending by themselves. */
  private async awaitOperations(): Promise<void> {
    while (this.isBusy) await this.queue!.drained()
    for (const child of this.children ?? []) {
      await child.awaitOperations()
      if (child.phase === 'committing' || child.phase === 'aborting') await child.ended()
    }
  }

  private ended(): Promise<void> {
    return new Promise((resolve) => (this.watchers ??= []).push(resolve))
  }

  private childAtWork(): ActiveTxn | undefined {
    for (const child of this.children ?? []) {
      const found = child.isAtWork ? child : child.childAtWork()
      if (found) return found
    }
    return undefined
  }

  private async afterChildren(): Promise<void> {
    for (let child; (child = this.childAtWork());) await child.ended()
  }

  private checkFinished(): void {
    this.checkIdle()
    const child = this.childAtWork()
    if (child) throw child.stillRunning()
  }

  private checkIdle(): void {
    if (this.isBusy || this.phase === 'committing' || this.phase === 'aborting') throw this.stillRunning()
    if (this.children) for (const child of this.children) child.checkIdle()
  }

  private stillRunning(): ClowderError {
    return new ClowderError(
      'DB_SELF_DEADLOCK',
      `transaction ${this.txn.id} has async operations under way, which a blocking call would keep from ending. Await them first.`,
    )
  }

  private checkEndable(): void {
    if (this.isResolved) throw this.unusable()
    if (this.parent) this.parent.checkOpen()
  }

  private unusable(): ClowderError {
    this.context.checkOpen()
    const phase = this.phase === 'open' ? 'prepared' : this.phase
    const state =
      phase === 'committing' ? 'is being committed' : phase === 'aborting' ? 'is being aborted' : `has been ${phase}`
    return invalid(
      `transaction ${this.txn.id} ${state}, and ${phase === 'prepared' ? 'can only commit or abort' : 'cannot be used any more'}`,
    )
  }

  private end(phase: Phase): void {
    const { context, txn } = this
    if (this.children) for (const child of this.children) child.end(phase)
    this.phase = phase
    if (this.parent) this.parent.children!.delete(this)
    context.unregister(this)
    if (this.watchers) for (const resolve of this.watchers) resolve()
    // A restart ends a transaction without the engine's own steps, but its snapshot's pin outlives that.
    if (txn.isOpen) context.engine.transactions.releaseSnapshot(txn)
  }
}

/** Inside the gate: only a prepared transaction outlives a restart, and only if its end had not reached the log. */
function surviving({ engine }: Context, txn: Txn): Txn {
  if (txn.epoch === engine.thread.epoch || (txn.isPrepared && engine.transactions.readopt(txn))) return txn
  throw restarted()
}

function commitStep({ context, txn }: ActiveTxn): Outcome<void> {
  return context.engine.transactions.commit(surviving(context, txn))
}

function abortStep({ context, txn }: ActiveTxn): Outcome<void> {
  return new Procedure(context.engine.transactions.abort(surviving(context, txn)))
}
