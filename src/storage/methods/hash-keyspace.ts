import { Keyspace, type KeyspaceOptions } from '../records/keyspace.js'
import type { StorageAccess } from '../records/storage-access.js'
import type { Rule } from '../records/tree-writer.js'
import { Bytes } from '../../common/bytes.js'
import { codeOf } from '../../common/errors.js'
import type { Outcome } from '../../runtime/memory/wait.js'
import { HASH_BYTES, HASH_VALUES, leadingHash, writeBoundary } from '../btree/bucket-layout.js'
import type { HashTree } from '../btree/hash-tree.js'
import { freeBytes } from '../btree/node-edit.js'
import { countOf, NodeField, prefixLengthOf, SlotField, slotOf } from '../btree/node-layout.js'
import { Fence } from '../btree/path.js'
import type { Txn } from '../../regions/txn/txn.js'

/** How full a bucket is on average. One that is next in line to split has up to twice as much. */
const PAGE_LOAD = 0.55
/** Each sample moves the estimate by this share of their difference. */
const SAMPLE_WEIGHT = 1 / 64
/** A leaf with few hashes gives a wild sample. None counts for more than this many times the table's capacity. */
const MAX_SAMPLE = 8
const MAX_SPLITS_PER_PUT = 2
const OVERWRITES_PER_PROBE = 16

const boundary = new Bytes()

/** In keys if there is a fill factor, and else in bytes. */
export const loadPerBucket = (pageBytes: number, fillFactor: number): number =>
  fillFactor || (pageBytes - NodeField.Prefix) * PAGE_LOAD

const randomHash = (): number => (Math.random() * HASH_VALUES) | 0

/**
 * The records of a hash database, which add a bucket whenever they outgrow those that there are. A shared count would
 * be a hot spot, so each writer estimates the load: hashes are uniform, so a new key's leaf is a fair sample of all.
 * An overwritten key's is not, since it may be a hot one. So overwrites, and a handle's first put, probe a random leaf.
 */
export class HashKeyspace extends Keyspace {
  declare readonly tree: HashTree
  /** The load is in keys if there is a fill factor, and else in bytes. */
  private readonly countsKeys: boolean
  private readonly loadPerBucket: number
  private load = 0
  private hasProbed = false
  private bucketsSeen = 0
  private overwritesUntilProbe = 0
  /** It changes only after a probe, so that a step which has waited for the leaf comes back to it. */
  private probedHash = randomHash()

  constructor(storage: StorageAccess, tree: HashTree, fillFactor: number, options: KeyspaceOptions) {
    super(storage, tree, options)
    this.countsKeys = fillFactor > 0
    this.loadPerBucket = loadPerBucket(tree.pageBytes, fillFactor)
  }

  /** The table grows before the put, since a step that has stored its record must not wait and run again. */
  override store(txn: Txn, key: Bytes, value: Bytes, rule: Rule): Outcome<boolean> {
    if (this.overwritesUntilProbe <= 0) this.probe()
    // Compaction has taken buckets away, and the estimate is of the records that there once were.
    if (this.tree.buckets < this.bucketsSeen) this.load = Math.min(this.load, this.capacity)
    this.bucketsSeen = this.tree.buckets
    for (let splits = 0; splits < MAX_SPLITS_PER_PUT && this.isCrowded; splits++) {
      this.checkLive()
      this.tree.splitNextBucket()
    }
    const outcome = super.store(txn, key, value, rule)
    const index = this.storage.writer.addedIndex
    if (outcome === false) return outcome
    if (index >= 0) this.sampleNewKey(index)
    else this.overwritesUntilProbe--
    return outcome
  }

  private get isCrowded(): boolean {
    return this.tree.buckets > 0 && this.load > this.capacity
  }

  private get capacity(): number {
    return this.tree.buckets * this.loadPerBucket
  }

  /** One leaf is a poor sample. So the first estimate is halved, and adds one bucket at most. */
  private probe(): void {
    const share = this.descendToProbed() ? this.leafShare() : 0
    if (share > 0) {
      const sample = this.sampleOf(this.leafLoad(), share)
      if (this.hasProbed) this.load += SAMPLE_WEIGHT * (sample - this.load)
      else this.load = Math.min(sample / 2, this.capacity + this.loadPerBucket)
    }
    this.hasProbed = true
    this.overwritesUntilProbe = OVERWRITES_PER_PROBE
    this.probedHash = randomHash()
  }

  /** Damage to a leaf that the put does not need is no reason to fail it. */
  private descendToProbed(): boolean {
    this.checkLive()
    try {
      return this.tree.descend(writeBoundary(this.probedHash, boundary), false)
    } catch (error) {
      if (codeOf(error) !== 'DB_CORRUPT') throw error
      return false
    }
  }

  /** The leaf is no longer latched, but a torn read only spoils one sample. */
  private sampleNewKey(index: number): void {
    const { path } = this.tree
    const count = countOf(path.view, path.offset)
    const share = this.leafShare()
    const isDuplicate = (index > 0 && this.repeatsHash(index)) || (index + 1 < count && this.repeatsHash(index + 1))
    if (isDuplicate || share <= 0 || count === 0) return
    const inLeaf = this.leafLoad()
    const own = this.countsKeys ? 1 : inLeaf / count
    this.load += own + SAMPLE_WEIGHT * (this.sampleOf(inLeaf - own, share) - this.load)
  }

  private sampleOf(load: number, share: number): number {
    return Math.min(load / share, MAX_SAMPLE * this.capacity)
  }

  private leafLoad(): number {
    const { path, pageBytes } = this.tree
    return this.countsKeys
      ? this.distinctHashes(countOf(path.view, path.offset))
      : pageBytes - NodeField.Prefix - freeBytes(path.view, path.offset)
  }

  private leafShare(): number {
    const tree = this.tree
    const { depth } = tree.path
    if (depth === 0) return tree.share
    const [low, high] = [false, true].map((isHigh) => {
      const found = tree.fence(depth, isHigh, boundary)
      return found === Fence.Found
        ? leadingHash(boundary) >>> 0
        : found === Fence.None
          ? Number(isHigh) * HASH_VALUES
          : NaN
    })
    return (high - low) / HASH_VALUES || 0
  }

  private distinctHashes(count: number): number {
    let distinct = Math.min(count, 1)
    for (let index = 1; index < count; index++) if (!this.repeatsHash(index)) distinct++
    return distinct
  }

  /** Whether a record of the leaf has the same hash as the one before it. */
  private repeatsHash(index: number): boolean {
    const { view, offset } = this.tree.path
    const prefixLength = prefixLengthOf(view, offset)
    const head = slotOf(view, offset, index) + SlotField.Head
    const difference = view.getInt32(head, true) ^ view.getInt32(head - SlotField.Size, true)
    return prefixLength >= HASH_BYTES || difference >>> (8 * prefixLength) === 0
  }
}
