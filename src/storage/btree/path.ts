import type { Bytes } from '../../common/bytes.js'
import type { PagePool } from '../../regions/buffer/page-pool.js'
import type { Action } from './action.js'
import { countOf } from './node-layout.js'
import { readKey } from './node-search.js'

/** Every branch has two children at least when it is made, so no file has the pages for a deeper tree. */
export const MAX_DEPTH = 40

export const enum Fence {
  Found,
  /** The page is at the edge of its tree. */
  None,
  Stale,
}

/** The pages of a thread's last descent, from the root down, each with the version at which it was read. */
export class Path {
  readonly pages = new Int32Array(MAX_DEPTH)
  readonly frames = new Int32Array(MAX_DEPTH)
  readonly versions = new Int32Array(MAX_DEPTH)
  /** Which child the descent took. */
  readonly children = new Int32Array(MAX_DEPTH)
  /** The leaf's. */
  depth = 0
  frame = 0
  version = 0
  view: DataView = new DataView(new ArrayBuffer(0))
  offset = 0
  private readonly pool: PagePool

  constructor(pool: PagePool) {
    this.pool = pool
  }

  /**
   * For a leaf that has just been fixed. Such a path serves to change that leaf, and for nothing that needs its parent.
   */
  startAtLeaf(page: number, frame: number): void {
    const { pool } = this
    this.depth = 0
    this.pages[0] = page
    this.frames[0] = this.frame = frame
    this.versions[0] = this.version = pool.version
    this.view = pool.viewOf(frame)
    this.offset = pool.offsetOf(frame)
  }

  isLeafUnchanged(): boolean {
    return this.pool.isUnchanged(this.frame, this.version)
  }

  tryLatch(action: Action, depth: number): boolean {
    return action.tryLatch(this.pages[depth], this.frames[depth], this.versions[depth])
  }

  /** Reads the separator before or after the page at `depth`. It stands as long as that page is unchanged. */
  fence(depth: number, high: boolean, out: Bytes): Fence {
    const pool = this.pool
    for (let above = depth - 1; above >= 0; above--) {
      const frame = this.frames[above]
      const view = pool.viewOf(frame)
      const page = pool.offsetOf(frame)
      const index = high ? this.children[above] : this.children[above] - 1
      const isHere = index >= 0 && index < countOf(view, page)
      if (isHere) readKey(view, page, index, out)
      if (!pool.isUnchanged(frame, this.versions[above])) return Fence.Stale
      if (isHere) return Fence.Found
    }
    return Fence.None
  }
}
