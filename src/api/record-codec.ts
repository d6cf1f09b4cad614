import { Bytes } from '../common/bytes.js'
import type { Codec } from '../common/codecs/codec.js'
import { takeBinary } from '../common/codecs/hand-over.js'
import { valueCodecs } from '../common/codecs/index.js'
import { invalid, type ClowderError } from '../common/errors.js'
import { quote } from '../common/printable.js'
import { maxKeyBytes } from '../storage/btree/node-layout.js'
import { NUMBER_KEY_BYTES } from '../storage/btree/number-key.js'
import { KeyFormat } from '../storage/methods/key-format.js'
import { encodeNumberBound } from '../storage/methods/record-number.js'
import type { Call } from '../storage/records/call.js'
import { UNSET_OPTIONS, type Descriptor } from '../storage/records/descriptor.js'
import { pastPrefix, type KeyInterval } from './bounds.js'
import type { Entry, KeyEncoding } from './types/index.js'

export const MAX_VALUE_BYTES = 1024 * 1024 * 1024

/** Turns a database's keys and values into stored bytes, and back. */
export class RecordCodec {
  readonly keys: Codec
  readonly values: Codec
  private readonly descriptor: Descriptor
  private readonly keyEncoding: KeyEncoding
  readonly format: KeyFormat
  private readonly recordLength: number

  /** With `isRaw`, keys and values are the stored bytes, whatever the encodings. */
  constructor(descriptor: Descriptor, isRaw: boolean) {
    this.descriptor = descriptor
    this.keyEncoding = isRaw ? 'binary' : descriptor.keyEncoding
    this.format = new KeyFormat({ ...descriptor, keyEncoding: this.keyEncoding })
    this.keys = this.format.codec
    this.values = valueCodecs[isRaw ? 'binary' : descriptor.valueEncoding]
    this.recordLength = Math.min(descriptor.recordLength ?? 0, MAX_VALUE_BYTES)
  }

  /**
   * A key to look up may be longer than any that is stored. It is cut one byte past the limit, where it still falls
   * between the same keys.
   */
  encodeKey(key: unknown, out: Bytes, isStored = false): Bytes {
    const { format } = this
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

  encodePrefix(prefix: unknown): KeyInterval {
    const { name, type } = this.descriptor
    const { format } = this
    if (type === 'hash') throw this.unordered('a range with a prefix')
    if (type !== 'btree')
      throw invalid(`the keys of ${quote(name)} are record numbers, which have no prefix. Use bounds.`)
    const low = new Bytes()
    this.keys.encode(prefix, low)
    low.length = Math.min(low.length, format.maxBytes + 1)
    const high = pastPrefix(prefix, low, this.keyEncoding)
    format.toKeyPrefix(low)
    if (high) format.toKeyPrefix(high)
    return { low, high }
  }

  /**
   * Whether the bytes have the size of a record's place. Only a sorted duplicate's goes on with a value of any size.
   */
  isPlace({ buffer, length }: Bytes): boolean {
    const { type, pageSize, duplicates } = this.descriptor
    if (type === 'recno' || type === 'queue') return length === NUMBER_KEY_BYTES
    const keyBytes = duplicates === 'sorted' ? this.format.keyPrefixEnd(buffer, 0, length) : length
    return keyBytes >= this.format.start && keyBytes <= Math.min(length, maxKeyBytes(pageSize))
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

  decodeValue({ buffer, length, view }: Bytes): unknown {
    return this.values.decode(buffer, 0, length, view)
  }

  /** Like `decodeValue`, for a caller that has no more use for the bytes. */
  takeValue(value: Bytes): unknown {
    return takeBinary(this.values, value, 0, value.length) ?? this.decodeValue(value)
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

  private keyTooLong(bytes: number): ClowderError {
    const { name, pageSize } = this.descriptor
    return invalid(
      `the key has ${bytes} bytes, and the limit in ${quote(name)} is ${this.format.maxBytes}, ` +
        `about a third of its pageSize of ${pageSize}. Use a shorter key, such as a hash, or larger pages.`,
    )
  }
}
