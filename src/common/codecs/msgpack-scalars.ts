import type { Bytes } from '../bytes.js'
import { Extension, FIX_STRING_LIMIT, Token } from './msgpack-format.js'
import { appendBytes } from './raw.js'
import { appendText, putAscii } from './text.js'

const BYTE_ORDER_MARK = 0xfeff
const MAX_HEADER_BYTES = 5

const sizedHeaderBytes = (size: number): number => (size < 0x100 ? 2 : size < 0x1_0000 ? 3 : 5)
const stringHeaderBytes = (size: number): number => (size < FIX_STRING_LIMIT ? 1 : sizedHeaderBytes(size))

/** Puts at `at` the shortest of the 8, 16 and 32-bit forms that start with `token8`. */
function putSizedHeader({ view }: Bytes, at: number, token8: Token, size: number): void {
  if (size < 0x100) view.setUint16(at, (token8 << 8) | size)
  else if (size < 0x1_0000) {
    view.setUint8(at, token8 + 1)
    view.setUint16(at + 1, size)
  } else {
    view.setUint8(at, token8 + 2)
    view.setUint32(at + 1, size)
  }
}

export function writeSizedHeader(token8: Token, size: number, out: Bytes): void {
  out.reserve(MAX_HEADER_BYTES)
  putSizedHeader(out, out.length, token8, size)
  out.length += sizedHeaderBytes(size)
}

export function writeString(text: string, out: Bytes): void {
  const chars = text.length
  if (chars >= FIX_STRING_LIMIT) return writeAnyString(text, out)
  out.reserve(1 + chars)
  const { view, length } = out
  if (!putAscii(text, view, length + 1)) return writeAnyString(text, out)
  view.setUint8(length, Token.FixString | chars)
  out.length = length + 1 + chars
}

function writeAnyString(text: string, out: Bytes): void {
  if (text.length > 0 && text.charCodeAt(0) === BYTE_ORDER_MARK) {
    writeSizedHeader(Token.Extension8, Buffer.byteLength(text), out)
    return appendText(text, out.appendByte(Extension.MarkedString))
  }
  // The header is sized for ASCII, and the text is moved up if it turns out to need a longer one.
  const start = out.length
  const guess = stringHeaderBytes(text.length)
  out.reserve(guess)
  out.length += guess
  appendText(text, out)
  const size = out.length - start - guess
  const shift = stringHeaderBytes(size) - guess
  if (shift > 0) {
    out.reserve(shift)
    out.buffer.copyWithin(start + guess + shift, start + guess, out.length)
    out.length += shift
  }
  if (size < FIX_STRING_LIMIT) out.buffer[start] = Token.FixString | size
  else putSizedHeader(out, start, Token.String8, size)
}

/** The 64-bit integer forms are kept for bigints, so a larger number is a float. */
export function writeNumber(value: number, out: Bytes): void {
  out.reserve(9)
  const { view, length: at } = out
  if (value >>> 0 === value && !Object.is(value, -0)) {
    if (value < 0x80) view.setUint8(out.length++, value)
    else writeSizedHeader(Token.Uint8, value, out)
  } else if (value < 0 && (value | 0) === value) writeNegative(value, out)
  else {
    view.setUint8(at, Token.Float64)
    // A NaN may have any of many bit patterns, and equal values must give equal bytes.
    view.setFloat64(at + 1, Number.isNaN(value) ? NaN : value)
    out.length += 9
  }
}

function writeNegative(value: number, out: Bytes): void {
  if (value >= -32) return out.view.setInt8(out.length++, value)
  const size = value >= -0x80 ? 1 : value >= -0x8000 ? 2 : 4
  out.appendByte(size === 1 ? Token.Int8 : size === 2 ? Token.Int16 : Token.Int32)
  out.view.setInt32(out.length, value << (32 - size * 8))
  out.length += size
}

export function writeBigint(value: bigint, out: Bytes): void {
  const signed = BigInt.asIntN(64, value) === value
  if (signed || BigInt.asUintN(64, value) === value) {
    out.appendByte(signed ? Token.Int64 : Token.Uint64).reserve(8)
    out.view.setBigInt64(out.length, value)
    out.length += 8
    return
  }
  const size = (value.toString(16).length >> 1) + 1
  const twosComplement = BigInt.asUintN(size * 8, value)
    .toString(16)
    .padStart(size * 2, '0')
  writeSizedHeader(Token.Extension8, size, out)
  appendBytes(Buffer.from(twosComplement, 'hex'), out.appendByte(Extension.Bigint))
}

/** MessagePack's 64-bit timestamp has 30 bits of nanoseconds and 34 of seconds; its 96-bit one covers every Date. */
export function writeTimestamp(timeMs: number, out: Bytes): void {
  const milliseconds = ((timeMs % 1000) + 1000) % 1000
  const seconds = (timeMs - milliseconds) / 1000
  const nanoseconds = milliseconds * 1e6
  const high = Math.floor(seconds / 2 ** 32)
  const short = high >= 0 && high < 4
  if (short) out.appendByte(Token.FixExtension8)
  else writeSizedHeader(Token.Extension8, 12, out)
  out.appendByte(Extension.Timestamp)
  if (short) appendWord(nanoseconds * 4 + high, out)
  else {
    appendWord(nanoseconds, out)
    appendWord(high, out)
  }
  appendWord(seconds, out)
}

/** Appends the low 32 bits. */
function appendWord(word: number, out: Bytes): void {
  out.reserve(4)
  out.view.setUint32(out.length, word)
  out.length += 4
}
