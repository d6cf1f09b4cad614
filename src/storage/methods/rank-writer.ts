import type { Bytes } from '../../common/bytes.js'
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

  write(node: RankNode): Steps<boolean> {
    return this.put(prefixed(node.level, node.key), node)
  }

  erase(level: number, key: Bytes): Steps<boolean> {
    return perform(() => this.counts.delete(this.reading.txn!, prefixed(level, key)))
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
