import { isStackOverflow } from '../errors.js'
import { SLACK_BYTES, viewOf } from '../bytes.js'
import { Extension, Token, TYPED_ARRAYS } from './msgpack-format.js'
import { unpack } from './msgpack-library.js'
import { EMPTY_LAYOUT, extend, MAX_LAYOUT_PROPERTIES } from './object-layouts.js'
import { readBytes } from './raw.js'
import { MAX_DEPTH } from './shapes.js'
import { readText, type TextBuffer } from './text.js'

/** V8 copies a shorter substring. A longer one points into its parent, and keeps that alive. */
const SHARING_CHARS = 13
/** No string keeps more than this many times its own size alive. */
const MAX_SHARING_RATIO = 16
const MAX_WINDOW_BYTES = 4096
/** The entries of a Map are a level here, and not for the writer. */
const MAX_READ_DEPTH = 2 * MAX_DEPTH
const NOT_ASCII = 0x80808080 | 0

/** Thrown for input that is left to msgpackr. It is made once, since a stack trace costs more than decoding does. */
const UNUSUAL = new Error('not one of the usual forms of MessagePack')

export function readValue(source: Buffer, start: number, end: number, view?: DataView): unknown {
  if (view === undefined) return readUnpadded(source, start, end)
  try {
    return readOwnForms(source, start, end, view)
  } catch (error) {
    if (isStackOverflow(error)) throw error
    return unpack(source, start, end)
  }
}

/** Reads all that our writer makes. It may throw at other forms, and throws at malformed bytes. */
export function readOwnForms(source: Buffer, start: number, end: number, view: DataView): unknown {
  const reader = new Reader(source, view, start, end)
  const value = reader.read(0)
  if (reader.at !== end) throw UNUSUAL
  return value
}

/** The reader loads whole words, so it needs bytes after the value. */
function readUnpadded(source: Buffer, start: number, end: number): unknown {
  if (end + SLACK_BYTES <= source.length) return readValue(source, start, end, viewOf(source))
  const padded = Buffer.allocUnsafe(end - start + SLACK_BYTES)
  source.copy(padded, 0, start, end)
  return readValue(padded, 0, end - start, viewOf(padded))
}

/**
 * Reads one value. It may run past the end of a malformed one, but allocates only for sizes that fit before that end.
 */
class Reader {
  at: number
  private readonly source: TextBuffer
  private readonly view: DataView
  private readonly end: number
  /** Some of the bytes as Latin-1. Cutting ASCII strings out of it saves a call into Node for each. */
  private window = ''
  private windowStart = 0
  private windowEnd = 0

  constructor(source: Buffer, view: DataView, start: number, end: number) {
    this.at = start
    this.source = source as TextBuffer
    this.view = view
    this.end = end
  }

  read(depth: number): unknown {
    const { view } = this
    const token = view.getUint8(this.at++)
    if (token < Token.FixMap) return token
    if (token < Token.Nil) {
      if (token >= Token.FixString) return this.string(token - Token.FixString)
      return token < Token.FixArray
        ? this.object(token - Token.FixMap, depth)
        : this.array(token - Token.FixArray, depth)
    }
    const { at } = this
    switch (token) {
      case Token.Nil:
        return null
      case Token.False:
        return false
      case Token.True:
        return true
      case Token.Float64:
        this.at = at + 8
        return view.getFloat64(at)
      case Token.Uint8:
        this.at = at + 1
        return view.getUint8(at)
      case Token.Uint16:
        this.at = at + 2
        return view.getUint16(at)
      case Token.Uint32:
        this.at = at + 4
        return view.getUint32(at)
      case Token.String8:
        this.at = at + 1
        return this.string(view.getUint8(at))
      case Token.FixExtension8:
        return this.shortTimestamp()
      default:
        return token >= Token.NegativeFixInteger ? token - 0x100 : this.rarer(token, depth)
    }
  }

  private rarer(token: number, depth: number): unknown {
    const { view } = this
    switch (token) {
      case Token.Int8:
        return view.getInt8(this.take(1))
      case Token.Int16:
        return view.getInt16(this.take(2))
      case Token.Int32:
        return view.getInt32(this.take(4))
      case Token.Int64:
        return view.getBigInt64(this.take(8))
      case Token.Uint64:
        return view.getBigUint64(this.take(8))
      case Token.String16:
      case Token.String32:
        return this.string(this.size(token - Token.String8))
      case Token.Array16:
      case Token.Array16 + 1:
        return this.array(this.size(token - Token.Array16 + 1), depth)
      case Token.Map16:
      case Token.Map16 + 1:
        return this.object(this.size(token - Token.Map16 + 1), depth)
      case Token.Binary8:
      case Token.Binary8 + 1:
      case Token.Binary8 + 2:
        return readBytes(this.source, this.take(this.size(token - Token.Binary8)), this.at)
      case Token.Extension8:
      case Token.Extension8 + 1:
      case Token.Extension8 + 2:
        return this.extension(this.size(token - Token.Extension8))
      case Token.FixExtension1:
        return this.marked(view.getUint8(this.take(2)), depth)
      default:
        throw UNUSUAL
    }
  }

  /** Steps over `count` bytes and returns where they start. */
  private take(count: number): number {
    const { at } = this
    if (at + count > this.end) throw UNUSUAL
    this.at = at + count
    return at
  }

  /** Reads a size of 8, 16 or 32 bits, for a `form` of 0, 1 or 2. */
  private size(form: number): number {
    const at = this.take(1 << form)
    return form === 0 ? this.view.getUint8(at) : form === 1 ? this.view.getUint16(at) : this.view.getUint32(at)
  }

