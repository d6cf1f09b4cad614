import type { Keyspace } from '../records/keyspace.js'
import { Batch, MAX_BATCH_RECORDS, Span, successor, type Reading } from '../records/span.js'
import { Bytes } from '../../common/bytes.js'
import { corrupt } from '../../common/errors.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { CountsPrefix, decodeRankNode, prefixed, RankField, type RankNode } from './rank-layout.js'

export const FIRST_KEY = new Bytes()
export const ROOT_KEY = prefixed(CountsPrefix.Root, FIRST_KEY)

/** Ends a walk by returning true. `node` makes the node that it has come to. */
type Visitor = (weight: number, node: () => RankNode) => boolean

/**
 * Finds entries by their position, and positions by key, in logarithmic time. The index is a tree of weights whose
 * nodes are ordinary records, so a snapshot sees the counts that go with its records, and an abort takes them back. The
 * entries are a database's records, of weight 1, or else nodes of level 0. The reading must keep all of it from
 * changing.
 */
export class RankReader {
  protected readonly counts: Keyspace
  protected readonly reading: Reading
  private readonly records: Keyspace | undefined
  private readonly batch = new Batch()

  /** Neither keyspace may lock its keys. */
  constructor(counts: Keyspace, records: Keyspace | undefined, reading: Reading) {
    this.counts = counts
    this.records = records
    this.reading = reading
  }

  *root(): Steps<RankNode> {
    const { visibility, txn } = this.reading
    const value = new Bytes()
    const isThere = yield* perform(() => this.counts.read(visibility, txn, ROOT_KEY, value))
    return isThere ? decodeRankNode(FIRST_KEY, value.view, 0) : { level: 1, key: FIRST_KEY, weight: 0, children: 0 }
  }

  /** The entry that covers a position, counted from 0, and how far into the entry that is. */
  *select(position: number): Steps<{ entry: RankNode; offset: number } | undefined> {
    let entry = yield* this.root()
    let offset = position
    if (position >= entry.weight) return undefined
    while (entry.level > 0) {
      const parent = entry
      yield* this.walk(parent.level - 1, parent.key, undefined, parent.children, (weight, node) => {
        if (offset < weight) entry = node()
        else offset -= weight
        return entry !== parent
      })
      if (entry === parent) throw this.damaged()
    }
    return { entry, offset }
  }

  /** The weight of the entries before this key. */
  *rank(key: Bytes): Steps<number> {
    let before = 0
    for (let parent = yield* this.root(); parent.level > 0;) {
      const child = parent.level > 1 ? yield* this.covering(parent.level - 1, key) : { ...parent, level: 0, key }
      yield* this.walk(child.level, parent.key, child.key, parent.children, (weight) => ((before += weight), false))
      parent = child
    }
    return before
  }

  /** The last node of a level whose key is not after this one. */
  *floor(level: number, key: Bytes): Steps<RankNode | undefined> {
    const span = new Span(prefixed(level, FIRST_KEY), successor(prefixed(level, key)), true)
    yield* this.counts.skim(this.reading, span, this.batch, 1)
    return this.batch.count > 0 ? this.nodeAt(0) : undefined
  }

  /** Visits up to `count` nodes of a level, from one key up to another. */
  *walk(level: number, from: Bytes, to: Bytes | undefined, count: number, visit: Visitor): Steps<void> {
    const batch = this.batch
    const records = level === 0 ? this.records : undefined
    const span = records
      ? new Span(from.clone(), to?.clone(), false)
      : new Span(prefixed(level, from), to ? prefixed(level, to) : prefixed(level + 1, FIRST_KEY), false)
    let index = 0
    const node = (): RankNode =>
      records ? { level, key: batch.key(index), weight: 1, children: 0 } : this.nodeAt(index)
    for (let left = count; left > 0 && !span.isDone; left -= batch.count) {
      yield* (records ?? this.counts).skim(this.reading, span, batch, Math.min(left, MAX_BATCH_RECORDS))
      for (index = 0; index < batch.count; index++) {
        const weight = records ? 1 : batch.bytes.view.getFloat64(batch.offsets[2 * index + 1] + RankField.Weight, true)
        if (visit(weight, node)) return
      }
    }
  }

  /** For `verify`: whether every node from this one down sums up its children, which end before `end`. */
  *isSound(parent: RankNode, end?: Bytes): Steps<boolean> {
    const children: RankNode[] = []
    yield* this.walk(parent.level - 1, parent.key, end, parent.children + 1, (_, node) => children.push(node()) < 0)
    const weight = children.reduce((sum, child) => sum + child.weight, 0)
    if (children.length !== parent.children || weight !== parent.weight) return false
    if (children.some((child) => child.level !== parent.level - 1)) return false
    yield
    if (parent.level === 1) return true
    for (const [index, child] of children.entries()) {
      if (!(yield* this.isSound(child, children.at(index + 1)?.key ?? end))) return false
    }
    return children[0]?.key.compare(parent.key) === 0
  }

  /**
   * `floor`, where there must be one: for an entry that exists, or above the entries, since a level starts at the first
   * key.
   */
  *covering(level: number, key: Bytes): Steps<RankNode> {
    const node = yield* this.floor(level, key)
    if (!node) throw this.damaged()
    return node
  }

  private nodeAt(index: number): RankNode {
    const { bytes, offsets } = this.batch
    const start = offsets[2 * index] + 1
    const end = offsets[2 * index + 1]
    return decodeRankNode(new Bytes(end - start).append(bytes.view, start, end - start), bytes.view, end)
  }

  private damaged(): Error {
    return corrupt(`the record numbers under ${this.counts.storage.pool.placeOf(this.counts.fileId, 0)} do not add up`)
  }
}
