import { Bytes, commonPrefixLength } from '../../common/bytes.js'
import type { Action } from './action.js'
import { appendCells, bytesUnderPrefix, freeBytes, insertCell, newPageBuffer, startNode } from './node-edit.js'
import {
  BRANCH_PAYLOAD_BYTES,
  childField,
  childOf,
  countOf,
  levelOf,
  NodeField,
  payloadOf,
  prefixLengthOf,
  SlotField,
  slotsOffset,
  stampLsn,
  Tag,
  tagOf,
} from './node-layout.js'
import { readKey } from './node-search.js'
import { freePage } from './space-map.js'
import type { Tree } from './tree.js'

/** A page this empty looks for a sibling, and joins it if the two would be at most this full. */
const SPARSE = 0.35
const ROOMY = 0.8

const node = newPageBuffer()
const separator = new Bytes()

/**
 * Removes the tombstones older than the oldest visible position from the leaf of the last descent. Undefined if the
 * leaf has changed.
 */
export function sweepTombstones(tree: Tree, oldestVisible: number): number | undefined {
  const { path } = tree
  const { view, offset } = path
  const tombstones: number[] = []
  for (let index = countOf(view, offset) - 1; index >= 0; index--) {
    const payload = payloadOf(view, offset, index)
    if (tagOf(view, payload) === Tag.Tombstone && stampLsn(view, payload) < oldestVisible) tombstones.push(index)
  }
  if (tombstones.length === 0) return path.isLeafUnchanged() ? 0 : undefined
  return tree.act((action) => {
    if (!path.tryLatch(action, path.depth)) return undefined
    tree.noteSweep?.(action, tombstones[0])
    for (const index of tombstones) action.remove(path.pages[path.depth], index)
    return tombstones.length
  })
}

/** A step: sweeps the key's leaf, and then merges the sparse pages on the way to it. */
export function purgeAround(tree: Tree, key: Bytes, oldestVisible: number): void {
  do if (!tree.descend(key, false)) return
  while (sweepTombstones(tree, oldestVisible) === undefined)
  mergeAround(tree, key, false)
}

/** A step: merges the sparse pages on the way to the key. With `onlyEmpty`, it leaves a leaf that has a record. */
export function mergeAround(tree: Tree, key: Bytes, onlyEmpty: boolean): void {
  const { path } = tree
  do tree.descend(key, false)
  while (!(onlyEmpty && countOf(path.view, path.offset) > 0) && shrinkPath(tree))
}

/** Makes one merge if it can. True if the caller should descend and try again. */
function shrinkPath(tree: Tree): boolean {
  const { path, pool, pageBytes } = tree
  for (let depth = path.depth; depth > 0; depth--) {
    const frame = path.frames[depth]
    const isSparse = freeBytes(pool.viewOf(frame), pool.offsetOf(frame)) > pageBytes * (1 - SPARSE)
    const isOnlyChild = depth === 1 && countOf(pool.viewOf(path.frames[0]), pool.offsetOf(path.frames[0])) === 0
    if (!isSparse && !isOnlyChild) continue
    const child = path.children[depth - 1]
    const again = tree.act((action) => {
      if (!path.tryLatch(action, depth - 1)) return true
      if (isOnlyChild) return dropLevel(tree, action)
      return merge(tree, action, depth - 1, child - 1) || merge(tree, action, depth - 1, child)
    })
    if (again) return true
  }
  return false
}