  private string(length: number): string {
    const start = this.take(length)
    const end = start + length
    if (length > MAX_WINDOW_BYTES || !this.isAscii(start, length)) return this.source.utf8Slice(start, end)
    const mostBytes = length < SHARING_CHARS ? MAX_WINDOW_BYTES : length * MAX_SHARING_RATIO
    if (end > this.windowEnd || this.windowEnd - this.windowStart > mostBytes) {
      if (length < SHARING_CHARS) return readText(this.source, start, end)
      this.windowStart = start
      this.windowEnd = Math.min(this.end, start + Math.min(mostBytes, MAX_WINDOW_BYTES))
      this.window = this.source.latin1Slice(start, this.windowEnd)
    }
    return this.window.slice(start - this.windowStart, end - this.windowStart)
  }

  private isAscii(start: number, length: number): boolean {
    const { view } = this
    if (length < 4) return (view.getInt32(start, true) & ((1 << (8 * length)) - 1) & NOT_ASCII) === 0
    const last = start + length - 4
    let seen = view.getInt32(last, true)
    let at = start
    for (; at + 12 <= last && (seen & NOT_ASCII) === 0; at += 16) {
      seen |= view.getInt32(at, true) | view.getInt32(at + 4, true)
      seen |= view.getInt32(at + 8, true) | view.getInt32(at + 12, true)
    }
    for (; at < last && (seen & NOT_ASCII) === 0; at += 4) seen |= view.getInt32(at, true)
    return (seen & NOT_ASCII) === 0
  }

  private array(count: number, depth: number): unknown[] {
    if (depth >= MAX_READ_DEPTH || count > this.end - this.at) throw UNUSUAL
    if (this.view.getUint8(this.at) === Token.Float64) return this.floats(count, depth)
    const array = new Array<unknown>(count)
    for (let index = 0; index < count; index++) array[index] = this.read(depth + 1)
    return array
  }

  /** A separate copy of the loop, so that V8 sees only floats here and keeps them unboxed. */
  private floats(count: number, depth: number): unknown[] {
    const { view } = this
    const array = new Array<unknown>(count)
    for (let index = 0; index < count; index++) {
      const { at } = this
      if (view.getUint8(at) === Token.Float64) {
        array[index] = view.getFloat64(at + 1)
        this.at = at + 9
      } else array[index] = this.read(depth + 1)
    }
    return array
  }

  private object(count: number, depth: number): object {
    if (depth >= MAX_READ_DEPTH) throw UNUSUAL
    if (count > MAX_LAYOUT_PROPERTIES) return this.dictionary({}, count, depth)
    const { source, view } = this
    const values = new Array<unknown>(count)
    let layout = EMPTY_LAYOUT
    for (let index = 0; index < count; index++) {
      const token = view.getUint8(this.at)
      const isShort = token >> 5 === Token.FixString >> 5
      if (!isShort && token !== Token.String8)
        return this.dictionary(layout.build(values.slice(0, index)), count - index, depth)
      this.at++
      const length = isShort ? token - Token.FixString : this.size(0)
      const longer = extend(layout, source, view, this.take(length), length)
      if (longer === undefined) throw UNUSUAL
      layout = longer
      values[index] = this.read(depth + 1)
    }
    return layout.build(values)
  }

  /** Adds the next `count` properties, whatever their names. */
  private dictionary(object: object, count: number, depth: number): object {
    for (let index = 0; index < count; index++) {
      const name = this.read(depth + 1)
      if (typeof name !== 'string' || name === '__proto__' || this.at > this.end) throw UNUSUAL
      ;(object as Record<string, unknown>)[name] = this.read(depth + 1)
    }
    return object
  }

  private shortTimestamp(): Date {
    const { view } = this
    const at = this.take(9)
    const high = view.getUint32(at + 1)
    if (view.getUint8(at) !== Extension.Timestamp) throw UNUSUAL
    return new Date((high >>> 2) / 1e6 + ((high & 3) * 2 ** 32 + view.getUint32(at + 5)) * 1000)
  }

  private extension(size: number): unknown {
    const { source, view } = this
    const at = this.take(1 + size) + 1
    const type = view.getUint8(at - 1)
    if (type === Extension.Timestamp && size === 12 && Math.abs(view.getInt32(at + 4)) < 2 ** 16) {
      return new Date(view.getInt32(at) / 1e6 + (view.getInt32(at + 4) * 2 ** 32 + view.getUint32(at + 8)) * 1000)
    }
    if (type === Extension.MarkedString) return source.utf8Slice(at, at + size)
    if (type === Extension.Bigint && size > 8)
      return BigInt.asIntN(8 * size, BigInt(`0x${source.toString('hex', at, at + size)}`))
    if (type !== Extension.TypedArray || size === 0 || source[at] >= TYPED_ARRAYS.length) throw UNUSUAL
    const kind = TYPED_ARRAYS[source[at]] as 'Uint8Array'
    return new globalThis[kind](new Uint8Array(source.subarray(at + 1, at + size)).buffer)
  }

  private marked(type: number, depth: number): unknown {
    if (type === Extension.Undefined) return undefined
    const token = this.view.getUint8(this.at)
    if (token >> 4 !== Token.FixArray >> 4 && token >> 1 !== Token.Array16 >> 1) throw UNUSUAL
    const parts = this.read(depth) as Array<[unknown, unknown]>
    if (type === Extension.Set) return new Set(parts)
    if (type === Extension.Map) return new Map(parts)
    if (type === Extension.ObjectEntries) return Object.fromEntries(parts)
    throw UNUSUAL
  }
}
