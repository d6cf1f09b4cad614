import { ClowderError, invalid } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import { WayOut } from '../regions/lock/way-out.js'
import { MAX_XID_BYTES } from '../regions/txn/txn-layout.js'
import type { TxnSettings } from '../regions/txn/txn.js'
import { nowMs } from '../runtime/clock.js'
import type { Transaction, TransactionOptions } from './types/index.js'
import { addCallback, runCallbacks, runCallbacksSync } from './after-commit.js'
import { enclosingTransaction } from './ambient.js'
import type { BackendTransaction, Beginning } from './backend.js'
import type { HandleScope } from './handle-scope.js'

/** Parents are walked on each lock conflict, and ended by recursion. */
const MAX_DEPTH = 1000

/** What callers hold of a transaction. */
export class TransactionHandle implements Transaction {
  readonly id: number
  readonly #txn: BackendTransaction

  constructor(txn: BackendTransaction) {
    this.id = txn.id
    this.#txn = txn
  }

  /** The transaction behind a `txn` or `parent` option. */
  static backendOf(value: object, scope: HandleScope): BackendTransaction {
    if (!(#txn in value)) {
      if ('commitSync' in value) throw invalid('txn comes from another copy of clowderdb. Begin it with this one.')
      throw invalid(`txn must be a transaction, not ${describeValue(value)}`)
    }
    const txn = value.#txn
    if (txn.scope.environment !== scope.environment)
      throw invalid(`transaction ${value.id} belongs to another environment`)
    return txn
  }

  get xid(): Uint8Array | undefined {
    return this.#txn.xid
  }

  afterCommit(callback: () => unknown): void {
    if (typeof callback !== 'function') throw invalid(`afterCommit takes a function, not ${describeValue(callback)}`)
    this.#txn.checkOpen()
    addCallback(this.#txn, callback)
  }

  async commit(): Promise<void> {
    await this.#txn.commit()
    if (this.#txn.callbacks) await runCallbacks(this.#txn)
  }

  commitSync(): void {
    this.#txn.commitSync()
    if (this.#txn.callbacks) runCallbacksSync(this.#txn)
  }

  async abort(): Promise<void> {
    return this.#txn.abort()
  }

  abortSync(): void {
    this.#txn.abortSync()
  }

  async prepare(xid: Uint8Array | string): Promise<void> {
    return this.#txn.prepare(this.#checkPreparable(xid))
  }

  prepareSync(xid: Uint8Array | string): void {
    this.#txn.prepareSync(this.#checkPreparable(xid))
  }

  async discard(): Promise<void> {
    this.#txn.discard()
  }

  discardSync(): void {
    this.#txn.discard()
  }

  [Symbol.dispose](): void {
    if (this.#isUnresolved) this.#txn.abortWhenPossible()
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.#isUnresolved) await this.#txn.abort()
  }

  get #isUnresolved(): boolean {
    return this.#txn.canEnd || this.#txn.phase === 'prepared'
  }

  #checkPreparable(xid: unknown): Buffer {
    const txn = this.#txn
    txn.checkOpen()
    txn.scope.checkWritable()
    if (txn.parent) throw invalid(`transaction ${this.id} is a child, and only a top-level transaction can be prepared`)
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

/** A child takes from its parent what it does not set, and cannot outlast its parent's timeout. */
export function planBeginning(
  scope: HandleScope,
  options: TransactionOptions | undefined,
  joinsAmbient = false,
  work?: Beginning['work'],
): Beginning {
  scope.checkOpen()
  const enclosing = joinsAmbient ? enclosingTransaction(scope, 'parent') : undefined
  if (options === undefined && !enclosing && scope.txnTimeoutMs === 0) {
    return { settings: scope.txnDefaults, parent: undefined, signal: undefined, work }
  }
  const parent = options?.parent ? TransactionHandle.backendOf(options.parent, scope) : enclosing
  const { signal, timeoutMs = parent ? 0 : scope.txnTimeoutMs, ...own } = options ?? {}
  parent?.checkOpen()
  checkDepth(parent)
  const inherited = parent?.settings ?? scope.txnDefaults
  const settings: TxnSettings = {
    isolation: own.isolation ?? inherited.isolation,
    durability: own.durability ?? inherited.durability,
    noWait: own.noWait ?? inherited.noWait,
    lockTimeoutMs: own.lockTimeoutMs ?? inherited.lockTimeoutMs,
    deadlineMs: Math.min(inherited.deadlineMs, timeoutMs > 0 ? nowMs() + timeoutMs : Infinity),
    name: own.name,
    wayOut: parent ? WayOut.Child : WayOut.Transaction,
  }
  signal?.throwIfAborted()
  return { settings, parent, signal, work }
}

interface Nested {
  readonly parent: Nested | undefined
}

/** Throws unless a child of this parent would be within the limit. */
export function checkDepth(parent: Nested | undefined): void {
  let depth = 0
  for (let above = parent; above; above = above.parent) depth++
  if (depth >= MAX_DEPTH) throw new ClowderError('ENOMEM', `transactions nest at most ${MAX_DEPTH} deep`)
}
