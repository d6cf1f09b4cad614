import { Bytes } from '../../common/bytes.js'
import { perform, Procedure, Wait, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { countOf, LeafField, payloadOf, Tag, tagOf } from '../btree/node-layout.js'
import { hasKeyAt, search } from '../btree/node-search.js'
import type { Tree } from '../btree/tree.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import { markKey, pieceBytesOf, pieceKey, type OverflowRef } from './overflow-layout.js'
import type { StorageAccess } from './storage-access.js'
import { Rule } from './tree-writer.js'

/** Bytes moved between two chances for other work to run. */
const BATCH_BYTES = 64 * 1024
/** With more than this many still to come, the actor reads their leaves ahead. */
const READ_AHEAD_PIECES = 36

// Scratch space. No step leaves anything in it for the next.
const wanted = new Bytes()

/** Writes and reads the pieces of a file's large values. The lock on a value's key covers its pieces and its mark. */
export class Overflow {
  readonly pieceBytes: number
  private readonly storage: StorageAccess
  private readonly tree: Tree
  private readonly batchPieces: number

  constructor(storage: StorageAccess, fileId: number) {
    this.storage = storage
    this.tree = storage.forest.tree(fileId, TreeId.Overflow)
    this.pieceBytes = pieceBytesOf(this.tree.pageBytes)
    this.batchPieces = Math.ceil(BATCH_BYTES / this.pieceBytes)
  }

  /** How many pieces hold this many bytes. */
  piecesIn(bytes: number): number {
    return Math.ceil(bytes / this.pieceBytes)
  }

  /** Writes `bytes` as the pieces from number `first` on. */
  write(txn: Txn, id: number, bytes: Bytes, first = 0): Steps<boolean> {
    return this.inBatches(first, first + this.piecesIn(bytes.length), (number) => {
      this.storage.log.awaitRoom()
      const start = (number - first) * this.pieceBytes
      const length = Math.min(this.pieceBytes, bytes.length - start)
      this.storage.writer.change(this.tree, txn, pieceKey(id, number, wanted), bytes.view, start, length, Rule.Always)
      return number + 1
    })
  }

  /** For a value whose record has been deleted or replaced. A change feed needs the value in the log. */
  discard(txn: Txn, ref: OverflowRef): Steps<unknown> {
    return perform<unknown>(() =>
      this.tree.feedsChanges ? new Procedure(this.remove(txn, ref)) : this.mark(txn, ref.id),
    )
  }

  /** Deletes each piece, which puts the whole value in the log again. */
  private remove(txn: Txn, { id, length }: OverflowRef): Steps<boolean> {
    return this.inBatches(0, this.piecesIn(length), (number) => {
      this.delete(txn, pieceKey(id, number, wanted))
      return number + 1
    })
  }

  /** A step: if the transaction commits like this, the purge frees the value's pieces. */
  mark(txn: Txn, id: number): void {
    this.storage.writer.change(this.tree, txn, markKey(id, wanted), wanted.view, 0, 0, Rule.Always)
    txn.root.madeTombstones = true
  }

  /** A step. */
  unmark(txn: Txn, id: number): void {
    this.delete(txn, markKey(id, wanted))
  }

  /** A step that never waits: appends the value to `out`, if it is short and its pieces are in the cache. */
  readAtOnce(ref: OverflowRef, out: Bytes): boolean {
    if (ref.length > BATCH_BYTES) return false
    const start = out.length
    const end = this.piecesIn(ref.length)
    let number = 0
    try {
      out.reserve(ref.length)
      for (let before = -1; number < end && number > before;) number = this.copyRun(ref, (before = number), end, out)
    } catch (error) {
      if (!(error instanceof Wait)) throw error
    }
    if (number < end) out.length = start
    return number === end
  }

  /**
   * Appends the pieces from `first` up to `end` to `out`. False if one is not there. `check` runs before each step,
   * and may throw.
   */
  read(
    visibility: Visibility,
    ref: OverflowRef,
    out: Bytes,
    check: () => void,
    first = 0,
    end = this.piecesIn(ref.length),
  ): Steps<boolean> {
    out.reserve(Math.min(end * this.pieceBytes, ref.length) - first * this.pieceBytes)
    return this.inBatches(first, end, (number) => {
      check()
      const next = this.copyRun(ref, number, Math.min(end, number + this.batchPieces), out)
      if (next > number) {
        if (this.piecesIn(ref.length) - next > READ_AHEAD_PIECES) this.storage.scanner.readAhead(this.tree, 1)
        return next
      }
      // A piece that has been deleted may still be there for this reader.
      const tag = this.storage.reader.read(this.tree, visibility, pieceKey(ref.id, number, wanted), out)
      return tag === this.lengthOf(ref, number) ? number + 1 : number
    })
  }

  private delete(txn: Txn, key: Bytes): void {
    this.storage.writer.change(this.tree, txn, key, key.view, 0, Tag.Tombstone, Rule.IfPresent)
  }

  private lengthOf(ref: OverflowRef, number: number): number {
    return Math.min(this.pieceBytes, ref.length - number * this.pieceBytes)
  }

  /**
   * A step: appends the pieces from `first` up to `end`, as far as their leaves are cached and have one parent. Returns
   * the next number.
   */
  private copyRun(ref: OverflowRef, first: number, end: number, out: Bytes): number {
    const { tree } = this
    if (!tree.descend(pieceKey(ref.id, first, wanted), false)) return first
    let number = this.copyFromLeaf(ref, first, end, search(tree.path.view, tree.path.offset, wanted), out)
    for (let before = first; number > before && number < end && tree.stepAside(1);) {
      number = this.copyFromLeaf(ref, (before = number), end, 0, out)
    }
    return number
  }

  /** For the leaf that the path has reached, in which piece `first` should have this index. */
  private copyFromLeaf(ref: OverflowRef, first: number, end: number, firstIndex: number, out: Bytes): number {
    const { path } = this.tree
    const { view, offset } = path
    const start = out.length
    const count = countOf(view, offset)
    let number = first
    for (let index = firstIndex; index >= 0 && index < count && number < end; index++, number++) {
      if (!hasKeyAt(view, offset, index, pieceKey(ref.id, number, wanted))) break
      const payload = payloadOf(view, offset, index)
      const length = this.lengthOf(ref, number)
      if (tagOf(view, payload) !== length) break
      out.append(view, payload + LeafField.Value, length)
    }
    if (path.isLeafUnchanged()) return number
    out.length = start
    return first
  }

  /** `advance` is a step that returns the next piece's number. It ends the walk by returning the one it was given. */
  private *inBatches(first: number, end: number, advance: (number: number) => number): Steps<boolean> {
    let number = first
    const batch = (): boolean => {
      for (const until = Math.min(end, number + this.batchPieces); number < until;) {
        const next = advance(number)
        if (next === number) return false
        number = next
      }
      return true
    }
    for (; yield* perform(batch); yield) if (number >= end) return true
    return false
  }
}
