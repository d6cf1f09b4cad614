import { isDeepStrictEqual } from 'node:util'
import type { Call } from '../storage/records/call.js'
import { descriptorOf, UNSET_OPTIONS, type Descriptor } from '../storage/records/descriptor.js'
import { Bytes } from '../common/bytes.js'
import { ClowderError, invalid } from '../common/errors.js'
import { quote } from '../common/printable.js'
import type { Codec } from '../common/codecs/codec.js'
import { valueCodecs } from '../common/codecs/index.js'
import type { Btree } from '../storage/methods/btree.js'
import { openKind } from '../storage/methods/index.js'
import { encodeNumberBound } from '../storage/methods/record-number.js'
import type { Entry, InTxn } from './types/index.js'
import { checkEpoch, type ActiveTxn, type Step } from './active-txn.js'
import type { Context } from './context.js'
import { Effect, type Finish, type Operation, type Runner } from './runner.js'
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
  private readonly readOnly: boolean
  private readonly recordLength: number
  /** The last epoch in which the descriptor's file was known to be this database's. */
  private epoch = 0

  /** With `isRaw`, keys and values are the stored bytes, whatever the encodings. */
  constructor(context: Context, runner: Runner, descriptor: Descriptor, readOnly: boolean, isRaw = false) {
    this.context = context
    this.runner = runner
    this.descriptor = descriptor
    this.method = openKind(context.engine, isRaw ? { ...descriptor, keyEncoding: 'binary' } : descriptor)
    this.keys = this.method.format.codec
    this.values = valueCodecs[isRaw ? 'binary' : descriptor.valueEncoding]
    this.readOnly = readOnly
    this.recordLength = Math.min(descriptor.recordLength ?? 0, MAX_VALUE_BYTES)
  }

  operation<T, R>(effect: Effect, step: Step<T>, finish: Finish<T, R>): Operation<T, R> {
    const { group, thread } = this.context.engine
    const checked: Step<T> = (call) => {
      const { txn } = call
      checkEpoch(txn, thread.epoch)
      if (this.epoch !== thread.epoch) this.checkSameFile()
      if (txn?.isReplica && (effect === Effect.Writes || call.forUpdate)) group.refuseWrite()
      return step(call)
    }
    return { effect, finish, step: checked }
  }

  /** The transaction that the options name, once it and this handle are known to be usable. */
  activeOf({ txn }: InTxn): ActiveTxn | undefined {
    this.context.checkOpen()
    if (txn === undefined) return undefined
    const active = TransactionHandle.activeOf(txn, this.context)
    active.checkUsable()
    return active
  }

  /** Whether a read may store what it has learnt. */
  get mayWrite(): boolean {
    return !this.readOnly && !this.context.readOnly && this.context.engine.group.mayWrite
  }

  checkWritable(active: ActiveTxn | undefined): void {
    this.context.checkWritable()
    active?.context.checkWritable()
    if (this.readOnly) throw new ClowderError('EACCES', `${quote(this.descriptor.name)} was opened with readOnly`)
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
    const { format } = this.method
    out.length = format.start
    this.keys.encode(key, out)
    if (out.length - format.start > format.maxBytes) {
      if (isStored) throw this.keyTooLong(out.length - format.start)
      out.length = format.start + format.maxBytes + 1
    }
    if (!format.isPlain) format.toKeyPrefix(out)
    return out
  }

  encodeBound(key: unknown): Bytes {
    const { type } = this.descriptor
    if (type === 'hash') throw this.unordered('a range with bounds')
    return type === 'btree' ? this.encodeKey(key, new Bytes()) : encodeNumberBound(key)
  }

  /** A value as it is stored, which is padded if records have a fixed length. */
  encodeRecord(value: unknown, out: Bytes): void {
    this.encodeValue(value, out)
    if (this.recordLength !== 0) this.pad(out)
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

  entryOf(found: boolean, call: Call): Entry<unknown, unknown> | undefined {
    return found ? { key: this.decodeKey(call.key), value: this.decodeValue(call.value) } : undefined
  }

  unordered(what: string): ClowderError {
    return invalid(`${what} needs keys in order, and ${quote(this.descriptor.name)} is a hash database. Use a btree.`)
  }

  /** Padding would only spoil an encoding that knows its own end, so for those the length is just a limit. */
  private pad(out: Bytes): void {
    const { name, valueEncoding, padByte = UNSET_OPTIONS.padByte } = this.descriptor
    const length = this.recordLength
    if (out.length > length) {
      throw invalid(`the value has ${out.length} bytes, and the recordLength of ${quote(name)} is ${length}`)
    }
    if (valueEncoding === 'msgpack' || valueEncoding === 'json' || out.length === length) return
    out.reserve(length - out.length)
    out.buffer.fill(padByte, out.length, length)
    out.length = length
  }

  /** After a restart, and above all after a site has taken its master's files, a file id may name another database. */
  private checkSameFile(): void {
    const { pool, thread } = this.context.engine
    const present = descriptorOf(pool.files, this.descriptor.fileId)
    if (!isDeepStrictEqual(present, JSON.parse(JSON.stringify(this.descriptor)))) {
      throw invalid(`${quote(this.descriptor.name)} has been removed or replaced. Call openDatabase again.`)
    }
    this.epoch = thread.epoch
  }

  private keyTooLong(bytes: number): ClowderError {
    const { name, pageSize } = this.descriptor
    return invalid(
      `the key has ${bytes} bytes, and the limit in ${quote(name)} is ${this.method.format.maxBytes}, ` +
        `about a third of its pageSize of ${pageSize}. Use a shorter key, such as a hash, or larger pages.`,
    )
  }
}
