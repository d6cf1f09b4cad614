import { Bytes, compareBytes, copyBytes } from '../../common/bytes.js'
import type { Region } from '../../runtime/memory/region.js'
import { regionFull, type Arena } from './arena.js'
import { Interval } from './lock-layout.js'

export type Key = Pick<Bytes, 'view' | 'length'>

/** Which intervals a search takes to meet the keys from `low` to `high`. */
export const enum Meets {
  /** Those with a key before `high`, and at or after `low`. */
  Overlapping = 0,
  /** Also those that start at `high`. With one key for both, these are the ones that contain it. */
  UpToHigh = 1,
  /** Also those that end at `low`. */
  Touching = 3,
}

/**
 * Half-open intervals of keys, in treaps in the lock region. They are ordered by their start, and each node knows where
 * its subtree ends. A tree is named by the word that holds its root. The caller holds the mutex that guards it.
 */
export class IntervalTrees {
  private readonly arena: Arena
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly view: DataView

  constructor(region: Region, arena: Arena) {
    this.arena = arena
    this.words = region.words
    this.doubles = region.doubles
    this.view = region.view
  }

  /** Makes a node that is in no tree. An undefined `high` is the end of all keys. */
  create(low: Key, high: Key | undefined, order: number): number {
    const node = this.arena.takeBlock(Interval.Words)
    if (node === 0) throw regionFull()
    for (let word = 0; word < Interval.Words; word++) this.words[node + word] = 0
    this.words[node + Interval.Priority] = Math.random() * 2 ** 30
    this.doubles[(node + Interval.Order) >> 1] = order
    if (this.setBound(node, Interval.Low, low) && this.setBound(node, Interval.High, high)) return node
    this.free(node)
    throw regionFull()
  }

  free(node: number): void {
    this.arena.freeBlock(this.words[node + Interval.Low])
    this.arena.freeBlock(this.words[node + Interval.High])
    this.arena.freeBlock(node)
  }

  insert(tree: number, node: number): void {
    this.words[node + Interval.Left] = this.words[node + Interval.Right] = 0
    this.words[tree] = this.insertUnder(this.words[tree], node)
  }

  remove(tree: number, node: number): void {
    this.words[tree] = this.removeUnder(this.words[tree], node)
  }

  /** Makes a node cover these keys too. */
  widen(tree: number, node: number, low: Key, high: Key | undefined): void {
    this.remove(tree, node)
    const hasLow = this.compareLow(node, low) <= 0 || this.setBound(node, Interval.Low, low)
    const hasHigh = this.compareHigh(node, high) >= 0 || this.setBound(node, Interval.High, high)
    this.insert(tree, node)
    if (!hasLow || !hasHigh) throw regionFull()
  }

  /** The first node that meets the keys and is accepted, or 0. `accept` must leave the tree as it is. */
  find(tree: number, low: Key, high: Key | undefined, meets: Meets, accept: (node: number) => boolean): number {
    return this.findUnder(this.words[tree], low, high, meets, accept)
  }

  findAt(tree: number, key: Key, accept: (node: number) => boolean): number {
    return this.findUnder(this.words[tree], key, key, Meets.UpToHigh, accept)
  }

  findAll(tree: number, low: Key, high: Key | undefined, meets: Meets): number[] {
    const nodes: number[] = []
    this.find(tree, low, high, meets, (node) => nodes.push(node) < 0)
    return nodes
  }

  /**
   * Negative, zero or positive as the node starts before, at or after the key. An undefined key is the end of all keys.
   */
  compareLow(node: number, key: Key | undefined): number {
    return key ? this.compareTo(this.words[node + Interval.Low], key) : -1
  }

  /** The same for its end. */
  compareHigh(node: number, key: Key | undefined): number {
    const high = this.words[node + Interval.High]
    if (high === 0) return key ? 1 : 0
    return key ? this.compareTo(high, key) : -1
  }

  covers(node: number, low: Key, high: Key | undefined): boolean {
    return this.compareLow(node, low) <= 0 && this.compareHigh(node, high) >= 0
  }

  low(node: number): Bytes {
    return this.copyOf(this.words[node + Interval.Low])
  }

  high(node: number): Bytes | undefined {
    const block = this.words[node + Interval.High]
    return block === 0 ? undefined : this.copyOf(block)
  }

