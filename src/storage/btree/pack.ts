import { Bytes } from '../../common/bytes.js'
import type { Action } from './action.js'
import { dropLevel } from './merge.js'
import { TreeId } from './meta-layout.js'
import { CellRun, cellsOf, sharedLength, type Cell } from './node-cells.js'
import { bytesNeeded, cellBytes, freeBytes, newPageBuffer } from './node-edit.js'
import { BRANCH_PAYLOAD_BYTES, childOf, countOf, levelOf, NodeField, SlotField, slotOf } from './node-layout.js'
import { readKey } from './node-search.js'
import { Fence } from './path.js'
import { freePage, latchMeta } from './space-map.js'
import { splitToward } from './split.js'
import type { Tree } from './tree.js'
import { TreeWalk } from './tree-walk.js'

/** A branch keeps room for the separators that packing its leaves makes longer. */
const BRANCH_FILL = 0.75
/** With keys near the limit, a branch holds so few that making room in one takes it from the next. */
const MAX_DETOURS = 16

const node = newPageBuffer()

/** Two children of one parent, and the keys before and after them. An empty key stands for the edge of the tree. */
interface Pair {
  run: CellRun
  level: number
  leftCount: number
  low: Bytes
  high: Bytes
}

const enum Dealt {
  Stale,
  Merged,
  Apart,
  LeftIsFull,
  ParentIsFull,
}

/**
 * Fills a tree's leaves from left to right, each from the one after it. Where that one has another parent, the branches
 * first trade children until it has the same. So every separator is made anew from keys that are still in the tree.
 */
export class Packer extends TreeWalk {
  private readonly separator = new Bytes()
  private detours = 0

