import { Bytes } from '../../common/bytes.js'
import type { Action } from './action.js'
import { TreeId } from './meta-layout.js'
import { sharedLength } from './node-cells.js'
import { appendCells, bytesNeeded, cellBytes, continuesRun, freeBytes, newPageBuffer, startNode } from './node-edit.js'
import {
  BRANCH_PAYLOAD_BYTES,
  childOf,
  countOf,
  levelOf,
  NodeField,
  prefixLengthOf,
  SlotField,
  sizeOf,
  slotOf,
} from './node-layout.js'
import { readKey, search } from './node-search.js'
import { Fence } from './path.js'
import { allocatePage } from './space-map.js'
import type { Tree } from './tree.js'

/** After this many ascending inserts, a leaf splits where they arrive, which leaves it full. */
const SEQUENTIAL_RUN = 2
/** The most that a page grows by a longer prefix: its padding, and key bytes that a slot held for nothing. */
const MAX_PREFIX_COST_BYTES = 7 + SlotField.HeadBytes

const node = newPageBuffer()
const separator = new Bytes()
const lastLeft = new Bytes()
const lowFence = new Bytes()
const highFence = new Bytes()

/**
 * Takes one step toward room for `key` in the leaf of the last descent: it splits the lowest page whose parent has
 * room for a separator, or adds a level. It may also do nothing, if a page has changed. The caller descends again.
 * With `fromDepth` it starts at that branch of the path, which must be full.
 */
export function splitToward(tree: Tree, key: Bytes, fromDepth = tree.path.depth): void {
  for (let depth = fromDepth; depth > 0; depth--) {
    const low = tree.fence(depth, false, lowFence)
    const high = tree.fence(depth, true, highFence)
    if (low === Fence.Stale || high === Fence.Stale) return
    if (low === Fence.None) lowFence.length = 0
    if (high === Fence.None) highFence.length = 0
    if (tree.act((action) => split(tree, action, depth, key))) return
  }
  tree.act((action) => addLevel(tree, action))
}

/** False if the parent has no room. */
function split({ id, path, pool, pageBytes }: Tree, action: Action, depth: number, key: Bytes): boolean {
  if (!path.tryLatch(action, depth - 1) || !path.tryLatch(action, depth)) return true
  const view = pool.viewOf(path.frames[depth])
  const page = pool.offsetOf(path.frames[depth])
  const level = levelOf(view, page)
  const cut = level === 0 ? cutLeaf(view, page, key) : cutBranch(view, page)

  const parentView = pool.viewOf(path.frames[depth - 1])
  const parent = pool.offsetOf(path.frames[depth - 1])
  if (freeBytes(parentView, parent) < bytesNeeded(parentView, parent, separator.length, BRANCH_PAYLOAD_BYTES))
    return false

  const right = allocatePage(action)
  const prefixLength = prefixLengthOf(view, page)
  // Among large values' pieces a prefix saves nothing, and a leaf that has one must be logged when its neighbour goes.
  const keepsPrefix = id === TreeId.Overflow && level === 0
  startNode(
    node,
    pageBytes,
    level,
    separator.view,
    0,
    keepsPrefix ? prefixLength : prefixAfterSplit(view, page, highFence),
  )
  // A branch's middle separator moves up, and its child becomes the right half's first.
  if (level > 0) node.setInt32(NodeField.FirstChild, childOf(view, page, cut + 1), true)
  appendCells(node, view, page, level > 0 ? cut + 1 : cut, countOf(view, page))
  action.nodeImage(right, node)
  if (!keepsPrefix) action.keep(path.pages[depth], cut, separator, leftPrefix(view, page, cut))
  else if (cut < countOf(view, page)) action.keep(path.pages[depth], cut, separator, prefixLength)
  action.link(path.pages[depth - 1], path.children[depth - 1], separator, right)
  return true
}

/**
 * A longer prefix can cost more than it saves on short keys, so a page that keeps all its records may lack the room.
 */
function leftPrefix(view: DataView, page: number, cut: number): number {
  const longer = prefixAfterSplit(view, page, lowFence)
  const fits = cut < countOf(view, page) || freeBytes(view, page) >= MAX_PREFIX_COST_BYTES
  return fits ? longer : view.getUint16(page + NodeField.PrefixLength, true)
}

/** The fence is empty at the tree's edge. */
function prefixAfterSplit(view: DataView, page: number, fence: Bytes): number {
  const current = view.getUint16(page + NodeField.PrefixLength, true)
  return Math.max(current, sharedLength(separator, fence))
}

/** Sets the separator, and returns how many records stay on the left. */
function cutLeaf(view: DataView, page: number, key: Bytes): number {
  const index = ~search(view, page, key)
  const count = countOf(view, page)
  const isSequential =
    index > 0 && view.getUint8(page + NodeField.Run) >= SEQUENTIAL_RUN && continuesRun(view, page, index)
  const cut = isSequential ? index : middleOf(view, page)
  if (cut === count) separator.assign(key)
  else readKey(view, page, cut, separator)
  if (isSequential && cut < count) lastLeft.assign(key)
  else readKey(view, page, cut - 1, lastLeft)
  separator.length = sharedLength(lastLeft, separator) + 1
  return cut
}

/** A full branch has three separators at least. Each half must keep one, or the tree could deepen with every split. */
function cutBranch(view: DataView, page: number): number {
  const cut = Math.min(middleOf(view, page), countOf(view, page) - 2)
  readKey(view, page, cut, separator)
  return cut
}

/** The index that halves the page's bytes, with a record at least on each side. */
function middleOf(view: DataView, page: number): number {
  const last = countOf(view, page) - 1
  let left = (sizeOf(view, page) - freeBytes(view, page) - (slotOf(view, page, 0) - page)) >> 1
  let index = 0
  do left -= SlotField.Size + cellBytes(view, page, slotOf(view, page, index))
  while (++index < last && left > 0)
  return index
}

/** A split never moves the root, so its content moves down into a new only child. */
export function addLevel({ path, pool, pageBytes }: Tree, action: Action): void {
  if (!path.tryLatch(action, 0)) return
  const view = pool.viewOf(path.frames[0])
  const root = pool.offsetOf(path.frames[0])
  const child = allocatePage(action)
  action.nodeImage(child, view, root)
  startNode(node, pageBytes, levelOf(view, root) + 1, node, 0, 0)
  node.setInt32(NodeField.FirstChild, child, true)
  action.nodeImage(path.pages[0], node)
}
