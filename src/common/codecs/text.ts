import type { Bytes } from '../bytes.js'
import { Refusal } from './refusal.js'

/** The methods under `write` and `toString`, which skip their parsing of arguments. */
interface TextBuffer extends Buffer {
  utf8Write(text: string, offset: number, length: number): number
  utf8Slice(start: number, end: number): string
}

/** Up to here a loop in JavaScript beats a call into Node. */
const LOOP_WRITE_CHARS = 20
const LOOP_READ_BYTES = 16
/** Above this, measuring a string is cheaper than reserving for the worst case. */
const GUESS_SIZE_CHARS = 4096
const MAX_BYTES_PER_CHAR = 3

/** Appends `text` as UTF-8. */
export function appendText(text: string, out: Bytes): void {
  const chars = text.length
  if (chars > LOOP_WRITE_CHARS) return appendAnyText(text, out)
  out.reserve(chars)
  const { buffer, length } = out
  let seen = 0
  for (let i = 0; i < chars; i++) {
    const code = text.charCodeAt(i)
    seen |= code
    buffer[length + i] = code
  }
  if (seen < 0x80) out.length = length + chars
  else appendAnyText(text, out)
}

function appendAnyText(text: string, out: Bytes): void {
  const room = text.length > GUESS_SIZE_CHARS ? Buffer.byteLength(text) : text.length * MAX_BYTES_PER_CHAR
  out.reserve(room)
  const written = (out.buffer as TextBuffer).utf8Write(text, out.length, room)
  if (written !== text.length && !text.isWellFormed()) {
    throw new Refusal('a string with half of a surrogate pair', 'Repair it with toWellFormed()')
  }
  out.length += written
}

/** Reads UTF-8. A leading byte-order mark is part of the text. */
export function readText(source: Buffer, start: number, end: number): string {
  return (
    (end - start <= LOOP_READ_BYTES && readShortAscii(source, start, end)) ||
    (source as TextBuffer).utf8Slice(start, end)
  )
}

const { fromCharCode } = String

/** V8 builds a flat string in place only when `fromCharCode` has a fixed number of arguments. */
// prettier-ignore
function readShortAscii(s: Buffer, i: number, end: number): string | undefined {
  let seen = 0
  for (let at = i; at < end; at++) seen |= s[at]
  if (seen >= 0x80) return undefined
  switch (end - i) {
    case 1: return fromCharCode(s[i])
    case 2: return fromCharCode(s[i], s[i+1])
    case 3: return fromCharCode(s[i], s[i+1], s[i+2])
    case 4: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3])
    case 5: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4])
    case 6: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5])
    case 7: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6])
    case 8: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7])
    case 9: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8])
    case 10: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9])
    case 11: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10])
    case 12: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10], s[i+11])
    case 13: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10], s[i+11], s[i+12])
    case 14: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10], s[i+11], s[i+12], s[i+13])
    case 15: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10], s[i+11], s[i+12], s[i+13], s[i+14])
    case 16: return fromCharCode(s[i], s[i+1], s[i+2], s[i+3], s[i+4], s[i+5], s[i+6], s[i+7], s[i+8], s[i+9],
      s[i+10], s[i+11], s[i+12], s[i+13], s[i+14], s[i+15])
    default: return undefined
  }
}
