import { Bytes } from '../../common/bytes.js'
import { LogLimit } from '../../regions/log/record-layout.js'
import type { Action } from './action.js'
import { addBucket, bucketLink, lookUpBucket } from './bucket-directory.js'
import {
  bucketOf,
  HASH_BYTES,
  leadingHash,
  reverseBits,
  shareOf,
  writeBoundary,
  writeBucketFence,
} from './bucket-layout.js'
import { purgeAround } from './merge.js'
import { META_PAGE, MetaField } from './meta-layout.js'
import { appendCells, newPageBuffer, startNode } from './node-edit.js'
import { childOf, countOf, levelOf, NodeField, prefixLengthOf } from './node-layout.js'
import { lowerBound, search } from './node-search.js'
import { Fence } from './path.js'
import { allocatePage } from './space-map.js'
import { Tree } from './tree.js'

const LAST_HASH = -1
/** Besides two pages for each level of its bucket, a split may hold the meta page, a map and the directory's. */
const OTHER_PAGES_IN_SPLIT = 2

const node = newPageBuffer()
const divider = new Bytes()

/**
 * Linear hashing. Each bucket is a small tree whose root only compaction moves: one leaf, until it overflows. Together
 * they hold the keys in order, so everything that works on a tree works here, and a split moves no key past a scan.
 */
export class HashTree extends Tree {
  /** How many there were at the last descent. */
  buckets = 0
  private bucket = 0
  /** For each bucket that this thread has been to: its root page, and `rootMoves` at that time. */
  private roots = new Int32Array(0)

  /** The share of all hashes that belongs to the bucket of the last descent. */
  get share(): number {
    return shareOf(this.bucket, this.buckets)
  }

  override forget(): void {
    super.forget()
    this.buckets = 0
    this.roots = new Int32Array(0)
  }

  override plantRoot(): void {
    this.act((action) => {
      if (action.word(META_PAGE, MetaField.Buckets) !== 0) return
      const page = allocatePage(action)
      startNode(node, this.pageBytes, 0, node, 0, 0)
      action.nodeImage(page, node)
      addBucket(action, page)
    })
  }

  override rootLink(action: Action): [page: number, field: number] {
    return bucketLink(action, this.bucket)
  }

  override fence(depth: number, high: boolean, out: Bytes): Fence {
    const fence = super.fence(depth, high, out)
    if (fence !== Fence.None) return fence
    return writeBucketFence(this.bucket, this.buckets, high, out).length === 0 ? Fence.None : Fence.Found
  }

  /** The bucket was the right one if the count that chose it still stands after its pages have been read. */
  override descend(key: Bytes | undefined, before: boolean): boolean {
    let hash = key ? leadingHash(key) : LAST_HASH
    if (before && key && isBoundary(key)) hash = (hash - 1) | 0
    for (;;) {
      const { buckets } = this
      let hasArrived = false
      if (buckets > 0) {
        const root = this.rootOf((this.bucket = bucketOf(hash, buckets)))
        const frame = root === 0 ? 0 : this.fixRoot(root)
        hasArrived = frame !== 0 && this.descendFrom(root, frame, key, before)
      }
      this.buckets = this.metaWord(MetaField.Buckets)
      if (this.buckets === buckets && (hasArrived || buckets === 0)) return hasArrived
    }
  }

  /** A step: adds a bucket, unless another thread is in the way or has done so. */
  splitNextBucket(): void {
    const { path, buckets } = this
    const firstHash = reverseBits(buckets)
    this.descend(writeBoundary(firstHash, divider), true)
    const { depth } = path
    const pages = 2 * (depth + 1) + OTHER_PAGES_IN_SPLIT
    if (pages * this.pageBytes > LogLimit.MaxRecordBytes) return
    this.act((action) => {
      for (let above = 0; above <= depth; above++) if (!path.tryLatch(action, above)) return
      if (action.word(META_PAGE, MetaField.Buckets) === buckets) addBucket(action, this.cutAlongPath(action))
    })
    if (depth === 0) return
    // The cut leaves sparse pages on both of its sides.
    purgeAround(this, divider, 0)
    purgeAround(this, writeBoundary((firstHash - 1) | 0, divider), 0)
  }

  /** Compaction may have taken buckets away too. */
  protected override haveRootsMoved(): boolean {
    if (!super.haveRootsMoved()) return false
    this.buckets = 0
    return true
  }

  /** Moves all from the divider on into a new tree, and returns its root. */
  private cutAlongPath(action: Action): number {
    const { path, pool } = this
    const lowest = this.depthToCut()
    let right = 0
    for (let depth = lowest; depth >= 0; depth--) {
      const view = pool.viewOf(path.frames[depth])
      const page = pool.offsetOf(path.frames[depth])
      const prefixLength = prefixLengthOf(view, page)
      const cut = depth === path.depth ? lowerBound(view, page, divider) : path.children[depth]
      startNode(node, this.pageBytes, levelOf(view, page), divider.view, 0, prefixLength)
      const dropsSeparator = depth === lowest && depth < path.depth
      if (dropsSeparator) right = childOf(view, page, cut + 1)
      if (depth < path.depth) node.setInt32(NodeField.FirstChild, right, true)
      appendCells(node, view, page, dropsSeparator ? cut + 1 : cut, countOf(view, page))
      right = allocatePage(action)
      action.nodeImage(right, node)
      action.keep(path.pages[depth], cut, divider, prefixLength)
    }
    return right
  }

  /**
   * The leaf's depth, unless a branch has the divider as a separator. Below that branch the pages are already apart.
   */
  private depthToCut(): number {
    const { path, pool } = this
    let depth = 0
    while (
      depth < path.depth &&
      search(pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth]), divider) < 0
    )
      depth++
    return depth
  }

  /** 0 if roots have moved. The bucket may then be gone. */
  private rootOf(bucket: number): number {
    const { roots } = this
    const isKnown = 2 * bucket < roots.length && roots[2 * bucket] !== 0 && roots[2 * bucket + 1] === this.rootMoves
    return isKnown ? roots[2 * bucket] : this.lookUp(bucket)
  }

  private lookUp(bucket: number): number {
    if (2 * bucket >= this.roots.length) {
      const larger = new Int32Array(4 * this.buckets)
      larger.set(this.roots)
      this.roots = larger
    }
    const root = this.unlessRootsMove(() => lookUpBucket(this, bucket, () => this.haveRootsMoved()))
    this.roots[2 * bucket + 1] = this.rootMoves
    return (this.roots[2 * bucket] = root)
  }
}

/** Whether no smaller key has the same hash. */
const isBoundary = ({ buffer, length }: Bytes): boolean =>
  length > 0 && length <= HASH_BYTES && buffer[length - 1] !== 0
