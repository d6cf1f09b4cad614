import type { Call } from '../../storage/records/call.js'
import { type ClowderError, codeOf, invalid } from '../../common/errors.js'
import { Serial } from '../../common/serial.js'
import { StepMode, type Interrupt } from '../../runtime/memory/driver.js'
import { Procedure, repeatable, type Outcome } from '../../runtime/memory/wait.js'
import type { Trace } from '../../observe/recorder/trace.js'
import type { TransactionRun } from '../../observe/recorder/transaction-run.js'
import { Role } from '../../regions/txn/group-layout.js'
import type { Txn, TxnSettings } from '../../regions/txn/txn.js'
import { isRetryable, STRANDED, type AfterCommit, type BackendTransaction, type Phase } from '../backend.js'
import type { HandleScope } from '../handle-scope.js'
import { hasOpenChild, stillRunning, unusable } from '../transaction-errors.js'
import type { Closable, EngineClient } from './engine-client.js'
import type { RetryHistory } from './retry-history.js'
import { abortStep, checkFinal, commitStep, lockAheadStep, prepareStep, surviving, type Step } from './txn-steps.js'

/**
 * The caller's side of a transaction: it keeps its operations in call order, and ends it exactly once. If ending it
 * fails with no code, the stack has overflowed, perhaps before the engine heard of the end, and only a restart frees
 * its locks.
 */
export class ActiveTxn implements BackendTransaction, Closable, Interrupt {
  readonly client: EngineClient
  readonly scope: HandleScope
  readonly txn: Txn
  readonly parent: ActiveTxn | undefined
  readonly signal: AbortSignal | undefined
  phase: Phase = 'open'
  xid: Uint8Array | undefined = undefined
  place = 0
  /** Whether `transaction` runs async work in it. Its parent must not commit half of that. */
  isAtWork = false
  isStranded = false
  readonly alarm: Int32Array
  retryCause: unknown = undefined
  callbacks: AfterCommit[] | undefined = undefined
  /** Of a retry. */
  retryHistory: RetryHistory | undefined = undefined
  /** Of its tree, under a profile. */
  trace: Trace | undefined = undefined
  /** Of a root that is counted. */
  run: TransactionRun | undefined = undefined
  private isAdmitted = false
  private children: Set<ActiveTxn> | undefined = undefined
  /** Why it can no longer commit. */
  private doom: { error: unknown } | undefined = undefined
  /** Made when an async operation first has to wait. */
  private queue: Serial | undefined
  /** The last async operation that had to wait. */
  private operation: Procedure<unknown> | undefined = undefined
  /** Who waits for it to end. */
  private watchers: Array<() => void> | undefined = undefined

  constructor(client: EngineClient, txn: Txn, parent: ActiveTxn | undefined, signal: AbortSignal | undefined) {
    this.client = client
    this.scope = client.scope
    this.txn = txn
    this.alarm = client.engine.thread.gate
    this.parent = parent
    this.signal = signal && parent?.signal ? AbortSignal.any([signal, parent.signal]) : (signal ?? parent?.signal)
    client.register(this)
    if (!parent) return
    ;(parent.children ??= new Set()).add(this)
    const earlier = parent.isBusy && parent.queue!.drained()
    if (earlier) void (this.queue = new Serial()).run(() => earlier)
  }

  get id(): number {
    return this.txn.id
  }

  get settings(): TxnSettings {
    return this.txn.settings
  }

