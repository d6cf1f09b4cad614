import type { Bytes } from '../bytes.js'
import { FLOAT_BYTES, MAX_BIGINT_BYTES, MAX_INTEGER_BYTES, Tag, TWO_TO_32 } from './ordered-format.js'
import { appendBytes } from './raw.js'
import { Refusal, tooLarge, within } from './refusal.js'
import { checkArray, isBytes, isDate, timeOf, unsupported } from './shapes.js'
import { appendText } from './text.js'
import { descend } from './walk.js'

/** Far more than any page holds. It stops an array that refers many times to the same parts. */
const MAX_ARRAY_BYTES = 2 ** 22

/** At depth 0 the element is the whole key, so it needs no escapes and no End. */
export function writeElement(value: unknown, out: Bytes, depth: number, ancestors?: object[]): void {
  if (typeof value === 'string') {
    const start = out.appendByte(Tag.String).length
    appendText(value, out)
    if (depth > 0) terminate(out, start)
  } else if (typeof value === 'number') writeNumber(value, out)
  else if (Array.isArray(value)) writeArray(value, out, depth, ancestors ?? [value])
  else if (typeof value === 'boolean') out.appendByte(value ? Tag.True : Tag.False)
  else if (typeof value === 'bigint') writeBigint(value, out)
  else if (isBytes(value)) {
    const start = out.appendByte(Tag.Bytes).length
    appendBytes(value, out)
    if (depth > 0) terminate(out, start)
  } else if (typeof value === 'object' && value !== null && isDate(value))
    writeInteger(timeOf(value), out.appendByte(Tag.Date))
  else throw unsupported(value)
}

function writeArray(array: unknown[], out: Bytes, depth: number, ancestors: object[]): void {
  descend(ancestors, array, depth)
  checkArray(array)
  out.appendByte(Tag.Array)
  let index = 0
  try {
    for (; index < array.length; index++) {
      if (out.length > MAX_ARRAY_BYTES) throw tooLarge(MAX_ARRAY_BYTES, 'Use a shorter key, such as a hash')
      writeElement(array[index], out, depth + 1, ancestors)
    }
  } catch (error) {
    throw within(error, index)
  }
  if (depth > 0) out.appendByte(Tag.End)
}

/** Escapes the zero bytes written since `start`, and closes the element. */
function terminate(out: Bytes, start: number): void {
  const { buffer: written, length: end } = out
  let zeros = 0
  for (let at = start; at < end; at++) if (written[at] === 0) zeros++
  out.reserve(zeros + 1)
  const { buffer } = out
  out.length = end + zeros + 1
  buffer[end + zeros] = Tag.End
  for (let at = end - 1; zeros > 0; at--) {
    if (buffer[at] === 0) buffer[at + zeros--] = Tag.More
    buffer[at + zeros] = buffer[at]
  }
}

function writeNumber(value: number, out: Bytes): void {
  if (Number.isSafeInteger(value)) {
    if (Object.is(value, -0)) throw new Refusal('-0', 'Add 0 to the number to make it 0')
    return writeInteger(value, out)
  }
  if (Number.isNaN(value)) throw new Refusal('NaN', 'It has no place in the order of numbers')
  if (Math.abs(value) > Number.MAX_SAFE_INTEGER) out.appendByte(value < 0 ? Tag.HugeNegative : Tag.HugePositive)
  else {
    writeInteger(Math.floor(value), out)
    out.appendByte(Tag.More)
  }
  out.reserve(FLOAT_BYTES)
  out.view.setFloat64(out.length, Math.abs(value))
  out.length += FLOAT_BYTES
  if (value < 0) invert(out, FLOAT_BYTES)
}

function writeInteger(value: number, out: Bytes): void {
  const magnitude = Math.abs(value)
  const low = magnitude >>> 0
  const high = magnitude < TWO_TO_32 ? 0 : Math.floor(magnitude / TWO_TO_32)
  const size = high === 0 ? bytesIn(low) : 4 + bytesIn(high)
  const flip = value < 0 ? 0xff : 0
  out.reserve(1 + MAX_INTEGER_BYTES)
  const { buffer } = out
  let at = out.length
  buffer[at++] = value < 0 ? Tag.Zero - size : Tag.Zero + size
  for (let byte = size - 1; byte >= 0; byte--) buffer[at++] = ((byte < 4 ? low : high) >>> ((byte & 3) * 8)) ^ flip
  out.length = at
}

const bytesIn = (word: number): number => 4 - (Math.clz32(word) >> 3)

function writeBigint(value: bigint, out: Bytes): void {
  const magnitude = value < 0n ? -value : value
  if (BigInt.asUintN(MAX_BIGINT_BYTES * 8, magnitude) !== magnitude) {
    throw new Refusal(`a bigint of more than ${MAX_BIGINT_BYTES} bytes`, 'Use its bytes as the key')
  }
  const hex = magnitude.toString(16)
  const size = Math.ceil(hex.length / 2)
  out.appendByte(value < 0n ? Tag.NegativeBigint : Tag.Bigint).appendByte(size)
  out.reserve(size)
  out.length += out.buffer.write(hex.padStart(size * 2, '0'), out.length, size, 'hex')
  if (value < 0n) invert(out, 1 + size)
}

/** Reverses the order of what the last `count` bytes stand for. */
function invert(out: Bytes, count: number): void {
  for (let at = out.length - count; at < out.length; at++) out.buffer[at] ^= 0xff
}
