import type { Bytes } from '../../common/bytes.js'
import { successor } from '../records/span.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { encodeRankNode, prefixed, type RankNode } from './rank-layout.js'
import { FIRST_KEY, RankReader, ROOT_KEY } from './rank-reader.js'

const MAX_CHILDREN = 64

/** Keeps the rank index in step with its entries, for a transaction that holds the numbering lock to write. */
export class RankWriter extends RankReader {
  /** Call it after the entry with this key has gained `weight`, and has come (`count` 1) or gone (-1). */
  *adjust(key: Bytes, weight: number, count: number): Steps<void> {
    const root = yield* this.root()
    const path = []
    for (let level = 1; level < root.level; level++) path.push(yield* this.covering(level, key))
    path.push(root)
    let added = count
    for (const [index, node] of path.entries()) {
      node.weight += weight
      node.children += added
      added = node === root ? 0 : yield* this.storeNode(node, path[index + 1])
    }
    if (root.children > MAX_CHILDREN) {
      yield* this.split({ ...root, key: FIRST_KEY })
      root.level++
      root.children = 2
    }
    yield* this.put(ROOT_KEY, root)
  }

  /** Rewrites the root, so that older snapshots learn of a change that moved no number. */
  *touch(): Steps<boolean> {
    return yield* this.put(ROOT_KEY, yield* this.root())
  }

  /** Files the nodes that have this key, which is not the first, under the key of their first entry. */
  *refile(oldKey: Bytes): Steps<void> {
    const root = yield* this.root()
    const nodes = yield* this.nodesAt(oldKey, root)
    const empty = nodes.filter(({ weight }) => weight === 0)
    let key = oldKey
    // An empty node is a first child, so its next sibling takes its place. That one's key may be stale too.
    const from = empty.length > 0 ? successor(oldKey) : oldKey
    yield* this.walk(empty.length, from, undefined, 1, (_, node) => ((key = node().key), true))
    if (key.compare(oldKey) === 0) return
    for (const node of nodes) {
      yield* this.erase(node.level, oldKey)
      const children = node.children - Number(empty.length > 0 && node.level === empty.length + 1)
      if (node.weight > 0) yield* this.write({ ...node, key, children })
    }
    if (empty.length > 0) yield* this.refile(key)
  }

  write(node: RankNode): Steps<boolean> {
    return this.put(prefixed(node.level, node.key), node)
  }

  erase(level: number, key: Bytes): Steps<boolean> {
    return perform(() => this.counts.delete(this.reading.txn!, prefixed(level, key)))
  }

  /** From the lowest level up. Each is the first child of the next. */
  private *nodesAt(key: Bytes, root: RankNode): Steps<RankNode[]> {
    const nodes = []
    for (let level = 1; level < root.level; level++) {
      const node = yield* this.covering(level, key)
      if (node.key.compare(key) !== 0) break
      nodes.push(node)
    }
    return nodes
  }

  /** Stores a changed node, and returns how many children its parent gains. */
  private *storeNode(node: RankNode, parent: RankNode): Steps<number> {
    if (node.children > MAX_CHILDREN) {
      yield* this.split(node)
      return 1
    }
    if (node.weight > 0 || node.key.compare(parent.key) === 0) {
      yield* this.write(node)
      return 0
    }
    // A first child stays as long as its parent does, so an empty node has just one at each level below.
    for (let level = node.level; level > 0; level--) yield* this.erase(level, node.key)
    return -1
  }

  private *split(node: RankNode): Steps<void> {
    const kept = node.children >> 1
    const left = { ...node, weight: 0, children: 0 }
    let { key } = node
    yield* this.walk(node.level - 1, node.key, undefined, kept + 1, (weight, child) => {
      if (left.children === kept) return ((key = child().key), true)
      left.weight += weight
      left.children++
      return false
    })
    yield* this.write(left)
    yield* this.write({ level: node.level, key, weight: node.weight - left.weight, children: node.children - kept })
  }

  private put(key: Bytes, node: RankNode): Steps<boolean> {
    return perform(() => this.counts.put(this.reading.txn!, key, encodeRankNode(node)))
  }
}
