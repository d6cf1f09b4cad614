import { Btree } from '../access/btree.js'
import type { Call } from '../access/call.js'
import type { Descriptor } from '../access/descriptor.js'
import type { Bytes } from '../base/bytes.js'
import { ClowderError, invalid } from '../base/errors.js'
import { quote } from '../base/printable.js'
import type { Codec } from '../codec/codec.js'
import { keyCodecs, valueCodecs } from '../codec/index.js'
import type { InTxn } from '../types/index.js'
import { checkEpoch, type ActiveTxn, type Step } from './active-txn.js'
import type { Context } from './context.js'
import type { Effect, Finish, Operation, Runner } from './runner.js'
import { TransactionHandle } from './transaction.js'

export const MAX_VALUE_BYTES = 1024 * 1024 * 1024

/** What a database handle shares with its cursors and ranges: its access method, its encodings and its checks. */
export class Store {
  readonly context: Context
  readonly runner: Runner
  readonly descriptor: Descriptor
  readonly method: Btree
  readonly keys: Codec
  readonly values: Codec
  readonly #readOnly: boolean

  constructor(context: Context, runner: Runner, descriptor: Descriptor, readOnly: boolean) {
    this.context = context
    this.runner = runner
    this.descriptor = descriptor
    this.method = new Btree(context.engine, descriptor)
    this.keys = keyCodecs[descriptor.keyEncoding]
    this.values = valueCodecs[descriptor.valueEncoding]
    this.#readOnly = readOnly
  }

  operation<T, R>(effect: Effect, step: Step<T>, finish: Finish<T, R>): Operation<T, R> {
    const { thread } = this.context.engine
    return { effect, finish, step: (call) => (checkEpoch(call.txn, thread.epoch), step(call)) }
  }

  /** The transaction that the options name, once it and this handle are known to be usable. */
  activeOf({ txn }: InTxn): ActiveTxn | undefined {
    this.context.checkOpen()
    if (txn === undefined) return undefined
    const active = TransactionHandle.activeOf(txn, this.context)
    active.checkUsable()
    return active
  }

  checkWritable(active: ActiveTxn | undefined): void {
    this.context.checkWritable()
    active?.context.checkWritable()
    if (this.#readOnly) throw new ClowderError('EACCES', `${quote(this.descriptor.name)} was opened with readOnly`)
  }

  newCall(active: ActiveTxn | undefined, forUpdate = false): Call {
    const call = this.context.takeCall()
    call.txn = active?.txn
    call.forUpdate = forUpdate && active !== undefined
    call.noOverwrite = false
    return call
  }

  /** For looking up, a key may be longer than any that is stored. Cut one byte past the limit, it still falls between the same keys. */
  encodeKey(key: unknown, out: Bytes, isStored = false): Bytes {
    out.length = 0
    this.keys.encode(key, out)
    if (out.length <= this.method.maxKeyBytes) return out
    if (isStored) throw this.#keyTooLong(out.length)
    out.length = this.method.maxKeyBytes + 1
    return out
  }

  encodeValue(value: unknown, out: Bytes): void {
    out.length = 0
    const bytes = ArrayBuffer.isView(value) ? value.byteLength : 0
    if (bytes <= MAX_VALUE_BYTES) this.values.encode(value, out)
    if (Math.max(bytes, out.length) <= MAX_VALUE_BYTES) return
    throw invalid(`the value has ${Math.max(bytes, out.length)} bytes, and the limit is ${MAX_VALUE_BYTES}`)
  }

  decodeKey({ buffer, length }: Bytes): unknown {
    return this.keys.decode(buffer, 0, length)
  }

  decodeValue({ buffer, length }: Bytes): unknown {
    return this.values.decode(buffer, 0, length)
  }

  #keyTooLong(bytes: number): ClowderError {
    const { name, pageSize } = this.descriptor
    return invalid(
      `the key has ${bytes} bytes, and the limit in ${quote(name)} is ${this.method.maxKeyBytes}, ` +
        `about a third of its pageSize of ${pageSize}. Use a shorter key, such as a hash, or larger pages.`,
    )
  }
}
