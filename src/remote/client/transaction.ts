import {
  isRetryable,
  type AfterCommit,
  type BackendTransaction,
  type Beginning,
  type Phase,
} from '../../api/backend.js'
import type { HandleScope } from '../../api/handle-scope.js'
import { hasOpenChild, stillRunning, unusable } from '../../api/transaction-errors.js'
import { codeOf, invalid } from '../../common/errors.js'
import type { TxnSettings } from '../../regions/txn/txn.js'
import { nowMs, wallClockMs } from '../../runtime/clock.js'
import { TxnFlag, type Begun } from '../protocol.js'
import { CallWindow } from './call-window.js'
import type { OpenTxn, SessionClient } from './client.js'
import { NO_RECEIPT } from './lanes.js'
import { isLoss, mayHaveLostReceipt, query, unanswered, type Exchange, type Query } from './session.js'

const MAX_CALLS_SENT = 256

/**
 * The client's side of a transaction that runs on the server. The server keeps its calls in order and knows whether it
 * can commit. This side knows its phase, so that a misuse fails at once, and finds out what a lost connection has done.
 */
export class RemoteTxn implements BackendTransaction, OpenTxn {
  /** 0 until the server has answered. */
  id = 0
  number: number
  generation: number
  readonly client: SessionClient
  readonly scope: HandleScope
  readonly settings: TxnSettings
  readonly parent: RemoteTxn | undefined
  readonly root: RemoteTxn
  readonly signal: AbortSignal | undefined
  readonly alarm: Int32Array
  phase: Phase = 'open'
  xid: Uint8Array | undefined = undefined
  retryCause: unknown = undefined
  callbacks: AfterCommit[] | undefined = undefined
  isStranded = false
  /** Whether `transaction` runs async work in it. Its parent must not commit half of that. */
  isAtWork = false
  /** Whether its caller runs it again if need be. It may then have read commits that were not final. */
  isRepeatable = false
  /** Of a write with no transaction, which `close` lets finish. */
  outlastsClose = false
  /** Of a root: raised by every write and undo, so that a scan can tell when what it read ahead is stale. */
  revision = 0
  readonly calls = new CallWindow(MAX_CALLS_SENT)
  private children: Set<RemoteTxn> | undefined = undefined
  private readonly isSampled: boolean
  private flags = 0
  private lastEnding: Promise<void> | undefined = undefined
  private willRunAgain = false
  private watchers: Array<() => void> = []

  constructor(client: SessionClient, { settings, parent: given, signal }: Beginning) {
    const parent = given as RemoteTxn | undefined
    this.client = parent?.client ?? client
    this.scope = this.client.scope
    this.number = client.session.takeNumbers()
    this.generation = client.session.generation
    this.settings = settings
    this.parent = parent
    this.root = parent?.root ?? this
    this.signal = signal && parent?.signal ? AbortSignal.any([signal, parent.signal]) : (signal ?? parent?.signal)
    this.alarm = client.alarm
    this.isSampled = parent?.isSampled ?? client.session.callSites.samplesNext
    client.endStranded()
    this.client.open.add(this)
    if (parent) (parent.children ??= new Set()).add(this)
    if (parent?.calls.hasUnsent) void this.calls.run(() => parent.calls.idle(), 0, true)
  }

  get canEnd(): boolean {
    return this.phase === 'open' && (!this.parent || this.parent.canEnd)
  }

  get wasRestarted(): boolean {
    return this.isLost || (this.flags & TxnFlag.WasRestarted) !== 0
  }

  get isBusy(): boolean {
    return !this.calls.isIdle
  }

