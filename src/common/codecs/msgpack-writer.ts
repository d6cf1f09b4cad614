// Checking that a value will come back unchanged takes a walk over all of it, so the same walk writes the bytes.
// That also fixes the bytes of each value for good, which sorted duplicates rely on.
import { types } from 'node:util'
import type { Bytes } from '../bytes.js'
import { Extension, FIX_COLLECTION_LIMIT, Token, TYPED_ARRAYS } from './msgpack-format.js'
import { writeBigint, writeNumber, writeSizedHeader, writeString, writeTimestamp } from './msgpack-scalars.js'
import { appendBytes } from './raw.js'
import { Refusal, within } from './refusal.js'
import { checkArray, checkNoSymbolKeys, classNameOf, isDate, isPlainObject, timeOf, unsupported } from './shapes.js'
import { descend, Walk } from './walk.js'

export function writeValue(value: unknown, out: Bytes): void {
  if (typeof value === 'string') writeString(value, out)
  else if (typeof value === 'object' && value !== null) writeObject(value, out, 0, new Walk(value))
  else if (value !== undefined) writeScalar(value, out)
  else throw new Refusal('undefined, which is what a missing key reads as', 'Store null, or delete the key')
}

function writePart(value: unknown, out: Bytes, depth: number, walk: Walk): void {
  if (typeof value === 'string') {
    walk.count(value.length)
    writeString(value, out)
  } else if (typeof value === 'object' && value !== null) writeObject(value, out, depth, walk)
  else writeScalar(value, out)
}

function writeScalar(value: unknown, out: Bytes): void {
  if (typeof value === 'number') writeNumber(value, out)
  else if (typeof value === 'boolean') out.appendByte(value ? Token.True : Token.False)
  else if (value === null) out.appendByte(Token.Nil)
  else if (value === undefined) writeMarker(Extension.Undefined, out)
  else if (typeof value === 'bigint') writeBigint(value, out)
  else throw unsupported(value)
}

function writeObject(value: object, out: Bytes, depth: number, walk: Walk): void {
  descend(walk.ancestors, value, depth)
  if (Array.isArray(value)) {
    checkArray(value)
    writeArray(value, out, depth, walk)
  } else if (isPlainObject(value)) writeRecord(value, out, depth, walk)
  else if (ArrayBuffer.isView(value)) {
    walk.count(value.byteLength)
    writeView(value, out)
  } else if (isDate(value)) writeTimestamp(timeOf(value), out)
  else if (types.isMap(value) && classNameOf(value) === 'Map') writeEntries(Extension.Map, [...value], out, depth, walk)
  else if (types.isSet(value) && classNameOf(value) === 'Set')
    writeArray([...value], writeMarker(Extension.Set, out), depth, walk)
  else throw unsupported(value)
}

function writeArray(array: unknown[], out: Bytes, depth: number, walk: Walk): void {
  const { length } = array
  walk.count(length)
  writeCount(Token.FixArray, Token.Array16, length, out)
  let index = 0
  try {
    for (; index < length; index++) writePart(array[index], out, depth + 1, walk)
  } catch (error) {
    throw within(error, index)
  }
}

function writeRecord(record: Record<string, unknown>, out: Bytes, depth: number, walk: Walk): void {
  checkNoSymbolKeys(record)
  const keys = Object.keys(record)
  // Loading by name would search V8's caches for each property. A getter that deletes one makes the lists differ.
  let values = Object.values(record)
  if (values.length !== keys.length) values = keys.map((key) => record[key])
  if (keys.includes('__proto__')) {
    return writeEntries(
      Extension.ObjectEntries,
      keys.map((key, index) => [key, values[index]]),
      out,
      depth,
      walk,
    )
  }
  writeCount(Token.FixMap, Token.Map16, keys.length, out)
  let index = 0
  try {
    for (; index < keys.length; index++) {
      walk.count(1 + keys[index].length)
      writeString(keys[index], out)
      writePart(values[index], out, depth + 1, walk)
    }
  } catch (error) {
    throw within(error, keys[index])
  }
}

function writeEntries(extension: Extension, entries: unknown[][], out: Bytes, depth: number, walk: Walk): void {
  writeCount(Token.FixArray, Token.Array16, entries.length, writeMarker(extension, out))
  for (const entry of entries) writeArray(entry, out, depth, walk)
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
