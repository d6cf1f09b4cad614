// Moves pages to the front of their file, so that its end can be cut off, and wipes what deleted records have left.
import { Bytes } from '../../common/bytes.js'
import type { Action } from './action.js'
import { MetaField } from './meta-layout.js'
import { appendCells, heapStart, newPageBuffer, slotsEnd, startNode } from './node-edit.js'
import { childField, childOf, countOf, levelOf, NodeField, PageType, prefixLengthOf } from './node-layout.js'
import { readKey } from './node-search.js'
import { MAX_DEPTH } from './path.js'
import { allocatePage, freePage, hasFreePageBefore, isFreePage, latchMeta } from './space-map.js'
import type { Tree } from './tree.js'
import { TreeWalk } from './tree-walk.js'

const key = new Bytes()
const node = newPageBuffer()

/** Moves each page of a tree that lies at or after `limit`, and rewrites each other that has bytes of no record. */
export class Relocator extends TreeWalk {
  private readonly limit: number
  /** The page at each depth that has had its turn. Writers may leave new garbage there at once. */
  private readonly finished = new Int32Array(MAX_DEPTH)

  constructor(tree: Tree, limit: number) {
    super(tree)
    this.limit = limit
  }

  protected visit(): void {
    const { tree, finished } = this
    const { path, pool } = tree
    for (let depth = 0; depth <= path.depth; depth++) {
      const page = path.pages[depth]
      if (finished[depth] === page) continue
      const frame = path.frames[depth]
      const isInOrder = page < this.limit && isWiped(pool.viewOf(frame), pool.offsetOf(frame))
      if (isInOrder && pool.isUnchanged(frame, path.versions[depth])) finished[depth] = page
      else return void (finished[depth] = tree.act((action) => rewrite(tree, action, depth, page >= this.limit)))
    }
    this.passLeaf()
  }
}

function isWiped(view: DataView, page: number): boolean {
  if (view.getUint16(page + NodeField.Garbage, true) > 0) return false
  for (let at = page + slotsEnd(view, page), end = page + heapStart(view, page); at < end; at++) {
    if (view.getUint8(at) !== 0) return false
  }
  return true
}

/**
 * Writes the page at `depth` of the last descent without its garbage. Returns its number then, or 0 if it had changed.
 */
function rewrite(tree: Tree, action: Action, depth: number, mayMove: boolean): number {
  const { path, pool } = tree
  if ((mayMove && depth > 0 && !path.tryLatch(action, depth - 1)) || !path.tryLatch(action, depth)) return 0
  const [view, offset] = [pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth])]
  const page = path.pages[depth]
  latchMeta(action)
  const target = mayMove && hasFreePageBefore(action, page) ? allocatePage(action) : page
  if (target !== page) {
    const [holder, field] = depth === 0 ? tree.rootLink(action) : childLink(tree, depth - 1)
    action.latch(holder)
    action.setWord(holder, field, target)
    freePage(action, page)
  }
  startNode(node, tree.pageBytes, levelOf(view, offset), view, offset + NodeField.Prefix, prefixLengthOf(view, offset))
  if (levelOf(view, offset) > 0) node.setInt32(NodeField.FirstChild, childOf(view, offset, 0), true)
  appendCells(node, view, offset, 0, countOf(view, offset))
  action.nodeImage(target, node)
  return target
}

function childLink({ path, pool }: Tree, depth: number): [page: number, field: number] {
  const frame = path.frames[depth]
  return [path.pages[depth], childField(pool.viewOf(frame), pool.offsetOf(frame), path.children[depth])]
}

/** A step: empties the page if it is free. */
export function wipeIfFree(tree: Tree, page: number): void {
  tree.act((action) => {
    if (page >= latchMeta(action) || !isFreePage(action, page)) return
    action.claim(page)
    startNode(node, tree.pageBytes, 0, node, 0, 0)
    action.nodeImage(page, node)
  })
}

/** A step: moves the file's last page into its first free one, unless it is a root. False if there is no such move. */
export function moveLastPage(trees: Tree[]): boolean {
  const [{ path }] = trees
  if (trees[0].metaWord(MetaField.FreeCount) === 0) return false
  const last = trees[0].metaWord(MetaField.PageCount) - 1
  if (!readKeyUnder(trees[0], last)) return false
  for (const tree of trees) {
    const depth = tree.descend(key, false) ? path.pages.subarray(0, path.depth + 1).indexOf(last) : -1
    if (depth > 0) return ![0, last].includes(tree.act((action) => rewrite(tree, action, depth, true)))
  }
  return false
}

/** Finds a key whose descent passes through the page. */
function readKeyUnder({ pool, fileId }: Tree, top: number): boolean {
  for (let page = top, depth = 0; depth < MAX_DEPTH; depth++) {
    const frame = pool.latch(fileId, page)
    const view = pool.viewOf(frame)
    const offset = pool.offsetOf(frame)
    const isNode = view.getUint8(offset + NodeField.Type) === PageType.Node
    const hasKey = isNode && countOf(view, offset) > 0
    if (hasKey) readKey(view, offset, 0, key)
    page = isNode && levelOf(view, offset) > 0 ? childOf(view, offset, 0) : 0
    pool.unlatchUnchanged(frame)
    if (hasKey || page === 0) return hasKey
  }
  return false
}