  /** The request that begins it. A root's is sent again if the connection is lost. */
  beginning(begun: Begun, failed: RemoteTxn | undefined): Query {
    const { isolation, durability, noWait, lockTimeoutMs, deadlineMs, name } = this.settings
    const timeoutMs = deadlineMs === Infinity ? undefined : Math.max(0, deadlineMs - nowMs())
    const settings =
      this.settings === this.scope.txnDefaults && isolation === this.client.isolation
        ? undefined
        : { isolation, durability, noWait, lockTimeoutMs, timeoutMs, name }
    const { number, parent, signal } = this
    const [above, before] = [parent?.number ?? 0, failed?.number ?? 0]
    const begin = query('begin', number, this.client.handle, begun, above, before, signal !== undefined, settings)
    begin.until(signal, this.scope).signalNumber = number
    begin.isSampled = this.isSampled
    begin.onFailure = (error, flags) => parent?.noteFailure(error, flags)
    return parent ? begin.on(parent.generation) : begin
  }

  *begin(begun: Begun, failed: RemoteTxn | undefined): Exchange<this> {
    try {
      const { result, generation } = yield this.beginning(begun, failed)
      this.id = result as number
      this.generation = generation
      return this
    } catch (error) {
      this.end('aborted')
      throw error
    }
  }

  /** Makes a request one of this transaction's. */
  own(query: Query, writes = false): Query {
    if (writes) this.root.revision++
    if (this.signal && !query.signal) query.until(this.signal).signalNumber = this.number
    query.onFailure = this.noteFailure
    query.isSampled = this.isSampled
    return query.on(this.generation)
  }

  /** An exchange that `isExclusive` sends a request after an answer, so later calls wait for it. */
  run<T>(exchange: Exchange<T>, bytes = 0, isExclusive = false): Promise<T> {
    const start = (): Promise<T> => {
      this.checkNotAborted()
      return this.client.session.run(exchange)
    }
    const finished: Promise<T> = this.calls.run(start, bytes, isExclusive).catch((error: unknown) => {
      this.excuse(finished)
      throw error
    })
    return finished
  }

  /** Its function need not await a write. One that loses a deadlock must lead to a retry, not an unhandled rejection. */
  excuse(failingCall: Promise<unknown>): void {
    if (this.hasFailed) failingCall.catch(() => undefined)
  }

  runSync<T>(exchange: Exchange<T>): T {
    if (this.calls.hasUnsent) throw stillRunning(this.id)
    return this.client.session.runSync(exchange)
  }

  lendTurn<T>(work: () => T): T {
    return this.calls.lendTurn(work)
  }

  checkOpen(): void {
    if (this.phase !== 'open') throw unusable(this.scope, this.id, this.phase)
    this.parent?.checkOpen()
  }

  checkUsable(): void {
    this.checkOpen()
    if (this.children?.size) throw hasOpenChild(this.id)
    this.signal?.throwIfAborted()
  }

  checkNotAborted(): void {
    this.signal?.throwIfAborted()
    if (this.isAborted) throw invalid(`transaction ${this.id} has been aborted`)
  }

  async lockAhead(): Promise<void> {
    await this.client.session.ask(this.own(query('lockAhead', this.number)))
  }

  lockAheadSync(): void {
    this.client.session.askSync(this.own(query('lockAhead', this.number)))
  }

  expectRetry(): void {
    this.willRunAgain = true
  }

  noteRetryCause(error: unknown): void {
    if (isRetryable(error)) this.root.retryCause ??= error
  }

  async commit(): Promise<void> {
    this.checkEndable()
    if (this.childAtWork()) return this.afterChildren().then(() => this.commit())
    const wasPrepared = this.phase === 'prepared'
    this.phase = 'committing'
    await (this.lastEnding = this.endAfterCalls(this.committing(wasPrepared)))
  }

  commitSync(): void {
    this.checkEndable()
    this.checkFinished()
    this.client.session.runSync(this.committing(this.phase === 'prepared'))
  }

  /** Calls that wait for a lock give up, and those behind them do not start. */
  abort(): Promise<void> {
    this.checkEndable()
    const aborting = this.aborting(this.phase === 'prepared')
    this.phase = 'aborting'
    return this.scope.track(this.client.session.run(aborting))
  }

  abortSync(): void {
    this.checkEndable()
    this.checkAllSent()
    this.client.session.runSync(this.aborting(this.phase === 'prepared'))
  }

