import type { Bytes } from '../bytes.js'
import { Refusal } from './refusal.js'

/** The methods under `write` and `toString`, which skip their parsing of arguments. */
export interface TextBuffer extends Buffer {
  utf8Write(text: string, offset: number, length: number): number
  utf8Slice(start: number, end: number): string
  latin1Slice(start: number, end: number): string
}

/** Up to this length, a loop in JavaScript is faster than a call into Node. */
const LOOP_WRITE_CHARS = 32
const LOOP_READ_BYTES = 16
/** Above this, measuring a string is cheaper than reserving for the worst case. */
const GUESS_SIZE_CHARS = 4096
const MAX_BYTES_PER_CHAR = 3

/** Appends `text` as UTF-8. */
export function appendText(text: string, out: Bytes): void {
  const chars = text.length
  if (chars > LOOP_WRITE_CHARS) return appendLongText(text, out)
  out.reserve(chars)
  if (putAscii(text, out.view, out.length)) out.length += chars
  else appendByCharacter(text, out)
}

/** Writes a byte for each character, and returns whether those are the text's UTF-8. */
export function putAscii(text: string, view: DataView, at: number): boolean {
  let seen = 0
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i)
    seen |= code
    view.setUint8(at + i, code)
  }
  return seen < 0x80
}

const halfOfPair = (): Refusal => new Refusal('a string with half of a surrogate pair', 'Repair it with toWellFormed()')

/** Node is quick only with ASCII, and does not say whether the text was well formed. */
function appendByCharacter(text: string, out: Bytes): void {
  const chars = text.length
  out.reserve(chars * MAX_BYTES_PER_CHAR)
  const { view } = out
  let at = out.length
  for (let i = 0; i < chars; i++) {
    const code = text.charCodeAt(i)
    if (code < 0x80) view.setUint8(at++, code)
    else if (code < 0x800) {
      view.setUint16(at, 0xc080 | ((code >> 6) << 8) | (code & 0x3f))
      at += 2
    } else if ((code & 0xf800) !== 0xd800) {
      view.setInt32(at, (0xe08080 | ((code >> 12) << 16) | ((code & 0xfc0) << 2) | (code & 0x3f)) << 8)
      at += 3
    } else {
      const point = text.codePointAt(i++)!
      if (point < 0x1_0000) throw halfOfPair()
      const bits = ((point >> 18) << 24) | ((point & 0x3f000) << 4) | ((point & 0xfc0) << 2) | (point & 0x3f)
      view.setInt32(at, 0xf0808080 | bits)
      at += 4
    }
  }
  out.length = at
}

function appendLongText(text: string, out: Bytes): void {
  const sample = text.charCodeAt(0) | text.charCodeAt(1) | text.charCodeAt(text.length >> 1)
  if (sample >= 0x80 && text.length <= GUESS_SIZE_CHARS) return appendByCharacter(text, out)
  const room = text.length > GUESS_SIZE_CHARS ? Buffer.byteLength(text) : text.length * MAX_BYTES_PER_CHAR
  out.reserve(room)
  const written = (out.buffer as TextBuffer).utf8Write(text, out.length, room)
  if (written !== text.length && !text.isWellFormed()) throw halfOfPair()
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
