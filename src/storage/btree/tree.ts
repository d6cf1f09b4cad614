import type { Bytes } from '../../common/bytes.js'
import { corrupt } from '../../common/errors.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import type { PagePool } from '../../regions/buffer/page-pool.js'
import type { Log } from '../../regions/log/log.js'
import { fileBit } from '../../regions/txn/writers.js'
import { Action } from './action.js'
import { META_PAGE, MetaField, rootField, TreeId } from './meta-layout.js'
import { newPageBuffer, startNode } from './node-edit.js'
import { childOf, countOf, levelOf } from './node-layout.js'
import { search } from './node-search.js'
import { MAX_DEPTH, type Fence, type Path } from './path.js'
import { allocatePage } from './space-map.js'

const emptyLeaf = newPageBuffer()

/**
 * One B-tree of a file, and the way down it. A descent takes no latch: it reads a page, finds the child, notes the
 * child's version, and only then checks that the page is unchanged. If it is not, the descent starts again.
 */
export class Tree {
  readonly fileId: number
  readonly fileBit: number
  readonly id: TreeId
  readonly pageBytes: number
  readonly pool: PagePool
  readonly path: Path
  private readonly log: Log
  private knownRoot = 0
  private hasFeed = false
  private feedSwitchesSeen = 0
  /** How often a root of the file had moved when this thread last looked. */
  protected rootMoves = 0

  constructor(pool: PagePool, log: Log, path: Path, fileId: number, id: TreeId) {
    this.fileId = fileId
    this.fileBit = fileBit(fileId)
    this.id = id
    this.pageBytes = pageBytesOf(fileId)
    this.pool = pool
    this.path = path
    this.log = log
  }

  /** 0 while the tree has never had a record. */
  get root(): number {
    return (this.knownRoot ||= this.metaWord(rootField(this.id)))
  }

  /** Whether a change feed needs whole values of this tree. It is for writers, whose locks keep the answer true. */
  get feedsChanges(): boolean {
    const { switches } = this.log.feeds
    if (switches !== this.feedSwitchesSeen) {
      const holdsValues = this.id === TreeId.Records || this.id === TreeId.Buckets || this.id === TreeId.Overflow
      this.hasFeed = holdsValues && this.metaDouble(MetaField.FeedStart) !== 0
      this.feedSwitchesSeen = switches
    }
    return this.hasFeed
  }

  forget(): void {
    this.knownRoot = this.feedSwitchesSeen = 0
    this.hasFeed = false
  }

  metaWord(offset: number): number {
    return this.wordOf(META_PAGE, offset)
  }

  metaDouble(offset: number): number {
    const { pool } = this
    for (;;) {
      const frame = pool.fix(this.fileId, META_PAGE)
      const double = pool.viewOf(frame).getFloat64(pool.offsetOf(frame) + offset, true)
      if (pool.isUnchanged(frame, pool.version)) return double
    }
  }

  wordOf(page: number, offset: number): number {
    const { pool } = this
    for (;;) {
      const frame = pool.fix(this.fileId, page)
      const word = pool.viewOf(frame).getInt32(pool.offsetOf(frame) + offset, true)
      if (pool.isUnchanged(frame, pool.version)) return word
    }
  }

  act<T>(work: (action: Action) => T): T {
    return Action.run(this.pool, this.log, this.fileId, work)
  }

  plantRoot(): void {
    this.act((action) => this.plantRootIn(action))
  }

  plantRootIn(action: Action): void {
    if (action.word(META_PAGE, rootField(this.id)) !== 0) return
    const page = allocatePage(action)
    startNode(emptyLeaf, this.pageBytes, 0, emptyLeaf, 0, 0)
    action.nodeImage(page, emptyLeaf)
    action.setWord(META_PAGE, rootField(this.id), page)
  }

  /**
   * For a tree that must remember a tombstone: it hears of the last one that an action removes from the path's leaf.
   */
  noteSweep?(action: Action, lastIndex: number): void

  /** The separator before or after the page at `depth` of the last descent. */
  fence(depth: number, high: boolean, out: Bytes): Fence {
    return this.path.fence(depth, high, out)
  }

