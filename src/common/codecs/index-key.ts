// An index key is an ordered key that other bytes can follow: one element, written as inside an array, and then End.
// The key itself, or an element of a tuple, may also be null.
import type { Bytes } from '../bytes.js'
import { corrupt } from '../errors.js'
import type { Codec } from './codec.js'
import { Tag } from './ordered-format.js'
import { elementEnd, readInnerElement } from './ordered-reader.js'
import { writeElement } from './ordered-writer.js'
import { explain, within } from './refusal.js'
import { checkArray } from './shapes.js'

/** Where the key that was read last ends. */
let position = 0

function writePart(part: unknown, out: Bytes): void {
  if (part === null) out.appendByte(Tag.Null)
  // A computed field may well be -0, and should be found as 0.
  else writeElement(part === 0 ? 0 : part, out, 1, Array.isArray(part) ? [] : undefined)
}

/** It throws a `Refusal`, whose path starts with the position of the part. */
export function writeIndexTuple(parts: readonly unknown[], out: Bytes): void {
  out.appendByte(Tag.Array)
  let index = 0
  try {
    for (; index < parts.length; index++) writePart(parts[index], out)
  } catch (error) {
    throw within(error, index)
  }
  out.appendByte(Tag.End).appendByte(Tag.End)
}

/** It throws a `Refusal`. */
export function writeIndexKey(key: unknown, out: Bytes): void {
  if (Array.isArray(key)) {
    checkArray(key)
    return writeIndexTuple(key, out)
  }
  writePart(key, out)
  out.appendByte(Tag.End)
}

function readPart(source: Buffer, end: number): unknown {
  if (position < end && source[position] === Tag.Null) return (position++, null)
  const part = readInnerElement(source, position, end)
  position = elementEnd()
  return part
}

function readEnd(source: Buffer, end: number): void {
  if (position >= end || source[position++] !== Tag.End)
    throw corrupt('an index entry does not start with an index key')
}

/** Reads the index key at the start of the bytes. */
export function readIndexKey(source: Buffer, start: number, end: number): unknown {
  let key
  position = start
  if (source[start] === Tag.Array) {
    key = []
    for (position++; position < end && source[position] !== Tag.End;) key.push(readPart(source, end))
    readEnd(source, end)
  } else key = readPart(source, end)
  readEnd(source, end)
  return key
}

/** Just past the key that `readIndexKey` has read last. */
export const indexKeyEnd = (): number => position

export const hasNull = (key: unknown): boolean => key === null || (Array.isArray(key) && key.includes(null))

export const KEY_TYPES = 'a string, number, bigint, boolean, Date, Uint8Array, null or an array of these'

/** `decode` ignores what follows the key. */
export const indexKeyCodec: Codec = {
  encode(key, out) {
    try {
      writeIndexKey(key, out)
    } catch (error) {
      throw explain(error, 'an index key', `Use ${KEY_TYPES}`)
    }
  },
  decode: readIndexKey,
}
