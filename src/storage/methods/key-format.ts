import type { Descriptor } from '../records/descriptor.js'
import { Bytes } from '../../common/bytes.js'
import type { Codec } from '../../common/codecs/codec.js'
import { keyCodecs } from '../../common/codecs/index.js'
import { HASH_BYTES } from '../btree/bucket-layout.js'
import { maxKeyBytes } from '../btree/node-layout.js'
import { EXPIRY_KEY_BYTES } from '../records/expiry-layout.js'
import { hashKey } from './key-hash.js'
import { maxUnpackedBytes, packedEnd, packKey, unpackKey } from './packed-key.js'
import { recordNumberCodec } from './record-number.js'

/** What is left at least, after the longest key, to tell its duplicates apart. */
const MIN_SUFFIX_BYTES = 8

const unpacked = new Bytes()

/**
 * How a caller's key is stored. Its *key prefix* is its hash, in a hash database, and then its encoding, which is
 * packed if there are duplicates. The key prefix names the key's lock. A record's key is the key prefix, and a
 * duplicate's has a suffix too.
 */
export class KeyFormat {
  /** `encode` gives only the encoding, and `decode` takes a whole record key or a key prefix. */
  readonly codec: Codec
  /** Where the encoding starts. */
  readonly start: number
  /** Of the encoding. */
  readonly maxBytes: number
  readonly isPlain: boolean
  private readonly seed: number | undefined
  private readonly isPacked: boolean

  constructor({ type, keyEncoding, pageSize, duplicates, recordNumbers, expiry, hashSeed }: Descriptor) {
    const codec = type === 'recno' || type === 'queue' ? recordNumberCodec : keyCodecs[keyEncoding]
    this.seed = hashSeed
    this.isPacked = duplicates !== undefined
    this.start = type === 'hash' ? HASH_BYTES : 0
    this.isPlain = this.start === 0 && !this.isPacked
    // The index of a counted tree puts a level before each key, and the expiry tree a time.
    const room = maxKeyBytes(pageSize) - this.start - (recordNumbers ? 1 : 0) - (expiry ? EXPIRY_KEY_BYTES : 0)
    this.maxBytes = this.isPacked ? maxUnpackedBytes(room - MIN_SUFFIX_BYTES) : room
    this.codec = this.isPlain
      ? codec
      : {
          encode: (key, out) => codec.encode(key, out),
          decode: (source, start, end) => this.decode(codec, source, start, end),
        }
  }

  /** Turns an encoding that begins at `start` into its key prefix. */
  toKeyPrefix(key: Bytes): void {
    if (this.seed !== undefined) key.view.setInt32(0, hashKey(key.view, HASH_BYTES, key.length, this.seed))
    if (this.isPacked) packKey(key, this.start)
  }

  /** For the record key from `start` to `end`. */
  keyPrefixEnd(source: Buffer, start: number, end: number): number {
    return this.isPacked ? packedEnd(source, start + this.start, end) : end
  }

  hasItsHash({ buffer, view }: Bytes, start: number, end: number): boolean {
    const hash = view.getInt32(start)
    if (!this.isPacked) return hash === hashKey(view, start + HASH_BYTES, end, this.seed!)
    unpackKey(buffer, start + HASH_BYTES, this.keyPrefixEnd(buffer, start, end), unpacked)
    return hash === hashKey(unpacked.view, 0, unpacked.length, this.seed!)
  }

  private decode(codec: Codec, source: Buffer, start: number, end: number): unknown {
    if (!this.isPacked) return codec.decode(source, start + this.start, end)
    unpackKey(source, start + this.start, this.keyPrefixEnd(source, start, end), unpacked)
    return codec.decode(unpacked.buffer, 0, unpacked.length)
  }
}
