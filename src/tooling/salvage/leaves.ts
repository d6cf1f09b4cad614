import { Bytes } from '../../common/bytes.js'
import { pageLsn } from '../../regions/buffer/page-header.js'
import { DirectoryField, entriesPerDirectory, entryField, writeBucketFence } from '../../storage/btree/bucket-layout.js'
import { META_PAGE, MetaField, rootField, TreeId } from '../../storage/btree/meta-layout.js'
import { childOf, countOf, levelOf, NodeField, PageType, payloadOf, tagOf } from '../../storage/btree/node-layout.js'
import { readKey } from '../../storage/btree/node-search.js'
import { placeOfBit } from '../../storage/btree/space-map.js'
import type { Descriptor } from '../../storage/records/descriptor.js'
import type { SalvagedPages } from './pages.js'
import { treeOfRecord } from './shapes.js'

/** The keys from `low` up to, but not including, `high`, which is undefined for the end of all keys. */
export interface KeyRange {
  low: Buffer
  high: Buffer | undefined
}

export interface Leaf extends KeyRange {
  page: number
}

const EVERY_KEY: KeyRange = { low: Buffer.alloc(0), high: undefined }

export const holds = ({ low, high }: KeyRange, key: Buffer): boolean =>
  low.compare(key) <= 0 && (!high || key.compare(high) < 0)

const scratch = new Bytes()
const keyAt = (view: DataView, index: number): Buffer => Buffer.from(readKey(view, 0, index, scratch).content())

/**
 * Finds the leaves of a file's trees, without reading them. Where a page above them is lost, it looks for them among
 * the pages that are neither in a tree nor free.
 */
export class LeafFinder {
  /** The unreadable pages that are not known to be leaves. */
  readonly lostPages: number[] = []
  /** Whether it has taken pages that may have been free, and so may hold records that were deleted. */
  hasGuessed = false
  private readonly pages: SalvagedPages
  private readonly descriptor: Descriptor
  private readonly leaves = Array.from({ length: TreeId.Count }, (): Leaf[] => [])
  /** The keys of each tree that no leaf has been found for. */
  private readonly holes = Array.from({ length: TreeId.Count }, (): KeyRange[] => [])
  private readonly isTaken: Uint8Array

  constructor(pages: SalvagedPages, descriptor: Descriptor) {
    this.pages = pages
    this.descriptor = descriptor
    this.isTaken = new Uint8Array(pages.count(descriptor.fileId))
    const meta = this.read(META_PAGE)
    if (!meta) this.lostPages.push(META_PAGE)
    for (let tree = 0; tree < TreeId.Count; tree++) {
      const root = meta?.getInt32(rootField(tree), true)
      if (root === undefined) this.holes[tree].push(EVERY_KEY)
      else if (root !== 0 && tree === TreeId.Buckets) this.directory(root, 0, meta!.getInt32(MetaField.Buckets, true))
      else if (root !== 0) this.subtree(tree, root, undefined, EVERY_KEY)
    }
    if (this.lostPages.length > 0) this.adoptOrphans(meta?.getInt32(MetaField.PageCount, true) ?? Infinity)
    for (const leaves of this.leaves) leaves.sort((a, b) => a.low.compare(b.low))
  }

  /** In the order of their keys. */
  leavesOf(tree: TreeId): Leaf[] {
    return this.leaves[tree]
  }

  /** The page, if it is a readable page of a tree. */
  node(page: number): DataView | undefined {
    const view = this.read(page)
    return view?.getUint8(NodeField.Type) === PageType.Node ? view : undefined
  }

  private read(page: number): DataView | undefined {
    return this.pages.read(this.descriptor.fileId, page)
  }

  /** False if it has been taken already, so that no damage leads in a circle. */
  private take(page: number): boolean {
    if (this.isTaken[page] === 1) return false
    this.isTaken[page] = 1
    return true
  }

