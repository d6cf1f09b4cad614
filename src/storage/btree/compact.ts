import { Bytes } from '../../common/bytes.js'
import { META_PAGE, MetaField } from './meta-layout.js'
import { childField, childOf, countOf, levelOf, NodeField, PageType } from './node-layout.js'
import { readKey } from './node-search.js'
import { MAX_DEPTH } from './path.js'
import { allocatePage, freePage } from './space-map.js'
import type { Tree } from './tree.js'

const key = new Bytes()

/**
 * A step: moves the file's last page into its first free one, so that the end can be cut off. False if there is no
 * such move. Nothing else may free pages of the file meanwhile.
 */
export function moveLastPage(trees: Tree[]): boolean {
  const [{ pool, path }] = trees
  if (trees[0].metaWord(MetaField.FreeCount) === 0) return false
  const last = trees[0].metaWord(MetaField.PageCount) - 1
  if (!readKeyUnder(trees[0], last)) return false
  for (const tree of trees) {
    const depth = tree.descend(key, false) ? path.pages.subarray(0, path.depth + 1).indexOf(last) : -1
    if (depth <= 0) continue
    return tree.act((action) => {
      if (!path.tryLatch(action, depth - 1) || !path.tryLatch(action, depth)) return false
      if (action.word(META_PAGE, MetaField.FreeCount) === 0) return false
      const target = allocatePage(action)
      action.nodeImage(target, pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth]))
      const parent = pool.offsetOf(path.frames[depth - 1])
      const child = path.children[depth - 1]
      const link = childField(pool.viewOf(path.frames[depth - 1]), parent, child)
      action.setWord(path.pages[depth - 1], link, target)
      freePage(action, last)
      return true
    })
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
