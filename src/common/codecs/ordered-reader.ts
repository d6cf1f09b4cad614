import { corrupt } from '../errors.js'
import { FLOAT_BYTES, MAX_INTEGER_BYTES, Tag } from './ordered-format.js'
import { readBytes } from './raw.js'
import { MAX_DEPTH } from './shapes.js'
import { readText } from './text.js'

/** The next byte to read. Decoding calls no outside code, so one position serves the thread. */
let position = 0

const malformed = (): Error => corrupt("a stored key is not in the 'ordered' encoding")

export function readKey(source: Buffer, start: number, end: number): unknown {
  if (start < end && source[start] === Tag.String) return readText(source, start + 1, end)
  position = start
  const key = readElement(source, end, 0)
  if (position !== end) throw malformed()
  return key
}

/** Reads one element that was written as inside an array. `elementEnd` then says where it ends. */
export function readInnerElement(source: Buffer, start: number, end: number): unknown {
  position = start
  return readElement(source, end, 1)
}

export const elementEnd = (): number => position

/** Steps over `count` bytes and returns where they start. */
function take(count: number, end: number): number {
  if (position + count > end) throw malformed()
  position += count
  return position - count
}

function readElement(source: Buffer, end: number, depth: number): unknown {
  const tag = source[take(1, end)]
  if (Math.abs(tag - Tag.Zero) <= MAX_INTEGER_BYTES) {
    const integer = readInteger(source, end, tag)
    if (position === end || source[position] !== Tag.More) return integer
    position++
    return readFloat(source, end, integer < 0)
  }
  switch (tag) {
    case Tag.String:
      return readTerminated(source, end, readText)
    case Tag.Array:
      return readArray(source, end, depth)
    case Tag.Bytes:
      return depth === 0 ? readBytes(source, take(end - position, end), end) : readTerminated(source, end, readBytes)
    case Tag.False:
    case Tag.True:
      return tag === Tag.True
    case Tag.HugeNegative:
    case Tag.HugePositive:
      return readFloat(source, end, tag === Tag.HugeNegative)
    case Tag.NegativeBigint:
    case Tag.Bigint:
      return readBigint(source, end, tag === Tag.NegativeBigint)
    case Tag.Date:
      return new Date(readInteger(source, end, source[take(1, end)]))
    default:
      throw malformed()
  }
}

function readArray(source: Buffer, end: number, depth: number): unknown[] {
  if (depth >= MAX_DEPTH) throw malformed()
  const array = []
  while (position < end && source[position] !== Tag.End) array.push(readElement(source, end, depth + 1))
  if (depth > 0) take(1, end)
  return array
}

function readTerminated<T>(source: Buffer, end: number, read: (source: Buffer, start: number, end: number) => T): T {
  const start = position
  let escaped = false
  let at = start
  for (; at < end; at++) {
    if (source[at] !== 0) continue
    if (at + 1 === end || source[at + 1] !== Tag.More) break
    escaped = true
  }
  take(at + 1 - start, end)
  return escaped ? readEscaped(source.subarray(start, at), read) : read(source, start, at)
}

function readEscaped<T>(bytes: Buffer, read: (source: Buffer, start: number, end: number) => T): T {
  const content = Buffer.from(bytes.filter((_, index) => index === 0 || bytes[index - 1] !== 0))
  return read(content, 0, content.length)
}

function readInteger(source: Buffer, end: number, tag: number): number {
  const flip = tag < Tag.Zero ? 0xff : 0
  let magnitude = 0
  for (let at = take(Math.abs(tag - Tag.Zero), end); at < position; at++)
    magnitude = magnitude * 256 + (source[at] ^ flip)
  return flip ? -magnitude : magnitude
}

const float = new DataView(new ArrayBuffer(FLOAT_BYTES))

function readFloat(source: Buffer, end: number, negative: boolean): number {
  const start = take(FLOAT_BYTES, end)
  for (let i = 0; i < FLOAT_BYTES; i++) float.setUint8(i, negative ? ~source[start + i] : source[start + i])
  return negative ? -float.getFloat64(0) : float.getFloat64(0)
}

function readBigint(source: Buffer, end: number, negative: boolean): bigint {
  const size = source[take(1, end)] ^ (negative ? 0xff : 0)
  const start = take(size, end)
  const stored = BigInt(`0x0${source.toString('hex', start, position)}`)
  return negative ? stored + 1n - (1n << BigInt(size * 8)) : stored
}