  get wasRestarted(): boolean {
    return this.txn.epoch !== this.client.engine.thread.epoch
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

  get canEnd(): boolean {
    return this.phase === 'open' && (!this.parent || this.parent.canEnd)
  }

  /** For `transaction`, before it calls the function. */
  setToWork(): void {
    this.isAtWork = true
    this.isAdmitted = !this.parent
    if (this.isAdmitted) this.client.admission.enter()
  }

  countIn(run: TransactionRun): void {
    this.run = run
    this.trace = run.attempt(this.txn)
  }

  checkOpen(): void {
    // A prepare that the group did not answer in time leaves it open to be ended, and for nothing else.
    if (this.phase !== 'open' || this.txn.isPrepared) throw this.unusable()
    if (this.parent) this.parent.checkOpen()
  }

  checkUsable(): void {
    this.checkOpen()
    if (this.children?.size) throw hasOpenChild(this.txn.id)
    this.signal?.throwIfAborted()
  }

  lockAhead(): void | Promise<void> {
    if (this.retryHistory?.hasLocks) return this.start(() => lockAheadStep(this), this.scope.takeCall())
  }

  lockAheadSync(): void {
    if (this.retryHistory?.hasLocks) this.runSync(() => lockAheadStep(this), this.scope.takeCall())
  }

  runSync<T>(step: Step<T>, call: Call): T {
    if (this.queue) this.checkIdle()
    const { changeCount } = this.txn
    try {
      return this.client.engine.driver.call(step, call)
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

  /** After an operation has failed half done, or after commit was called, the transaction can only abort. */
  noteFailure(error: unknown, isHalfDone: boolean): void {
    this.noteRetryCause(error)
    if (isRetryable(error) || isHalfDone || this.isEnding) this.doom ??= { error }
  }

  noteRetryCause(error: unknown): void {
    const { root } = this
    if (isRetryable(error)) root.retryCause ??= error
    root.run?.noteFailure(error, root.txn)
  }

  /** Whether it can no longer commit. Whoever ends it then gets the error, so nobody else has to handle it. */
  get hasFailed(): boolean {
    return this.doom !== undefined || this.aborted || this.phase === 'aborted'
  }

  expectRetry(): void {
    this.txn.willRunAgain = true
  }

  commitSync(): void {
    this.checkEndable()
    if (this.queue || this.children) this.checkFinished()
    this.run?.beginEnding()
    const doom = this.findDoom()
    if (doom) {
      this.abortSync()
      throw doom.error
    }
    try {
      this.client.engine.driver.call(commitStep, this, StepMode.Repeatable)
    } catch (error) {
      if (this.txn.isOpen && (error as ClowderError).code === undefined) this.alarm[0] = STRANDED
      return this.commitFailed(error)
    }
    this.end('committed')
  }

  async commit(): Promise<void> {
    this.checkEndable()
    if (this.children && this.childAtWork()) return this.afterChildren().then(() => this.commit())
    const { client } = this
    this.phase = 'committing'
    this.run?.beginEnding()
    if (this.queue || this.children) await client.scope.track(this.awaitOperations())
    const doom = this.findDoom()
    if (doom) {
      await client.scope.track(this.rollBack())
      throw doom.error
    }
    client.scope.beginCall()
    try {
      const mode = this.txn.isPrepared ? StepMode.Repeatable : StepMode.Once
      const outcome = client.engine.driver.attempt(commitStep, this, mode)
      this.stopContending()
      if (outcome instanceof Procedure) await client.await(outcome)
    } catch (error) {
      if (this.txn.isOpen && (error as ClowderError).code === undefined) this.alarm[0] = STRANDED
      return this.commitFailed(error)
    } finally {
      client.scope.endCall()
    }
    this.end('committed')
    return client.engine.driver.turnIfDue()
  }

  abortSync(): void {
    this.checkEndable()
    this.checkIdle()
    this.run?.beginEnding()
    try {
      this.client.engine.driver.call(abortStep, this, StepMode.Repeatable)
    } catch (error) {
      if (this.txn.isOpen && (error as ClowderError).code === undefined) this.alarm[0] = STRANDED
      this.abortFailed(error)
    } finally {
      this.end('aborted')
    }
  }

  /** Operations that wait for a lock give up, and those behind them do not start. */
  abort(): Promise<void> {
    this.checkEndable()
    return this.scope.track(this.rollBack())
  }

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
    this.client.engine.driver.call(this.preparation(xid), undefined, StepMode.Repeatable)
    this.prepared(xid)
  }

  async prepare(xid: Uint8Array): Promise<void> {
    if (this.childAtWork()) await this.afterChildren()
    this.checkOpen()
    this.phase = 'committing'
    try {
      await this.scope.track(this.awaitOperations())
      await this.scope.track(this.client.engine.driver.run(repeatable(this.preparation(xid))))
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
    const { driver, locks } = this.client.engine
    this.end('discarded')
    driver.call((txn) => locks.table.lockers.handOver(surviving(this.client, txn).slot, 0), this.txn)
  }

  /** After a restart. */
  endIfStranded(): void {
    if (this.isStranded) this.end('aborted')
  }

  async abandon(): Promise<void> {
    if (this.phase === 'prepared') this.discard()
    else if (this.phase === 'open' && !this.parent) await this.abort()
  }

  get root(): ActiveTxn {
    return this.parent ? this.parent.root : this
  }

  get isBusy(): boolean {
    return this.queue !== undefined && !this.queue.isIdle
  }

  private get isEnding(): boolean {
    return this.phase === 'committing' || (this.parent !== undefined && this.parent.isEnding)
  }

  private attempt<T>(step: Step<T>, call: Call): T | Promise<T> {
    const { client, txn } = this
    const { changeCount } = txn
    let outcome
    try {
      outcome = client.engine.driver.attempt(step, call, StepMode.Once)
    } catch (error) {
      this.noteFailure(error, txn.changeCount !== changeCount)
      throw error
    }
    if (!(outcome instanceof Procedure)) return outcome
    this.operation = outcome
    return client.await(outcome, this, this.signal).catch((error: unknown) => {
      this.noteFailure(error, txn.changeCount !== changeCount)
      throw error
    })
  }

  private async rollBack(): Promise<void> {
    const { client } = this
    this.phase = 'aborting'
    try {
      this.run?.beginEnding()
      this.wakeOperations()
      if (this.queue || this.children) await this.awaitOperations()
      const undone = client.engine.driver.run(repeatable(() => abortStep(this)))
      if (!this.txn.isOpen) this.stopContending()
      await undone
    } catch (error) {
      if (this.txn.isOpen && (error as ClowderError).code === undefined) this.alarm[0] = STRANDED
      this.abortFailed(error)
    } finally {
      this.end('aborted')
    }
  }

  /** It asks for no more locks, and others may pass those that it still has. */
  private stopContending(): void {
    if (!this.isAdmitted) return
    this.isAdmitted = false
    this.client.admission.leave(this.retryCause !== undefined)
  }

  private wakeOperations(): void {
    if (this.isBusy) this.client.engine.driver.sleeper.nudge(this.operation?.awaited)
    if (this.children) for (const child of this.children) child.wakeOperations()
  }

  /**
   * A restart has aborted it already. In a group, that may also have dropped commits which it had passed and read, so
   * its caller must not go on with what it saw.
   */
  private abortFailed(error: unknown): void {
    const mayHaveReadLostCommits = this.txn.isRepeatable && !this.parent && this.client.engine.group.role !== Role.None
    if (codeOf(error) !== 'DB_RESTARTED' || mayHaveReadLostCommits) throw error
  }

  private preparation(xid: Uint8Array): () => Outcome<void> {
    const doom = this.findDoom()
    if (doom) throw doom.error
    return () => prepareStep(this, xid)
  }

  private prepared(xid: Uint8Array): void {
    for (const child of this.children ?? []) child.end('committed')
    this.phase = 'prepared'
    this.xid = xid
    this.stopContending()
  }

  /** A restart keeps every record that was appended, so a commit that got that far has happened. */
  private commitFailed(error: unknown): void {
    const hasCommitted = codeOf(error) === 'DB_RESTARTED' && this.txn.commitEnd !== 0
    this.end(hasCommitted ? 'committed' : 'aborted')
    if (hasCommitted) return checkFinal(this.client, this.txn)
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
    if (child) throw stillRunning(child.id)
  }

  checkIdle(): void {
    if (this.isBusy || this.phase === 'committing' || this.phase === 'aborting') throw stillRunning(this.id)
    if (this.children) for (const child of this.children) child.checkIdle()
  }

  private checkEndable(): void {
    if (this.isResolved) throw this.unusable()
    if (this.parent) this.parent.checkOpen()
  }

  private unusable(): ClowderError {
    return unusable(this.scope, this.txn.id, this.phase === 'open' ? 'prepared' : this.phase)
  }

  private end(phase: Phase): void {
    const { client, txn } = this
    if (this.children) for (const child of this.children) child.end(phase)
    this.isStranded = false
    this.phase = phase
    if (this.parent) this.parent.children!.delete(this)
    client.unregister(this)
    this.stopContending()
    if (this.watchers) for (const resolve of this.watchers) resolve()
    // A restart ends a transaction without the engine's own steps, but its snapshot's pin outlives that.
    if (txn.isOpen) client.engine.transactions.releaseSnapshot(txn)
    this.run?.endAttempt(phase === 'committed', txn)
  }
}
