import type { Bytes } from '../../common/bytes.js'

/**
 * A hash file's keys start with a big-endian hash, and each bucket holds one run of hashes. A bucket's number is the
 * leading bits of its hashes, reversed, so linear hashing's next bucket is always the upper half of an older one.
 */
export const HASH_BYTES = 4
export const HASH_VALUES = 2 ** 32

/** The directory is a radix tree from bucket numbers to root pages. Only compaction changes an entry that is set. */
export const enum DirectoryField {
  Type = 16,
  /** 0 where the entries are buckets, and not directory pages. */
  Level = 20,
  Entries = 32,
}

export const entriesPerDirectory = (pageBytes: number): number => (pageBytes - DirectoryField.Entries) / 4
export const entryField = (index: number): number => DirectoryField.Entries + index * 4

/** Turns a bucket's number into its first hash, and back. */
export function reverseBits(word: number): number {
  let bits = ((word >>> 1) & 0x55555555) | ((word & 0x55555555) << 1)
  bits = ((bits >>> 2) & 0x33333333) | ((bits & 0x33333333) << 2)
  bits = ((bits >>> 4) & 0x0f0f0f0f) | ((bits & 0x0f0f0f0f) << 4)
  return (bits >>> 24) | ((bits >>> 8) & 0xff00) | ((bits & 0xff00) << 8) | (bits << 24)
}

/** The greatest power of two that is at most the count: how many buckets there were when this round of splits began. */
const roundOf = (buckets: number): number => 1 << (31 - Math.clz32(buckets))

export function bucketOf(hash: number, buckets: number): number {
  const round = roundOf(buckets)
  const bucket = reverseBits(hash) & (2 * round - 1)
  return bucket < buckets ? bucket : bucket - round
}

/** The share of all hashes that a bucket holds. */
export function shareOf(bucket: number, buckets: number): number {
  const round = roundOf(buckets)
  return (bucket < buckets - round || bucket >= round ? 0.5 : 1) / round
}

/** As a signed word. A separator may be shorter than a hash, and then counts as padded with zeros. */
export function leadingHash({ view, length }: Bytes): number {
  if (length >= HASH_BYTES) return view.getInt32(0)
  return length === 0 ? 0 : view.getInt32(0) & (-1 << (32 - 8 * length))
}

/** The least key with this hash: it has no trailing zeros, so it is empty for the first. */
export function writeBoundary(hash: number, out: Bytes): Bytes {
  out.view.setInt32(0, hash)
  for (out.length = HASH_BYTES; out.length > 0 && out.buffer[out.length - 1] === 0;) out.length--
  return out
}

/** The key before or after all of a bucket's. It is empty at either end of the file. */
export function writeBucketFence(bucket: number, buckets: number, high: boolean, out: Bytes): Bytes {
  return writeBoundary((reverseBits(bucket) + (high ? shareOf(bucket, buckets) * HASH_VALUES : 0)) | 0, out)
}
