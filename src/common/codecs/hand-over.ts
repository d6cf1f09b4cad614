import type { Bytes } from '../bytes.js'
import type { Codec } from './codec.js'
import { valueCodecs } from './index.js'
import { Token } from './msgpack-format.js'

/** A shorter value is copied for less than a new buffer costs. MessagePack gives every longer one a 32-bit length. */
const MIN_BYTES = 128 * 1024
const BINARY32 = Token.Binary8 + 2
const BINARY32_HEADER_BYTES = 5
/** The result keeps the whole buffer alive. */
const MAX_WASTE = 1 / 8

/**
 * Decodes a large value of plain bytes without a copy, by giving the caller the buffer that ends with it. `bytes` keeps
 * what comes before `start`. Undefined for any other value.
 */
export function takeBinary(codec: Codec, bytes: Bytes, start: number, end: number): Buffer | undefined {
  const length = end - start
  if (length < MIN_BYTES || end !== bytes.length || bytes.buffer.length > length * (1 + MAX_WASTE)) return undefined
  if (codec === valueCodecs.binary) return bytes.detach(start).subarray(start, end)
  const isBinary =
    codec === valueCodecs.msgpack &&
    bytes.buffer[start] === BINARY32 &&
    bytes.view.getUint32(start + 1) === length - BINARY32_HEADER_BYTES
  return isBinary ? bytes.detach(start).subarray(start + BINARY32_HEADER_BYTES, end) : undefined
}
