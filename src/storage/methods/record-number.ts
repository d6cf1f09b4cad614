import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import type { Codec } from '../../common/codecs/codec.js'
import { NUMBER_KEY_BYTES, numberKey, writeNumberKey } from '../btree/number-key.js'

const MAX_RECORD_NUMBER = 2 ** 48 - 1

export function checkRecordNumber(number: unknown): number {
  if (typeof number === 'number' && Number.isInteger(number) && number >= 1 && number <= MAX_RECORD_NUMBER)
    return number
  throw invalid(`a record number is an integer from 1 to ${MAX_RECORD_NUMBER}, not ${describeValue(number)}`)
}

/** The number that an append takes after this one. */
export function numberAfter(highest: number): number {
  if (highest < MAX_RECORD_NUMBER) return highest + 1
  throw invalid(`cannot append, since record number ${MAX_RECORD_NUMBER} has been used and is the last`)
}

/** A range's bound may also lie outside the record numbers, as in `{ gt: 0 }`. */
export function encodeNumberBound(bound: unknown): Bytes {
  const isOutside = typeof bound === 'number' && (bound < 1 || bound > MAX_RECORD_NUMBER)
  return numberKey(isOutside ? (bound < 1 ? 0 : MAX_RECORD_NUMBER + 1) : checkRecordNumber(bound))
}

export const recordNumberCodec: Codec = {
  encode(number, out) {
    out.reserve(NUMBER_KEY_BYTES)
    writeNumberKey(out.view, out.length, checkRecordNumber(number))
    out.length += NUMBER_KEY_BYTES
  },
  decode: (source, start) => source.readUInt32BE(start) * 2 ** 32 + source.readUInt32BE(start + 4),
}