  protected visit(): void {
    const { tree } = this
    const { path, pool } = tree
    const countAt = (depth: number): number =>
      countOf(pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth]))
    let depth = path.depth - 1
    while (depth >= 0 && path.children[depth] >= countAt(depth)) depth--
    if (depth < 0 || this.detours > MAX_DETOURS) {
      const lower = (action: Action): boolean => !path.tryLatch(action, 0) || dropLevel(tree, action, 1)
      if (path.depth === 0 || countAt(0) > 0 || !tree.act(lower)) this.passLeaf()
      this.detours = 0
      return
    }
    const dealt = this.dealChildrenOf(depth)
    if (dealt === Dealt.Stale) return
    if (dealt === Dealt.Merged) this.detours = 0
    else if (dealt === Dealt.ParentIsFull) this.split(depth)
    else if (depth + 1 < path.depth) this.split(dealt === Dealt.LeftIsFull ? depth + 1 : undefined)
    else if (dealt === Dealt.LeftIsFull) this.detours = Infinity
    else {
      this.detours = 0
      this.moveTo(this.separator)
    }
  }

  private split(depth: number | undefined): void {
    if (depth !== undefined) splitToward(this.tree, this.key, depth)
    this.detours++
  }

  /** Redistributes the cells of the child that the descent took, and those of the next child. */
  private dealChildrenOf(depth: number): Dealt {
    const { tree } = this
    const { path, pool } = tree
    const [low, high] = [new Bytes(), new Bytes()]
    const fences = [tree.fence(depth + 1, false, low), tree.fence(depth, true, high)]
    if (fences.includes(Fence.Stale)) return Dealt.Stale
    return tree.act((action) => {
      if (!path.tryLatch(action, depth)) return Dealt.Stale
      const [view, parent] = [pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth])]
      const index = path.children[depth]
      if (index + 1 < countOf(view, parent)) readKey(view, parent, index + 1, high)
      const pages = [childOf(view, parent, index), childOf(view, parent, index + 1)]
      const [left, right] = pages.map((page) => action.latch(page))
      latchMeta(action)
      const old = readKey(view, parent, index, new Bytes())
      const pair = pairOf(tree, left, right, { old, low, high })
      const { cells } = pair.run
      const cut = this.chooseCut(pair)
      if (cut === undefined) return Dealt.LeftIsFull
      const { separator } = this
      const firstChild = childOf(pool.viewOf(left), pool.offsetOf(left), 0)
      if (cut === cells.length) {
        freePage(action, pages[1])
        action.nodeImage(pages[0], this.build(pair, 0, cut, low, high, firstChild))
        action.remove(path.pages[depth], index)
        return Dealt.Merged
      }
      if (cut === pair.leftCount && separator.compare(old) === 0) return Dealt.Apart
      const room = freeBytes(view, parent) + SlotField.Size + cellBytes(view, parent, slotOf(view, parent, index))
      if (bytesNeeded(view, parent, separator.length, BRANCH_PAYLOAD_BYTES) > room) return Dealt.ParentIsFull
      action.nodeImage(pages[0], this.build(pair, 0, cut, low, separator, firstChild))
      action.nodeImage(
        pages[1],
        this.build(pair, rightStart(pair, cut), cells.length, separator, high, childIn(cells[cut])),
      )
      action.remove(path.pages[depth], index)
      action.link(path.pages[depth], index, separator, pages[1])
      return Dealt.Apart
    })
  }

  /** How many cells go to the left, which may be all. It sets the separator. Undefined if no cut will do. */
  private chooseCut(pair: Pair): number | undefined {
    const { level, leftCount, low, high } = pair
    const { cells } = pair.run
    const { pageBytes } = this.tree
    const { separator } = this
    const fits = (from: number, to: number, before: Bytes, after: Bytes, bytes: number): boolean =>
      pair.run.bytesOf(from, to, this.prefixLength(pair, from, to, before, after)) <= bytes
    // A branch must gain a child, however full that makes it.
    for (let cut = cells.length; cut > (level > 0 ? leftCount : 0) || cut === cells.length; cut--) {
      const leftBytes = level > 0 && cut > leftCount + 1 ? pageBytes * BRANCH_FILL : pageBytes
      if (cut === cells.length) {
        if (fits(0, cut, low, high, leftBytes)) return cut
        continue
      }
      separator.assign(cells[cut].key)
      if (level === 0) separator.length = sharedLength(cells[cut - 1].key, separator) + 1
      if (!fits(0, cut, low, separator, leftBytes)) continue
      if (fits(rightStart(pair, cut), cells.length, separator, high, pageBytes)) return cut
    }
    return undefined
  }

  /** On short keys a prefix can cost more than it saves. Pieces of large values get none, as in a split. */
  private prefixLength({ run, level }: Pair, from: number, to: number, low: Bytes, high: Bytes): number {
    const shared = this.tree.id === TreeId.Overflow && level === 0 ? 0 : sharedLength(low, high)
    return run.bytesOf(from, to, shared) <= run.bytesOf(from, to, 0) ? shared : 0
  }

  private build(pair: Pair, from: number, to: number, low: Bytes, high: Bytes, firstChild: number): DataView {
    const prefixLength = this.prefixLength(pair, from, to, low, high)
    const shape = { pageBytes: this.tree.pageBytes, level: pair.level, prefix: low, prefixLength, firstChild }
    return pair.run.write(node, shape, from, to)
  }
}

/** Of branches, the cell at the cut moves up, and its child becomes the right one's first. */
const rightStart = ({ level }: Pair, cut: number): number => (level > 0 ? cut + 1 : cut)
const childIn = ({ view, payload }: Cell): number => view.getInt32(payload, true)

function pairOf({ pool }: Tree, left: number, right: number, keys: Record<'old' | 'low' | 'high', Bytes>): Pair {
  const [view, page] = [pool.viewOf(right), pool.offsetOf(right)]
  const level = levelOf(view, page)
  const cells = cellsOf(pool.viewOf(left), pool.offsetOf(left))
  const leftCount = cells.length
  const firstChild = { key: keys.old, view, payload: page + NodeField.FirstChild, payloadBytes: BRANCH_PAYLOAD_BYTES }
  if (level > 0) cells.push(firstChild)
  return { run: new CellRun(cells.concat(cellsOf(view, page))), level, leftCount, low: keys.low, high: keys.high }
}
