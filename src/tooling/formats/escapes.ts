// The two ways in which db_dump writes bytes as text.
import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'

/** 'bytevalue' is two hex digits for each byte. 'print' keeps printable ASCII, and escapes the rest as `\xx`. */
export type ByteFormat = 'bytevalue' | 'print'

const BACKSLASH = 0x5c
const DIGITS = Buffer.from('0123456789abcdef')
/** By character code; -1 for what is no digit. */
const DIGIT_VALUES = Int8Array.from({ length: 256 }, (_, code) =>
  /[0-9a-f]/i.test(String.fromCharCode(code)) ? parseInt(String.fromCharCode(code), 16) : -1,
)

export const isBlank = (byte: number): boolean => byte === 0x20 || byte === 0x09

export function appendEscaped(bytes: Uint8Array, format: ByteFormat, out: Bytes): void {
  out.reserve(3 * bytes.length)
  const { buffer } = out
  const keepsText = format === 'print'
  let end = out.length
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index]
    if (keepsText && byte >= 0x20 && byte < 0x7f) {
      if (byte === BACKSLASH) buffer[end++] = BACKSLASH
      buffer[end++] = byte
      continue
    }
    if (keepsText) buffer[end++] = BACKSLASH
    buffer[end++] = DIGITS[byte >> 4]
    buffer[end++] = DIGITS[byte & 15]
  }
  out.length = end
}

/** The bytes that a line stands for, from `start` on. */
export const unescape = (line: Buffer, start: number, format: ByteFormat): Buffer =>
  format === 'print' ? fromPrint(line, start) : fromHex(line, start)

/** The byte that two hex digits at `index` stand for. Negative if they are not there. */
export const escapedByteAt = (line: Buffer, index: number): number =>
  index + 1 < line.length ? (DIGIT_VALUES[line[index]] << 4) | DIGIT_VALUES[line[index + 1]] : -1

function fromHex(line: Buffer, start: number): Buffer {
  let end = line.length
  while (start < end && isBlank(line[start])) start++
  while (start < end && isBlank(line[end - 1])) end--
  const bytes = Buffer.allocUnsafe((end - start + 1) >>> 1)
  for (let index = start, length = 0; index < end; index += 2) {
    const byte = escapedByteAt(line, index)
    if (byte < 0) throw invalid(`column ${index + 1} should start two hex digits, since the format is bytevalue`)
    bytes[length++] = byte
  }
  return bytes
}

function fromPrint(line: Buffer, start: number): Buffer {
  const bytes = Buffer.allocUnsafe(line.length - start)
  let length = 0
  for (let index = start; index < line.length; index++) {
    let byte = line[index]
    if (byte === BACKSLASH && line[++index] !== BACKSLASH) {
      byte = escapedByteAt(line, index)
      if (byte < 0) throw invalid(`the backslash in column ${index} needs two hex digits or another backslash after it`)
      index++
    }
    bytes[length++] = byte
  }
  return bytes.subarray(0, length)
}