  abortWhenPossible(): void {
    try {
      this.abortSync()
    } catch (error) {
      if (codeOf(error) !== 'DB_SELF_DEADLOCK') throw error
      this.abort().catch(() => undefined)
    }
  }

  async prepare(xid: Uint8Array): Promise<void> {
    await this.afterChildren()
    this.checkOpen()
    this.phase = 'committing'
    try {
      await (this.lastEnding = this.endAfterCalls(this.preparing(xid)))
    } catch (error) {
      this.phase = 'open'
      throw error
    }
  }

  prepareSync(xid: Uint8Array): void {
    this.checkFinished()
    this.client.session.runSync(this.preparing(xid))
  }

  /** Leaves it prepared, for `recoverPrepared` to find. A lost connection has done that already. */
  discard(): void {
    if (this.phase !== 'prepared')
      throw invalid(`only a prepared transaction can be discarded; ${this.id} is ${this.phase}`)
    this.end('discarded')
    try {
      this.client.session.askSync(query('discard', this.number).on(this.generation))
    } catch (error) {
      if (!isLoss(error)) throw error
    }
  }

  async abandon(): Promise<void> {
    if (this.phase === 'prepared') this.discard()
    else if (this.phase === 'open' && !this.parent && !this.outlastsClose && this.hasBegun) await this.abort()
  }

  async finishEnding(): Promise<void> {
    await this.lastEnding
  }

  abortIfStranded(): void {
    if (this.isStranded && this.canEnd) this.abort().catch(() => undefined)
  }

  /** For a caller that has sent all its calls. */
  *committing(isPrepared = false): Exchange<void> {
    if (this.signal?.aborted && !isPrepared) {
      yield* this.aborting(false)
      throw this.signal.reason
    }
    try {
      yield* isPrepared ? this.endPrepared(query('commit', 0, ...NO_RECEIPT)) : this.commitOnce()
    } catch (error) {
      // The server has refused to start on it, since calls are waiting there.
      if (codeOf(error) === 'DB_SELF_DEADLOCK' && this.phase === 'open' && this.isStillOpen) throw error
      this.end('aborted')
      this.noteRetryCause(error)
      throw error
    }
    this.end('committed')
  }

  *aborting(isPrepared = false): Exchange<void> {
    const abort = query('abort', this.number, this.willRunAgain)
    this.root.revision++
    try {
      if (isPrepared) yield* this.endPrepared(abort)
      else this.flags |= (yield this.ending(abort)).result as number
    } catch (error) {
      if (codeOf(error) === 'DB_SELF_DEADLOCK' && this.phase === 'open' && this.isStillOpen) throw error
      this.end('aborted')
      // Its function may have read commits that were lost with the server, so its caller must not go on with that.
      if (isLoss(error) && !isPrepared && !(this.isRepeatable && !this.parent)) return
      throw error
    }
    this.end('aborted')
  }

  private get isLost(): boolean {
    return this.generation !== this.client.session.generation
  }

  private get isStillOpen(): boolean {
    return (this.flags & TxnFlag.HasEnded) === 0
  }

  private get hasBegun(): boolean {
    return this.id !== 0 || !this.isAtWork
  }

  private get isAborted(): boolean {
    return this.phase === 'aborting' || this.phase === 'aborted' || this.parent?.isAborted === true
  }

  get hasFailed(): boolean {
    return (this.flags & TxnFlag.HasFailed) !== 0 || this.isAborted || this.isLost || this.signal?.aborted === true
  }

  private readonly noteFailure = (error: unknown, flags = 0): void => {
    this.flags |= flags
    this.noteRetryCause(error)
  }

  private ending(query: Query): Query {
    query.onFailure = (_, flags = 0) => (this.flags |= flags)
    return query.on(this.generation)
  }

