import type { Bytes } from '../bytes.js'
import type { Codec } from './codec.js'
import { explain } from './refusal.js'
import { isBytes, unsupported } from './shapes.js'
import { appendText, readText } from './text.js'

/** Up to this length, a loop in JavaScript is faster than `Buffer.copy`. */
const LOOP_COPY_BYTES = 48

export function appendBytes(bytes: Uint8Array, out: Bytes): void {
  if (bytes.length === 0) return
  out.reserve(bytes.length)
  out.buffer.set(bytes, out.length)
  out.length += bytes.length
}

export function readBytes(source: Buffer, start: number, end: number): Buffer {
  const length = end - start
  const copy = Buffer.allocUnsafe(length)
  if (length > LOOP_COPY_BYTES) source.copy(copy, 0, start, end)
  else for (let i = 0; i < length; i++) copy[i] = source[start + i]
  return copy
}

export const utf8Codec = (role: 'key' | 'value'): Codec => ({
  encode(value, out) {
    try {
      if (typeof value !== 'string') throw unsupported(value)
      appendText(value, out)
    } catch (error) {
      throw explain(error, `the 'utf8' ${role} encoding`, 'Pass a string')
    }
  },
  decode: readText,
  isText: true,
})

export const binaryCodec = (role: 'key' | 'value'): Codec => ({
  encode(value, out) {
    if (!isBytes(value))
      throw explain(unsupported(value), `the 'binary' ${role} encoding`, 'Pass a Buffer or a Uint8Array')
    appendBytes(value, out)
  },
  decode: readBytes,
})
