import { Bytes } from '../../common/bytes.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { maxCellBytes, OverflowField, RECORD_OVERHEAD_BYTES, Tag } from '../btree/node-layout.js'
import type { Tree } from '../btree/tree.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { TreeReader } from './tree-reader.js'
import { Rule, type TreeWriter } from './tree-writer.js'

/** A piece's key is its value's id, then its number, both big-endian. */
export const enum PieceKey {
  Id = 0,
  Number = 8,
  Size = 12,
}

export interface OverflowRef {
  id: number
  length: number
}

/** Bytes moved between two chances for other work to run. */
const BATCH_BYTES = 64 * 1024

export const readOverflowRef = (view: DataView, at: number): OverflowRef => ({
  id: view.getFloat64(at + OverflowField.Id, true),
  length: view.getUint32(at + OverflowField.Length, true),
})

export function encodeOverflowRef({ id, length }: OverflowRef): DataView {
  const view = new DataView(new ArrayBuffer(OverflowField.Size))
  view.setFloat64(OverflowField.Id, id, true)
  view.setUint32(OverflowField.Length, length, true)
  return view
}

/**
 * Values too large for a leaf. Each is cut into pieces that are ordinary records of a second tree, so undo, snapshots
 * and the reuse of pages need nothing more. An id is used once, and the lock on the value's key covers its pieces.
 */
export class Overflow {
  readonly tree: Tree
  private readonly reader: TreeReader
  private readonly writer: TreeWriter
  private readonly pieceBytes: number

  constructor(tree: Tree, reader: TreeReader, writer: TreeWriter) {
    this.tree = tree
    this.reader = reader
    this.writer = writer
    this.pieceBytes = maxCellBytes(tree.pageBytes) - RECORD_OVERHEAD_BYTES - PieceKey.Size
  }

  *write(txn: Txn, ref: OverflowRef, value: Bytes): Steps<void> {
    yield* this.eachPiece(ref, (key, start, length) => {
      this.writer.change(this.tree, txn, key, value.view, start, length, Rule.Always)
      return true
    })
  }

  *remove(txn: Txn, ref: OverflowRef): Steps<void> {
    yield* this.eachPiece(ref, (key) => {
      this.writer.change(this.tree, txn, key, key.view, 0, Tag.Tombstone, Rule.IfPresent)
      return true
    })
  }

  /** Appends the value to `out`. False if a piece is not there. `check` runs before each piece, and may throw. */
  read(visibility: Visibility, ref: OverflowRef, out: Bytes, check: () => void): Steps<boolean> {
    out.reserve(ref.length)
    return this.eachPiece(ref, (key, _start, length) => {
      check()
      return this.reader.read(this.tree, visibility, key, out) === length
    })
  }

  /** `visit` is a step, and ends the walk by returning false. */
  private *eachPiece(ref: OverflowRef, visit: (key: Bytes, start: number, length: number) => boolean): Steps<boolean> {
    const key = new Bytes(PieceKey.Size)
    key.length = PieceKey.Size
    key.view.setFloat64(PieceKey.Id, ref.id)
    for (let number = 0, start = 0; start < ref.length; number++, start += this.pieceBytes) {
      key.view.setUint32(PieceKey.Number, number)
      if (!(yield* perform(() => visit(key, start, Math.min(this.pieceBytes, ref.length - start))))) return false
      if (start % BATCH_BYTES >= BATCH_BYTES - this.pieceBytes) yield
    }
    return true
  }
}