  /** If the answer is lost, the receipt that the commit has written says whether it happened. */
  private *commitOnce(): Exchange<void> {
    const { lanes } = this.client
    const receipt = this.parent || this.revision === 0 || this.isLost ? NO_RECEIPT : lanes.take()
    const sentAtMs = wallClockMs()
    try {
      yield this.ending(query('commit', this.number, ...receipt).until(this.signal))
    } catch (error) {
      if (!isLoss(error) || receipt === NO_RECEIPT) throw error
      const asking = query('receipt', ...receipt)
      asking.writtenAtMs = sentAtMs
      if (mayHaveLostReceipt(asking)) throw unanswered(asking)
      if (!(yield asking).result) throw error
    } finally {
      lanes.giveBack(receipt)
    }
  }

  private *preparing(xid: Uint8Array): Exchange<void> {
    const wasLost = this.isLost
    try {
      yield this.own(query('prepare', this.number).with([xid]))
    } catch (error) {
      if (!isLoss(error) || wasLost || !(yield* this.readopt(xid))) throw error
      this.retryCause = undefined
    }
    this.children?.forEach((child) => child.end('committed'))
    this.phase = 'prepared'
    this.xid = xid
  }

  /** It outlives its server. If the next one has no such transaction, the end that was sent has reached the log. */
  private *endPrepared({ method, args }: Query): Exchange<void> {
    for (let wasSent = false; ; wasSent = true) {
      if (this.isLost && !(yield* this.readopt(this.xid!))) {
        if (wasSent) return
        throw this.client.session.loss()
      }
      try {
        const end = query(method as 'commit', this.number, ...(args.slice(1) as [number, number]))
        return void (yield this.ending(end))
      } catch (error) {
        if (!isLoss(error)) throw error
      }
    }
  }

  private *readopt(xid: Uint8Array): Exchange<boolean> {
    const number = this.client.session.takeNumbers()
    const { result, generation } = yield query('recoverPrepared', this.client.handle, number, this.id).with([xid])
    if ((result as number[]).length === 0) return false
    this.number = number
    this.generation = generation
    return true
  }

  /** The server waits for the calls that it has. Those that are still held here must reach it first. */
  private async endAfterCalls(exchange: Exchange<void>): Promise<void> {
    this.scope.beginCall()
    try {
      for (let busy; (busy = this.withUnsentCalls());) await busy.calls.idle()
      await this.client.session.run(exchange)
    } finally {
      this.scope.endCall()
    }
  }

  private withUnsentCalls(): RemoteTxn | undefined {
    return this.find((txn) => txn.calls.hasUnsent, true)
  }

  private childAtWork(): RemoteTxn | undefined {
    return this.find((txn) => txn.isAtWork, false)
  }

  private find(matches: (txn: RemoteTxn) => boolean, includesSelf: boolean): RemoteTxn | undefined {
    if (includesSelf && matches(this)) return this
    for (const child of this.children ?? []) {
      const found = child.find(matches, true)
      if (found) return found
    }
    return undefined
  }

  private async afterChildren(): Promise<void> {
    for (let child; (child = this.childAtWork());) {
      const { watchers } = child
      await new Promise<void>((resolve) => watchers.push(resolve))
    }
  }

  private checkAllSent(): void {
    const busy = this.find(
      ({ calls, phase }) => calls.hasUnsent || phase === 'committing' || phase === 'aborting',
      true,
    )
    if (busy) throw stillRunning(busy.id)
  }

  private checkFinished(): void {
    this.checkAllSent()
    const child = this.childAtWork()
    if (child) throw stillRunning(child.id)
  }

  private checkEndable(): void {
    if (this.phase !== 'open' && this.phase !== 'prepared') throw unusable(this.scope, this.id, this.phase)
    this.parent?.checkOpen()
  }

  private end(phase: Phase): void {
    if (this.phase === 'committed' || this.phase === 'aborted') return
    this.children?.forEach((child) => child.end(phase))
    this.isStranded = false
    this.phase = phase
    this.parent?.children!.delete(this)
    this.client.open.delete(this)
    for (const resolve of this.watchers.splice(0)) resolve()
  }
}
