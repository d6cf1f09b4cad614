/**
 * A message is a list of items, each a tag byte and what that calls for. Nearly all items are small numbers, flags and a
 * few words, which take a fraction of the time here that they would in a general encoding.
 */
import type { Bytes } from '../common/bytes.js'
import { valueCodecs } from '../common/codecs/index.js'
import { invalid, type ClowderError } from '../common/errors.js'

const enum Tag {
  /** A tag up to here is that number itself. */
  LargestNumber = 127,
  Undefined,
  False,
  True,
  Uint32,
  Double,
  /** A 32-bit length, and a value in the 'msgpack' encoding. */
  Packed,
  /** The tags from here on stand for `WORDS`. */
  FirstWord,
}

/** Part of the protocol's version. Any other text is packed. */
const WORDS = [
  'read',
  'write',
  'begin',
  'commit',
  'abort',
  'cursor',
  'scan',
  'get',
  'has',
  'put',
  'delete',
  'append',
  'increment',
]
const TAGS_OF_WORDS = new Map(WORDS.map((word, index) => [word, Tag.FirstWord + index]))
const LONGEST_PLAIN_BYTES = 9

export const malformed = (what: string): ClowderError => invalid(`a message between processes is malformed: ${what}`)

export function appendItem(item: unknown, out: Bytes): void {
  out.reserve(LONGEST_PLAIN_BYTES)
  const { buffer, view } = out
  const at = out.length++
  if (typeof item === 'number') {
    if (!Object.is(item >>> 0, item)) {
      buffer[at] = Tag.Double
      view.setFloat64(at + 1, item, true)
      out.length += 8
    } else if (item > Tag.LargestNumber) {
      buffer[at] = Tag.Uint32
      view.setUint32(at + 1, item, true)
      out.length += 4
    } else buffer[at] = item
  } else if (item === undefined) buffer[at] = Tag.Undefined
  else if (typeof item === 'boolean') buffer[at] = item ? Tag.True : Tag.False
  else if ((buffer[at] = (typeof item === 'string' && TAGS_OF_WORDS.get(item)) || Tag.Packed) === Tag.Packed) {
    out.length += 4
    valueCodecs.msgpack.encode(item, out)
    out.view.setUint32(at + 1, out.length - at - 5, true)
  }
}

/** `view` is of the same bytes as `source`. */
export function readMessage(source: Buffer, view: DataView, start: number, end: number): unknown[] {
  const message: unknown[] = []
  for (let at = start; at < end;) {
    const tag: Tag = source[at++]
    let item: unknown
    if (tag <= Tag.LargestNumber) item = tag
    else if (tag >= Tag.FirstWord) {
      if (tag - Tag.FirstWord >= WORDS.length) throw malformed('an item is of no known kind')
      item = WORDS[tag - Tag.FirstWord]
    } else if (tag >= Tag.Uint32) {
      if (at + (tag === Tag.Double ? 8 : 4) > end) throw cutShort()
      item = tag === Tag.Double ? view.getFloat64(at, true) : view.getUint32(at, true)
      at += tag === Tag.Double ? 8 : 4
      if (tag === Tag.Packed) {
        if (at + (item as number) > end) throw cutShort()
        item = valueCodecs.msgpack.decode(source, at, (at += item as number))
      }
    } else if (tag !== Tag.Undefined) item = tag === Tag.True
    message.push(item)
  }
  return message
}

const cutShort = (): ClowderError => malformed('an item is longer than its message')
