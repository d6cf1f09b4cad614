// Checking that a value will come back unchanged takes a walk over all of it, so the same walk writes the bytes.
// That also fixes the bytes of each value for good, which sorted duplicates rely on.
import { types } from 'node:util'
import type { Bytes } from '../bytes.js'
import { Extension, FIX_COLLECTION_LIMIT, Token, TYPED_ARRAYS } from './msgpack-format.js'
import { writeBigint, writeNumber, writeSizedHeader, writeString, writeTimestamp } from './msgpack-scalars.js'
import { appendBytes } from './raw.js'
import { Refusal, within } from './refusal.js'
import {
  checkArray,
  checkDepth,
  checkNoSymbolKeys,
  classNameOf,
  isDate,
  isPlainObject,
  timeOf,
  unsupported,
} from './shapes.js'

/** A small value that refers many times to the same parts would otherwise fill all memory. */
const MAX_BYTES = 2 ** 30

export function writeValue(value: unknown, out: Bytes, depth: number): void {
  if (typeof value === 'string') writeString(value, out)
  else if (typeof value === 'number') writeNumber(value, out)
  else if (typeof value === 'boolean') out.appendByte(value ? Token.True : Token.False)
  else if (value === null) out.appendByte(Token.Nil)
  else if (typeof value === 'object') writeObject(value, out, depth)
  else if (typeof value === 'bigint') writeBigint(value, out)
  else if (value !== undefined) throw unsupported(value)
  else if (depth > 0) writeMarker(Extension.Undefined, out)
  else throw new Refusal('undefined, which is what a missing key reads as', 'Store null, or delete the key')
}

function writeObject(value: object, out: Bytes, depth: number): void {
  checkDepth(depth)
  if (out.length > MAX_BYTES) throw new Refusal(`more than ${MAX_BYTES} bytes`, 'Split the value')
  if (Array.isArray(value)) {
    checkArray(value)
    writeArray(value, out, depth)
  } else if (isPlainObject(value)) writeRecord(value, out, depth)
  else if (ArrayBuffer.isView(value)) writeView(value, out)
  else if (isDate(value)) writeTimestamp(timeOf(value), out)
  else if (types.isMap(value) && classNameOf(value) === 'Map') writeEntries(Extension.Map, [...value], out, depth)
  else if (types.isSet(value) && classNameOf(value) === 'Set')
    writeArray([...value], writeMarker(Extension.Set, out), depth)
  else throw unsupported(value)
}

function writeArray(array: unknown[], out: Bytes, depth: number): void {
  const { length } = array
  writeCount(Token.FixArray, Token.Array16, length, out)
  let index = 0
  try {
    for (; index < length; index++) writeValue(array[index], out, depth + 1)
  } catch (error) {
    throw within(error, index)
  }
}

function writeRecord(record: Record<string, unknown>, out: Bytes, depth: number): void {
  checkNoSymbolKeys(record)
  const keys = Object.keys(record)
  if (!keys.every(isOrdinaryKey)) return writeEntries(Extension.ObjectEntries, Object.entries(record), out, depth)
  writeCount(Token.FixMap, Token.Map16, keys.length, out)
  let index = 0
  try {
    for (; index < keys.length; index++) {
      writeString(keys[index], out)
      writeValue(record[keys[index]], out, depth + 1)
    }
  } catch (error) {
    throw within(error, keys[index])
  }
}

const isOrdinaryKey = (key: string): boolean => key !== '__proto__'

function writeEntries(extension: Extension, entries: unknown[][], out: Bytes, depth: number): void {
  writeCount(Token.FixArray, Token.Array16, entries.length, writeMarker(extension, out))
  for (const entry of entries) writeArray(entry, out, depth)
}

function writeView(view: ArrayBufferView, out: Bytes): void {
  if (Buffer.isBuffer(view)) {
    writeSizedHeader(Token.Binary8, view.length, out)
    return appendBytes(view, out)
  }
  const kind = TYPED_ARRAYS.indexOf(classNameOf(view))
  if (kind < 0) throw unsupported(view)
  writeSizedHeader(Token.Extension8, 1 + view.byteLength, out)
  out.appendByte(Extension.TypedArray).appendByte(kind)
  if (view.byteLength > 0) appendBytes(new Uint8Array(view.buffer, view.byteOffset, view.byteLength), out)
}

function writeCount(fixToken: Token, token16: Token, count: number, out: Bytes): void {
  if (count < FIX_COLLECTION_LIMIT) out.appendByte(fixToken | count)
  else if (count < 0x100) out.appendByte(token16).appendByte(0).appendByte(count)
  else writeSizedHeader(token16 - 1, count, out)
}

/** An extension with one unused byte, which stands alone or says how to read the next value. */
const writeMarker = (extension: Extension, out: Bytes): Bytes =>
  out.appendByte(Token.FixExtension1).appendByte(extension).appendByte(0)