/** Moves the child after separator `index` of the latched parent into the child before it, if they fit together. */
function merge(tree: Tree, action: Action, parentDepth: number, index: number): boolean {
  const { path, pool, pageBytes } = tree
  const parentView = pool.viewOf(path.frames[parentDepth])
  const parent = pool.offsetOf(path.frames[parentDepth])
  if (index < 0 || index >= countOf(parentView, parent)) return false
  const [left, right] = [index, index + 1].map((child) => {
    const number = childOf(parentView, parent, child)
    const frame = action.latch(number)
    const view = pool.viewOf(frame)
    const page = pool.offsetOf(frame)
    return { number, view, page, count: countOf(view, page), prefixLength: prefixLengthOf(view, page) }
  })
  const level = levelOf(left.view, left.page)
  const prefix = left.page + NodeField.Prefix
  const shortest = Math.min(left.prefixLength, right.prefixLength)
  const prefixLength = commonPrefixLength(left.view, prefix, right.view, right.page + NodeField.Prefix, shortest)
  const [kept, emptied] = right.count === 0 ? [left, right] : [right, left]
  // The leaf that stays then needs no change, so its records are not logged again.
  if (level === 0 && emptied.count === 0 && kept.prefixLength === prefixLength) {
    unlink(tree, action, parentDepth, index, emptied.number)
    return true
  }
  readKey(parentView, parent, index, separator)
  const bytes =
    slotsOffset(prefixLength) +
    bytesUnderPrefix(left.view, left.page, prefixLength) +
    bytesUnderPrefix(right.view, right.page, prefixLength) +
    (level > 0 ? SlotField.Size + separator.length - prefixLength + BRANCH_PAYLOAD_BYTES : 0)
  if (bytes > pageBytes * (left.count === 0 || right.count === 0 ? 1 : ROOMY)) return false

  startNode(node, pageBytes, level, left.view, prefix, prefixLength)
  appendCells(node, left.view, left.page, 0, left.count)
  if (level > 0) {
    node.setInt32(NodeField.FirstChild, childOf(left.view, left.page, 0), true)
    const payload = insertCell(node, 0, left.count, separator.view, 0, separator.length, BRANCH_PAYLOAD_BYTES)
    node.setInt32(payload, childOf(right.view, right.page, 0), true)
  }
  appendCells(node, right.view, right.page, 0, right.count)
  freePage(action, right.number)
  action.nodeImage(left.number, node)
  action.remove(path.pages[parentDepth], index)
  return true
}

/**
 * A step: frees the leaf of the last descent with all its records, which spares writing it out empty. False if it has
 * changed, or has no neighbour that can take over its keys unchanged.
 */
export function dropLeaf(tree: Tree): boolean {
  const { path, pool } = tree
  const above = path.depth - 1
  const drop = (action: Action): boolean => {
    if (!path.tryLatch(action, above) || !path.tryLatch(action, path.depth)) return false
    const [view, parent] = [pool.viewOf(path.frames[above]), pool.offsetOf(path.frames[above])]
    if (countOf(view, parent) === 0) return false
    const child = path.children[above]
    const neighbour = action.latch(childOf(view, parent, child > 0 ? child - 1 : 1))
    if (prefixLengthOf(pool.viewOf(neighbour), pool.offsetOf(neighbour)) > 0) return false
    unlink(tree, action, above, Math.max(0, child - 1), path.pages[path.depth])
    return true
  }
  return above >= 0 && tree.act(drop)
}

/** Frees one of the two leaves around separator `index` of the latched parent. The other gets the keys of both. */
function unlink({ path, pool }: Tree, action: Action, parentDepth: number, index: number, leaf: number): void {
  const [view, parent] = [pool.viewOf(path.frames[parentDepth]), pool.offsetOf(path.frames[parentDepth])]
  const right = childOf(view, parent, index + 1)
  freePage(action, leaf)
  if (leaf !== right) action.setWord(path.pages[parentDepth], childField(view, parent, index), right)
  action.remove(path.pages[parentDepth], index)
}

/** Moves a latched root's only child up into it, unless it is so full that it would have to move down again. */
export function dropLevel({ path, pool, pageBytes }: Tree, action: Action, fill = ROOMY): boolean {
  const number = path.pages[1]
  const frame = action.latch(number)
  const view = pool.viewOf(frame)
  const page = pool.offsetOf(frame)
  if (slotsOffset(0) + bytesUnderPrefix(view, page, 0) > pageBytes * fill) return false
  startNode(node, pageBytes, levelOf(view, page), node, 0, 0)
  if (levelOf(view, page) > 0) node.setInt32(NodeField.FirstChild, childOf(view, page, 0), true)
  appendCells(node, view, page, 0, countOf(view, page))
  freePage(action, number)
  action.nodeImage(path.pages[0], node)
  return true
}
