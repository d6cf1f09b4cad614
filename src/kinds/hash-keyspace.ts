import { Keyspace, type KeyspaceOptions } from '../access/keyspace.js'
import type { Storage } from '../access/storage.js'
import type { Rule } from '../access/tree-writer.js'
import { Bytes } from '../base/bytes.js'
import type { Outcome } from '../memory/wait.js'
import { HASH_BYTES, HASH_VALUES, leadingHash } from '../tree/bucket-layout.js'
import type { HashTree } from '../tree/hash-tree.js'
import { freeBytes } from '../tree/node-edit.js'
import { countOf, NodeField, prefixLengthOf, SlotField, slotOf } from '../tree/node-layout.js'
import { Fence } from '../tree/path.js'
import type { Txn } from '../txn/txn.js'

/** How full a bucket is on average. One that is next in line to split has up to twice as much. */
const PAGE_LOAD = 0.55
/** Each sample moves the estimate by this share of their difference. */
const SAMPLE_WEIGHT = 1 / 64
/** A leaf with few hashes gives a wild sample. None counts for more than this many times the table's capacity. */
const MAX_SAMPLE = 8
const MAX_SPLITS_PER_PUT = 2

const fence = new Bytes()

/**
 * The records of a hash database, which add a bucket whenever they outgrow those that there are. A shared count would
 * be a hot spot, so each writer estimates the load: hashes are uniform, so a new key's leaf is a fair sample of all.
 */
export class HashKeyspace extends Keyspace {
  readonly #tree: HashTree
  /** The load is in keys if there is a fill factor, and else in bytes. */
  readonly #countsKeys: boolean
  readonly #loadPerBucket: number
  #load = 0

  constructor(storage: Storage, tree: HashTree, fillFactor: number, options: KeyspaceOptions) {
    super(storage, tree, options)
    this.#tree = tree
    this.#countsKeys = fillFactor > 0
    this.#loadPerBucket = fillFactor || (tree.pageBytes - NodeField.Prefix) * PAGE_LOAD
  }

  /** It grows first, since a step that has stored its record must not wait and run again. */
  override put(txn: Txn, key: Bytes, value: Bytes, rule?: Rule): Outcome<boolean> {
    for (let splits = 0; splits < MAX_SPLITS_PER_PUT && this.#isCrowded; splits++) {
      this.checkLive()
      this.#tree.splitNextBucket()
    }
    const outcome = super.put(txn, key, value, rule)
    const index = this.storage.writer.addedIndex
    if (outcome !== false && index >= 0) this.#sample(index)
    return outcome
  }

  get #isCrowded(): boolean {
    const { buckets } = this.#tree
    return buckets > 0 && this.#load > buckets * this.#loadPerBucket
  }

  /** The leaf is no longer latched, but a torn read only spoils one sample. */
  #sample(index: number): void {
    const { path, pageBytes, buckets } = this.#tree
    const count = countOf(path.view, path.offset)
    const share = this.#leafShare()
    const isDuplicate = (index > 0 && this.#repeatsHash(index)) || (index + 1 < count && this.#repeatsHash(index + 1))
    if (isDuplicate || share <= 0 || count === 0) return
    const inLeaf = this.#countsKeys
      ? this.#distinctHashes(count)
      : pageBytes - NodeField.Prefix - freeBytes(path.view, path.offset)
    const own = this.#countsKeys ? 1 : inLeaf / count
    const sample = Math.min((inLeaf - own) / share, MAX_SAMPLE * buckets * this.#loadPerBucket)
    this.#load += own + SAMPLE_WEIGHT * (sample - this.#load)
  }

  #leafShare(): number {
    const tree = this.#tree
    const { depth } = tree.path
    if (depth === 0) return tree.share
    const [low, high] = [false, true].map((isHigh) => {
      const found = tree.fence(depth, isHigh, fence)
      return found === Fence.Found
        ? leadingHash(fence) >>> 0
        : found === Fence.None
          ? Number(isHigh) * HASH_VALUES
          : NaN
    })
    return (high - low) / HASH_VALUES || 0
  }

  #distinctHashes(count: number): number {
    let distinct = 1
    for (let index = 1; index < count; index++) if (!this.#repeatsHash(index)) distinct++
    return distinct
  }

  /** Whether a record of the leaf has the same hash as the one before it. */
  #repeatsHash(index: number): boolean {
    const { view, offset } = this.#tree.path
    const prefixLength = prefixLengthOf(view, offset)
    const head = slotOf(view, offset, index) + SlotField.Head
    const difference = view.getInt32(head, true) ^ view.getInt32(head - SlotField.Size, true)
    return prefixLength >= HASH_BYTES || difference >>> (8 * prefixLength) === 0
  }
}