  private findUnder(
    root: number,
    low: Key,
    high: Key | undefined,
    meets: Meets,
    accept: (node: number) => boolean,
  ): number {
    const words = this.words
    const leastEnd = meets === Meets.Touching ? 0 : 1
    for (let node = root; node !== 0; node = words[node + Interval.Right]) {
      if (this.compareHigh(words[node + Interval.Furthest], low) < leastEnd) break
      const found = this.findUnder(words[node + Interval.Left], low, high, meets, accept)
      if (found !== 0) return found
      if (this.compareLow(node, high) >= (meets & Meets.UpToHigh)) break
      if (this.compareHigh(node, low) >= leastEnd && accept(node)) return node
    }
    return 0
  }

  private insertUnder(root: number, node: number): number {
    const words = this.words
    if (root === 0) return this.refresh(node)
    const side = this.sideOf(node, root)
    const child = (words[root + side] = this.insertUnder(words[root + side], node))
    if (words[child + Interval.Priority] <= words[root + Interval.Priority]) return this.refresh(root)
    const otherSide = Interval.Left + Interval.Right - side
    words[root + side] = words[child + otherSide]
    words[child + otherSide] = this.refresh(root)
    return this.refresh(child)
  }

  private removeUnder(root: number, node: number): number {
    const words = this.words
    if (root === node) return this.join(words[node + Interval.Left], words[node + Interval.Right])
    const side = this.sideOf(node, root)
    words[root + side] = this.removeUnder(words[root + side], node)
    return words[root + Interval.Furthest] === node ? this.refresh(root) : root
  }

  private join(left: number, right: number): number {
    const words = this.words
    if (left === 0 || right === 0) return left || right
    if (words[left + Interval.Priority] > words[right + Interval.Priority]) {
      words[left + Interval.Right] = this.join(words[left + Interval.Right], right)
      return this.refresh(left)
    }
    words[right + Interval.Left] = this.join(left, words[right + Interval.Left])
    return this.refresh(right)
  }

  private sideOf(node: number, other: number): Interval.Left | Interval.Right {
    const { doubles, words } = this
    const order =
      this.compareBlocks(words[node + Interval.Low], words[other + Interval.Low]) ||
      doubles[(node + Interval.Order) >> 1] - doubles[(other + Interval.Order) >> 1] ||
      node - other
    return order < 0 ? Interval.Left : Interval.Right
  }

  private refresh(node: number): number {
    const words = this.words
    words[node + Interval.Furthest] = this.further(
      this.further(node, words[node + Interval.Left]),
      words[node + Interval.Right],
    )
    return node
  }

  /** Whichever ends last, of a node and a subtree's nodes. */
  private further(node: number, subtree: number): number {
    const words = this.words
    const high = words[node + Interval.High]
    if (subtree === 0 || high === 0) return node
    const other = words[subtree + Interval.Furthest]
    const otherHigh = words[other + Interval.High]
    return otherHigh === 0 || this.compareBlocks(otherHigh, high) > 0 ? other : node
  }

  /** False, with nothing changed, if the region is full. */
  private setBound(node: number, which: Interval.Low | Interval.High, key: Key | undefined): boolean {
    const { arena, words } = this
    const old = words[node + which]
    let block = key ? old : 0
    if (key) {
      const sizeWords = 1 + ((key.length + 3) >> 2)
      if (old === 0 || arena.capacityWords(old) < sizeWords) block = arena.takeBlock(sizeWords)
      if (block === 0) return false
      words[block] = key.length
      copyBytes(key.view, 0, this.view, (block + 1) * 4, key.length)
    }
    words[node + which] = block
    if (block !== old) arena.freeBlock(old)
    return true
  }

  private copyOf(block: number): Bytes {
    return new Bytes(this.words[block] + 1).append(this.view, (block + 1) * 4, this.words[block])
  }

  private compareTo(block: number, key: Key): number {
    return compareBytes(this.view, (block + 1) * 4, this.words[block], key.view, 0, key.length)
  }

  private compareBlocks(a: number, b: number): number {
    return compareBytes(this.view, (a + 1) * 4, this.words[a], this.view, (b + 1) * 4, this.words[b])
  }
}