  /**
   * Leads `path` to the leaf for the key or, with `before`, for what comes just before it. An undefined key is the
   * end of the tree. False if the tree has no root. The caller checks that the leaf is unchanged when it is done.
   */
  descend(key: Bytes | undefined, before: boolean): boolean {
    for (;;) {
      const { root } = this
      if (root === 0) return false
      const frame = this.fixRoot(root)
      if (frame !== 0 && this.descendFrom(root, frame, key, before)) return true
    }
  }

  /** The page and the field there that lead to the root of the last descent. */
  rootLink(_action: Action): [page: number, field: number] {
    return [META_PAGE, rootField(this.id)]
  }

  /** The frame of a page that was a root, or 0 if it may have ceased to be one. A later move changes its version. */
  protected fixRoot(root: number): number {
    const frame = this.pool.find(this.fileId, root) || this.fetchRoot(root)
    return this.haveRootsMoved() ? 0 : frame
  }

  private fetchRoot(root: number): number {
    return this.unlessRootsMove(() => this.pool.fix(this.fileId, root))
  }

  /** For reading pages whose numbers this thread remembers. After a move they may hold anything, or be cut off. */
  protected unlessRootsMove(read: () => number): number {
    try {
      return read()
    } catch (error) {
      if (!this.haveRootsMoved()) throw error
      return 0
    }
  }

  protected haveRootsMoved(): boolean {
    const moves = this.pool.files.rootMoves(this.fileId)
    if (moves === this.rootMoves) return false
    this.rootMoves = moves
    this.knownRoot = 0
    return true
  }

  /**
   * Moves `path` on to the leaf after its own, or with -1 before it. False unless that is cached, under the same
   * parent.
   */
  stepAside(step: number): boolean {
    const { pool, path } = this
    const { depth } = path
    if (depth === 0) return false
    const parent = path.frames[depth - 1]
    const view = pool.viewOf(parent)
    const offset = pool.offsetOf(parent)
    const index = path.children[depth - 1] + step
    if (index < 0 || index > countOf(view, offset)) return false
    const page = childOf(view, offset, index)
    pool.prefetch(this.fileId, page)
    const frame = pool.find(this.fileId, page)
    if (frame === 0 || !pool.isUnchanged(parent, path.versions[depth - 1])) return false
    path.children[depth - 1] = index
    path.pages[depth] = page
    path.frames[depth] = path.frame = frame
    path.versions[depth] = path.version = pool.version
    path.view = pool.viewOf(frame)
    path.offset = pool.offsetOf(frame)
    return true
  }

  /** One try, from a page that has just been fixed. */
  protected descendFrom(root: number, rootFrame: number, key: Bytes | undefined, before: boolean): boolean {
    const { pool, path, fileId } = this
    let frame = rootFrame
    let version = pool.version
    for (let depth = 0, page = root; depth < MAX_DEPTH; depth++) {
      const view = pool.viewOf(frame)
      const offset = pool.offsetOf(frame)
      path.pages[depth] = page
      path.frames[depth] = frame
      path.versions[depth] = version
      if (levelOf(view, offset) === 0) {
        path.depth = depth
        path.frame = frame
        path.version = version
        path.view = view
        path.offset = offset
        return true
      }
      const found = key ? search(view, offset, key) : ~countOf(view, offset)
      const index = found < 0 ? ~found : before ? found : found + 1
      path.children[depth] = index
      page = childOf(view, offset, index)
      pool.prefetch(fileId, page)
      const child = pool.find(fileId, page) || this.fetch(page, frame, version)
      if (child === 0 || !pool.isUnchanged(frame, version)) return false
      frame = child
      version = pool.version
    }
    throw corrupt(`the tree under ${pool.placeOf(fileId, root)} has a cycle`)
  }

  /**
   * Until the parent is known to be unchanged, the page number may be garbage, and a failure to read the page is no
   * error.
   */
  private fetch(page: number, parent: number, parentVersion: number): number {
    if (!this.pool.isUnchanged(parent, parentVersion)) return 0
    try {
      return this.pool.fix(this.fileId, page)
    } catch (error) {
      if (this.pool.isUnchanged(parent, parentVersion)) throw error
      return 0
    }
  }
}
