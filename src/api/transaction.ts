import { ClowderError, invalid } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import { MAX_XID_BYTES, TxnState } from '../regions/txn/txn-layout.js'
import type { Attempt, TxnSettings } from '../regions/txn/txn.js'
import { nowMs } from '../runtime/clock.js'
import type { Transaction, TransactionOptions } from './types/index.js'
import { ActiveTxn, checkEpoch } from './active-txn.js'
import type { Context } from './context.js'

/** Parents are walked on each lock conflict, and ended by recursion. */
const MAX_DEPTH = 1000

/** What callers hold of a transaction. */
export class TransactionHandle implements Transaction {
  readonly id: number
  readonly #active: ActiveTxn

  constructor(active: ActiveTxn) {
    this.id = active.txn.id
    this.#active = active
  }

  /** The transaction behind a `txn` or `parent` option. */
  static activeOf(value: object, context: Context): ActiveTxn {
    if (!(#active in value)) {
      if ('commitSync' in value) throw invalid('txn comes from another copy of clowderdb. Begin it with this one.')
      throw invalid(`txn must be a transaction, not ${describeValue(value)}`)
    }
    const active = value.#active
    if (active.context.session !== context.session)
      throw invalid(`transaction ${value.id} belongs to another environment`)
    return active
  }

  get xid(): Uint8Array | undefined {
    return this.#active.xid
  }

  commit(): Promise<void> {
    return this.#active.commit()
  }

  commitSync(): void {
    this.#active.commitSync()
  }

  async abort(): Promise<void> {
    return this.#active.abort()
  }

  abortSync(): void {
    this.#active.abortSync()
  }

  async prepare(xid: Uint8Array | string): Promise<void> {
    return this.#active.prepare(this.#checkPreparable(xid))
  }

  prepareSync(xid: Uint8Array | string): void {
    this.#active.prepareSync(this.#checkPreparable(xid))
  }

  async discard(): Promise<void> {
    this.#active.discard()
  }

  discardSync(): void {
    this.#active.discard()
  }

  [Symbol.dispose](): void {
    if (this.#isUnresolved) this.#active.abortWhenPossible()
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#isUnresolved) await this.#active.abort()
  }

  get #isUnresolved(): boolean {
    return this.#active.canEnd || this.#active.phase === 'prepared'
  }

  #checkPreparable(xid: unknown): Buffer {
    const active = this.#active
    active.checkOpen()
    active.context.checkWritable()
    if (active.parent)
      throw invalid(`transaction ${this.id} is a child, and only a top-level transaction can be prepared`)
    const isText = typeof xid === 'string' && xid.isWellFormed()
    if (!isText && !ArrayBuffer.isView(xid))
      throw invalid(`xid must be a string or a Uint8Array, not ${describeValue(xid)}`)
    const bytes = isText
      ? Buffer.from(xid)
      : Buffer.from(
          new Uint8Array((xid as Uint8Array).buffer, (xid as Uint8Array).byteOffset, (xid as Uint8Array).byteLength),
        )
    if (bytes.length > MAX_XID_BYTES) throw invalid(`xid has ${bytes.length} bytes, and the limit is ${MAX_XID_BYTES}`)
    return bytes
  }
}

/** All that is needed to begin a transaction, checked, and the same for each attempt but for `earlier`. */
export interface Beginning {
  context: Context
  settings: TxnSettings
  parent: ActiveTxn | undefined
  signal: AbortSignal | undefined
  earlier: Attempt | undefined
}

/** A child takes from its parent what it does not set, and cannot outlast its parent's timeout. */
export function planBeginning(context: Context, options: TransactionOptions | undefined): Beginning {
  context.checkOpen()
  if (options === undefined && context.txnTimeoutMs === 0) {
    return { context, settings: context.defaults, parent: undefined, signal: undefined, earlier: undefined }
  }
  const { parent: parentHandle, signal, timeoutMs = parentHandle ? 0 : context.txnTimeoutMs, ...own } = options ?? {}
  const parent = parentHandle && TransactionHandle.activeOf(parentHandle, context)
  if (parent) checkParent(parent)
  const inherited = parent?.txn.settings ?? context.defaults
  const settings: TxnSettings = {
    isolation: own.isolation ?? inherited.isolation,
    durability: own.durability ?? inherited.durability,
    noWait: own.noWait ?? inherited.noWait,
    lockTimeoutMs: own.lockTimeoutMs ?? inherited.lockTimeoutMs,
    deadlineMs: Math.min(inherited.deadlineMs, timeoutMs > 0 ? nowMs() + timeoutMs : Infinity),
    name: own.name,
  }
  signal?.throwIfAborted()
  return { context, settings, parent, signal, earlier: undefined }
}

function checkParent(parent: ActiveTxn): void {
  parent.checkOpen()
  let depth = 1
  for (let above = parent.parent; above; above = above.parent) depth++
  if (depth >= MAX_DEPTH) throw new ClowderError('ENOMEM', `transactions nest at most ${MAX_DEPTH} deep`)
}

/** A step. */
export function beginStep({ context, settings, parent, signal, earlier }: Beginning): ActiveTxn {
  const { thread, transactions } = context.engine
  context.checkOpen()
  checkEpoch(parent?.txn, thread.epoch)
  return new ActiveTxn(parent?.context ?? context, transactions.begin(settings, parent?.txn, earlier), parent, signal)
}

/** A step: takes over the prepared transactions that no thread holds. */
export function adoptPrepared(context: Context): Transaction[] {
  const { locks, thread, transactions } = context.engine
  const { lockers } = locks.table
  const { table } = transactions
  table.lock()
  const slots = table
    .slots()
    .filter((slot) => table.stateOf(slot) === TxnState.Prepared && lockers.creatorOf(slot) === 0)
  for (const slot of slots) lockers.handOver(slot, thread.slot)
  table.unlock()
  const handles = slots.map((slot) => {
    const active = new ActiveTxn(context, transactions.adopt(slot, context.defaults), undefined, undefined)
    active.txn.isPrepared = true
    active.phase = 'prepared'
    active.xid = table.xidOf(slot)
    return new TransactionHandle(active)
  })
  return handles.sort((a, b) => a.id - b.id)
}
