import { Bytes } from '../../common/bytes.js'

// A key that something can follow without changing its order: seven of its bits in each byte, under a set top bit,
// and then a zero. Unlike escaping, this costs a seventh whatever the key holds.

const TERMINATOR = 0
const MARK = 0x80

const original = new Bytes()

export const maxUnpackedBytes = (packedBytes: number): number => Math.floor(((packedBytes - 1) * 7) / 8)

/** Packs what the key holds from `start` on. */
export function packKey(key: Bytes, start: number): void {
  const { buffer: source, length } = original.assign(key)
  key.reserve(Math.ceil(length / 7) + 1)
  const { buffer } = key
  let end = start
  let pending = 0
  let bits = 0
  for (let at = start; at < length; at++) {
    pending = (pending << 8) | source[at]
    for (bits += 8; bits >= 7; bits -= 7) buffer[end++] = MARK | (pending >> (bits - 7))
  }
  if (bits > 0) buffer[end++] = MARK | (pending << (7 - bits))
  buffer[end++] = TERMINATOR
  key.length = end
}

/** Just past the terminator. */
export function packedEnd(source: Buffer, start: number, limit: number): number {
  let at = start
  while (at < limit - 1 && source[at] !== TERMINATOR) at++
  return at + 1
}

export function unpackKey(source: Buffer, start: number, end: number, out: Bytes): void {
  out.length = 0
  out.reserve(end - start)
  let pending = 0
  let bits = 0
  for (let at = start; at < end - 1; at++) {
    pending = (pending << 7) | (source[at] ^ MARK)
    if ((bits += 7) >= 8) out.buffer[out.length++] = pending >> (bits -= 8)
  }
}

/** The least key after all that start with this packed one. */
export function pastPacked(packed: Bytes): Bytes {
  const past = packed.clone()
  past.buffer[past.length - 1] = TERMINATOR + 1
  return past
}
