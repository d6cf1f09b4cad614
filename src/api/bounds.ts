import type { Bytes } from '../common/bytes.js'
import { Tag } from '../common/codecs/ordered-format.js'
import { invalid } from '../common/errors.js'
import { describeValue } from '../common/printable.js'
import type { Bounds } from '../storage/records/span.js'
import type { KeyEncoding, RangeOptions } from './types/index.js'

/** The stored keys from `low` up to, but not including, `high`. With no `high`, they go on to the last key. */
export interface KeyInterval {
  readonly low: Bytes
  readonly high: Bytes | undefined
}

export interface BoundEncoder {
  encodeBound(key: unknown): Bytes
  encodePrefix(prefix: unknown): KeyInterval
}

export function encodeBounds(encoder: BoundEncoder, options: RangeOptions<unknown>): Bounds {
  const encode = (key: unknown): Bytes | undefined => (key === undefined ? undefined : encoder.encodeBound(key))
  const { gt, gte, lt, lte, prefix, reverse = false } = options
  const bounds = { gt: encode(gt), gte: encode(gte), lt: encode(lt), lte: encode(lte), reverse }
  if (prefix === undefined) return bounds
  const { low, high } = encoder.encodePrefix(prefix)
  if (!bounds.gte || bounds.gte.compare(low) < 0) bounds.gte = low
  if (high && (!bounds.lt || bounds.lt.compare(high) > 0)) bounds.lt = high
  return bounds
}

/** Given a prefix and its encoding, the least encoding after those of all keys with that prefix, if there is one. */
export function pastPrefix(prefix: unknown, encoded: Bytes, encoding: KeyEncoding): Bytes | undefined {
  // The tag of a further element is below More. More itself would go on with the last element, as 'ab' does with 'a'.
  if (encoding === 'ordered' && Array.isArray(prefix)) return encoded.clone().appendByte(Tag.More)
  if (typeof prefix !== 'string' && !ArrayBuffer.isView(prefix)) {
    throw invalid(
      `a prefix is an array, a string or bytes, not ${describeValue(prefix)}. ` +
        'For tuples that start with this value, put it in an array.',
    )
  }
  const past = encoded.clone()
  while (past.length > 0 && past.buffer[past.length - 1] === 0xff) past.length--
  if (past.length === 0) return undefined
  past.buffer[past.length - 1]++
  return past
}
