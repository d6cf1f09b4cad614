// A page's token is the place of its last entry and a checksum, in base64url. The checksum finds damage and tokens of
// another database. It is no signature: a scan keeps to its own bounds whatever place it is given.
import { crc32 } from 'node:zlib'
import { Bytes } from '../common/bytes.js'
import { invalid, type ClowderError } from '../common/errors.js'
import { quote } from '../common/printable.js'

const CHECKSUM_BYTES = 4

const checksumOf = (place: Uint8Array, name: string): number => crc32(Buffer.concat([Buffer.from(`${name}\0`), place]))

export const badToken = (name: string): ClowderError =>
  invalid(`the option after is damaged, or is not from a page of ${quote(name)}. Pass the last page's next unchanged.`)

export function encodeToken(place: Bytes, name: string): string {
  const checksum = Buffer.alloc(CHECKSUM_BYTES)
  checksum.writeUInt32LE(checksumOf(place.content(), name))
  return Buffer.concat([checksum, place.content()]).toString('base64url')
}

export function decodeToken(token: string, name: string): Bytes {
  const bytes = Buffer.from(token, 'base64url')
  // Node's decoder skips what it cannot read.
  if (bytes.length < CHECKSUM_BYTES || bytes.toString('base64url') !== token) throw badToken(name)
  const place = bytes.subarray(CHECKSUM_BYTES)
  if (bytes.readUInt32LE() !== checksumOf(place, name)) throw badToken(name)
  return Bytes.from(place)
}