  private subtree(tree: TreeId, page: number, level: number | undefined, range: KeyRange): void {
    if (!this.take(page)) return
    const view = level === 0 ? undefined : this.node(page)
    if (level === 0 || (view && levelOf(view, 0) === 0)) return void this.leaves[tree].push({ page, ...range })
    if (!view) {
      this.lostPages.push(page)
      return void this.holes[tree].push(range)
    }
    for (let index = 0, { low } = range; index <= countOf(view, 0); index++) {
      const high = index < countOf(view, 0) ? keyAt(view, index) : range.high
      this.subtree(tree, childOf(view, 0, index), levelOf(view, 0) - 1, { low, high })
      low = high!
    }
  }

  private directory(page: number, first: number, buckets: number): void {
    if (!this.take(page)) return
    const view = this.read(page)
    if (view?.getUint8(DirectoryField.Type) !== PageType.Directory) {
      this.lostPages.push(page)
      return void this.holes[TreeId.Buckets].push(EVERY_KEY)
    }
    const level = view.getUint32(DirectoryField.Level, true)
    const entries = entriesPerDirectory(this.descriptor.pageSize)
    for (let index = 0, bucket = first; index < entries && bucket < buckets; index++, bucket += entries ** level) {
      const child = view.getInt32(entryField(index), true)
      const [low, high] = [false, true].map((isHigh) =>
        writeBucketFence(bucket, buckets, isHigh, new Bytes()).content(),
      )
      if (level > 0) this.directory(child, bucket, buckets)
      else this.subtree(TreeId.Buckets, child, undefined, { low, high: high.length > 0 ? high : undefined })
    }
  }

  /** Branches go before leaves, and new pages before old ones, so that a stale page finds its keys taken. */
  private adoptOrphans(pageCount: number): void {
    const orphans = []
    for (let page = 1; page < Math.min(pageCount, this.isTaken.length); page++) {
      const isFree = this.isTaken[page] === 1 || this.isFree(page)
      const view = isFree ? undefined : this.node(page)
      if (view) orphans.push({ page, level: levelOf(view, 0), lsn: pageLsn(view, 0), isGuess: isFree === undefined })
    }
    for (const { page, level, isGuess } of orphans.sort((a, b) => b.level - a.level || b.lsn - a.lsn)) {
      if (this.isTaken[page] === 0 && this.adopt(page, level)) this.hasGuessed ||= isGuess
    }
  }

  /** Undefined if the map that would tell is lost. */
  private isFree(page: number): boolean | undefined {
    const [map, offset] = placeOfBit(this.descriptor.pageSize, page)
    const bits = this.read(map)?.getInt32(offset, true)
    return bits === undefined ? undefined : (bits & (1 << (page & 31))) !== 0
  }

  private adopt(page: number, level: number): boolean {
    const [first, last] = [false, true].map((isLast) => this.edgeLeaf(page, level, isLast))
    if (!first || !last) return false
    const tree = treeOfRecord(this.descriptor, readKey(first, 0, 0, scratch), tagOf(first, payloadOf(first, 0, 0)))
    const [low, lastKey] = [keyAt(first, 0), keyAt(last, countOf(last, 0) - 1)]
    const holes = this.holes[tree]
    const at = holes.findIndex((hole) => holds(hole, low) && holds(hole, lastKey))
    if (at < 0) return false
    const high = Buffer.concat([lastKey, Buffer.of(0)])
    holes.splice(at, 1, { low: holes[at].low, high: low }, { low: high, high: holes[at].high })
    this.subtree(tree, page, level, { low, high })
    return true
  }

  /** The first or last readable leaf with a record under the page. */
  private edgeLeaf(page: number, level: number, isLast: boolean): DataView | undefined {
    const view = this.node(page)
    if (!view || levelOf(view, 0) !== level) return undefined
    const count = countOf(view, 0)
    if (level === 0) return count > 0 ? view : undefined
    for (let index = 0; index <= count; index++) {
      const leaf = this.edgeLeaf(childOf(view, 0, isLast ? count - index : index), level - 1, isLast)
      if (leaf) return leaf
    }
    return undefined
  }
}
