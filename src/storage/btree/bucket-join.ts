// The reverse of linear hashing's growth, for compaction.
import { Bytes } from '../../common/bytes.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import { removeLastBucket } from './bucket-directory.js'
import { leadingHash, reverseBits, writeBoundary } from './bucket-layout.js'
import type { HashTree } from './hash-tree.js'
import { META_PAGE, MetaField } from './meta-layout.js'
import { freeBytes, insertCell, newPageBuffer, startNode } from './node-edit.js'
import { BRANCH_PAYLOAD_BYTES, countOf, NodeField } from './node-layout.js'
import { readKey } from './node-search.js'
import { allocatePage } from './space-map.js'
import { addLevel } from './split.js'
import { TreeWalk } from './tree-walk.js'

const node = newPageBuffer()

/** Adds up what a hash file's leaves hold. */
export class LoadCensus extends TreeWalk {
  bytes = 0
  hashes = 0
  private lastHash: number | undefined = undefined

  protected visit(): void {
    const { path, fileId } = this.tree
    const { view, offset } = path
    const key = new Bytes()
    const bytes = pageBytesOf(fileId) - NodeField.Prefix - freeBytes(view, offset)
    let { hashes, lastHash } = this
    for (let index = 0; index < countOf(view, offset); index++) {
      const hash = leadingHash(readKey(view, offset, index, key))
      if (hash !== lastHash) hashes++
      lastHash = hash
    }
    if (!path.isLeafUnchanged() || !this.passLeaf()) return
    this.bytes += bytes
    this.hashes = hashes
    this.lastHash = lastHash
  }
}

/**
 * A step: puts the last bucket's tree and that of the bucket that it was split from under one root. If they differ in
 * height it only deepens the lower, and returns false, as it does if another thread was in the way.
 */
export function joinLastBucket(tree: HashTree): boolean {
  const { path, pool } = tree
  const buckets = tree.metaWord(MetaField.Buckets)
  if (buckets < 2) return false
  const divider = writeBoundary(reverseBits(buckets - 1), new Bytes())
  tree.descend(divider, false)
  if (tree.buckets !== buckets) return false
  const last = { page: path.pages[0], frame: path.frames[0], version: path.versions[0], depth: path.depth }
  tree.descend(divider, true)
  if (tree.buckets !== buckets) return false
  if (path.depth !== last.depth) {
    if (path.depth > last.depth) tree.descend(divider, false)
    tree.act((action) => addLevel(tree, action))
    return false
  }
  return tree.act((action) => {
    if (!path.tryLatch(action, 0) || !action.tryLatch(last.page, last.frame, last.version)) return false
    if (action.word(META_PAGE, MetaField.Buckets) !== buckets) return false
    const first = allocatePage(action)
    action.nodeImage(first, pool.viewOf(path.frames[0]), pool.offsetOf(path.frames[0]))
    startNode(node, tree.pageBytes, path.depth + 1, node, 0, 0)
    node.setInt32(NodeField.FirstChild, first, true)
    const child = insertCell(node, 0, 0, divider.view, 0, divider.length, BRANCH_PAYLOAD_BYTES)
    node.setInt32(child, last.page, true)
    action.nodeImage(path.pages[0], node)
    removeLastBucket(action)
    return true
  })
}
