import { Bytes, commonPrefixLength } from '../../common/bytes.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { freeBytes } from '../btree/node-edit.js'
import { countOf } from '../btree/node-layout.js'
import { readKey } from '../btree/node-search.js'
import { Fence } from '../btree/path.js'
import type { Tree } from '../btree/tree.js'
import type { KeyFormat } from './key-format.js'

export class PageCount {
  pages = 0
  bytesFree = 0

  static sum(...counts: PageCount[]): PageCount {
    const total = new PageCount()
    for (const { pages, bytesFree } of counts) total.add(bytesFree, pages)
    return total
  }

  add(bytesFree: number, pages = 1): void {
    this.pages += pages
    this.bytesFree += bytesFree
  }
}

/** Counts a tree's pages. It goes from leaf to leaf by key and holds nothing, so writers carry on meanwhile. */
export class PageCensus {
  levels = 0
  /** The first page of each bucket, or the one root of any other tree, by whether it is a leaf. */
  readonly rootLeaves = new PageCount()
  readonly rootBranches = new PageCount()
  readonly branches = new PageCount()
  readonly leaves = new PageCount()
  /** The leaves, not among those above, that hold nothing but duplicates of one key. */
  readonly duplicates = new PageCount()
  cells = 0
  private readonly tree: Tree
  private readonly format: KeyFormat | undefined
  /** The path to the leaf before. */
  private pages: number[] = []
  private key = new Bytes()
  private next = new Bytes()

  private constructor(tree: Tree, format: KeyFormat | undefined) {
    this.tree = tree
    this.format = format
  }

  /** The format is given for a tree of duplicates. `checkLive` runs before each step. */
  static *take(tree: Tree, checkLive: () => void, format?: KeyFormat): Steps<PageCensus> {
    const census = new PageCensus(tree, format)
    while (yield* perform(() => (checkLive(), census.countLeaf()))) yield
    return census
  }

  get all(): PageCount {
    return PageCount.sum(this.rootLeaves, this.rootBranches, this.branches, this.leaves, this.duplicates)
  }

  /** A step. False after the last one. */
  private countLeaf(): boolean {
    const tree = this.tree
    const { path, pool } = tree
    while (tree.descend(this.key, false)) {
      const pages = [...path.pages.subarray(0, path.depth + 1)]
      const free = pages.map((_, depth) =>
        freeBytes(pool.viewOf(path.frames[depth]), pool.offsetOf(path.frames[depth])),
      )
      const cells = countOf(path.view, path.offset)
      const leaves = this.hasOneKey(cells) ? this.duplicates : this.leaves
      const fence = tree.fence(path.depth, true, this.next)
      const isWhole = pages.every((_, depth) => pool.isUnchanged(path.frames[depth], path.versions[depth]))
      if (fence === Fence.Stale || !isWhole) continue
      for (const [depth, page] of pages.entries()) {
        const [top, below] = depth === path.depth ? [this.rootLeaves, leaves] : [this.rootBranches, this.branches]
        if (page !== this.pages[depth]) (depth === 0 ? top : below).add(free[depth])
      }
      this.cells += cells
      this.levels = Math.max(this.levels, pages.length)
      this.pages = pages
      ;[this.key, this.next] = [this.next, this.key]
      return fence === Fence.Found
    }
    return false
  }

  private hasOneKey(cells: number): boolean {
    if (!this.format || cells < 2) return false
    const { view, offset } = this.tree.path
    const [first, last] = [0, cells - 1].map((index) => readKey(view, offset, index, new Bytes()))
    const keyPrefixLength = this.format.keyPrefixEnd(first.buffer, 0, first.length)
    return commonPrefixLength(first.view, 0, last.view, 0, Math.min(first.length, last.length)) >= keyPrefixLength
  }
}
