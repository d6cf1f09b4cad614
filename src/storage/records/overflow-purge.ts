import { Bytes } from '../../common/bytes.js'
import { codeOf } from '../../common/errors.js'
import { RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { ChangeField, changeField, ChangeFlag, fileOfRecord } from '../btree/change-record.js'
import { dropLeaf, mergeAround } from '../btree/merge.js'
import { TreeId } from '../btree/meta-layout.js'
import { countOf, payloadOf, stampLsn, Tag, tagOf } from '../btree/node-layout.js'
import { lowerBound, readKey } from '../btree/node-search.js'
import { Fence } from '../btree/path.js'
import type { Tree } from '../btree/tree.js'
import { MarkKey, markKey, pieceKey, PieceKey } from './overflow-layout.js'
import type { StorageAccess } from './storage-access.js'

const LAST_PIECE = 0xffffffff
const LEAVES_PER_STEP = 32
/** Bounds the memory of a purge, and how often it logs a page that it empties next. */
const VALUES_PER_ROUND = 1024

/** Frees the pieces of large values that have a discard mark. `overflow-layout.ts` has the invariants. */
export class OverflowPurge {
  /** The position of the first mark whose value `run` has yet to free. */
  firstNoted = Infinity
  private readonly storage: StorageAccess
  private readonly markedFiles = new Set<number>()
  private readonly key = new Bytes()

  constructor(storage: StorageAccess) {
    this.storage = storage
  }

  /** Remembers the record's file, if the record wrote a mark. */
  note(record: LogRecord): void {
    if (record.type !== RecordType.Change || (record.flags & ChangeFlag.TreeMask) !== TreeId.Overflow) return
    if (changeField(record, ChangeField.KeyLength) !== MarkKey.Size) return
    this.markedFiles.add(fileOfRecord(record))
    this.firstNoted = Math.min(this.firstNoted, record.lsn)
  }

  /** For a site that has not followed the log: the last master may have left marks in any file. */
  noteAllFiles(): void {
    for (const fileId of this.storage.pool.files.ids()) this.markedFiles.add(fileId)
  }

  /** Frees what every snapshot sees marked in the noted files, and adds those that had any to `purgedFiles`. */
  *run(oldestVisible: number, purgedFiles: Set<number>): Steps<void> {
    for (const fileId of this.markedFiles) {
      const tree = this.storage.forest.tree(fileId, TreeId.Overflow)
      for (const from = markKey(0, new Bytes()); from.length > 0;) {
        const ids = yield* this.dueMarks(tree, from, oldestVisible)
        if (ids.length > 0) purgedFiles.add(fileId)
        for (const id of ids) yield* this.free(tree, id)
        // A merge logs the records that it keeps, so it comes when those that were going have gone.
        for (const id of ids) yield* this.mergeAtEdges(tree, id)
      }
      this.markedFiles.delete(fileId)
    }
    this.firstNoted = Infinity
  }

  /** Moves `from` past the marks that it has looked at, and empties it after the last. */
  private *dueMarks(tree: Tree, from: Bytes, oldestVisible: number): Steps<number[]> {
    const ids: number[] = []
    const end = pieceKey(1, 0, new Bytes())
    const readLeaf = (): void => {
      const due = this.visitLeaf(tree, from, end, (payload) => {
        const { view } = tree.path
        const isDue = tagOf(view, payload) !== Tag.Tombstone && stampLsn(view, payload) < oldestVisible
        return isDue ? this.key.view.getFloat64(MarkKey.Id) : undefined
      })
      if (!due || !tree.path.isLeafUnchanged()) return
      ids.push(...due.results)
      from.assign(due.next)
    }
    for (; from.length > 0 && ids.length < VALUES_PER_ROUND; yield) {
      if (!(yield* this.unlessDamaged(tree, readLeaf))) from.length = 0
    }
    return ids
  }

  private *free(tree: Tree, id: number): Steps<void> {
    const pieces = yield* this.removeAll(tree, pieceKey(id, 0, new Bytes()), pieceKey(id, LAST_PIECE, new Bytes()))
    if (pieces) yield* this.removeAll(tree, markKey(id, new Bytes()), markKey(id, new Bytes()).appendByte(0))
  }

  /** Removes the records from `from` up to `end`, and the leaves that this empties. False if it could not. */
  private *removeAll(tree: Tree, from: Bytes, end: Bytes): Steps<boolean> {
    const { path } = tree
    const removeSome = (): void => {
      for (let count = 0; count < LEAVES_PER_STEP && from.length > 0; count++) {
        const cells = this.visitLeaf(tree, from, end, (_, index) => index)
        if (!cells) continue
        const isWhole = cells.results.length === countOf(path.view, path.offset)
        const isRemoved =
          (isWhole && dropLeaf(tree)) ||
          tree.act((action) => {
            if (!path.tryLatch(action, path.depth)) return false
            for (const index of cells.results.reverse()) action.remove(path.pages[path.depth], index)
            return true
          })
        if (!isRemoved) continue
        mergeAround(tree, from, true)
        from.assign(cells.next)
      }
    }
    for (; from.length > 0; yield) if (!(yield* this.unlessDamaged(tree, removeSome))) return false
    return true
  }

  private *mergeAtEdges(tree: Tree, id: number): Steps<void> {
    yield* this.unlessDamaged(tree, () => {
      mergeAround(tree, pieceKey(id, 0, this.key), false)
      mergeAround(tree, pieceKey(id, LAST_PIECE, this.key), false)
      mergeAround(tree, markKey(id, this.key), false)
    })
    yield
  }

  /**
   * A step: calls `visit` for each record from `from` up to `end` in the leaf of `from`, with its key in `this.key`.
   * `next` is where the following leaf starts, or empty if that is past `end`. Undefined if it must be tried again.
   */
  private visitLeaf(
    tree: Tree,
    from: Bytes,
    end: Bytes,
    visit: (payload: number, index: number) => number | undefined,
  ): { results: number[]; next: Bytes } | undefined {
    const { path } = tree
    const results: number[] = []
    const next = new Bytes(PieceKey.Size)
    tree.descend(from, false)
    const { view, offset } = path
    for (let index = lowerBound(view, offset, from); index < countOf(view, offset); index++) {
      if (readKey(view, offset, index, this.key).compare(end) >= 0) break
      const result = visit(payloadOf(view, offset, index), index)
      if (result !== undefined) results.push(result)
    }
    const fence = tree.fence(path.depth, true, next)
    if (fence === Fence.None || next.compare(end) >= 0) next.length = 0
    return fence === Fence.Stale ? undefined : { results, next }
  }

  /** Runs a step if there is a tree. A damaged page is for its readers and for `verify` to report. */
  private *unlessDamaged(tree: Tree, step: () => void): Steps<boolean> {
    try {
      return yield* perform(() => {
        if (!this.storage.pool.files.isLive(tree.fileId) || tree.root === 0) return false
        step()
        return true
      })
    } catch (error) {
      if (codeOf(error) !== 'DB_CORRUPT') throw error
      return false
    }
  }
}
