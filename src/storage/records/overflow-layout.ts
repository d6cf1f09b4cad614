// A value too large for a leaf is cut into pieces, which are records of its file's overflow tree. Its own record holds
// a reference: an id and the length.
//
// 1. An id is used once and a piece never changes, so whoever finds a piece may use it, whatever its stamp.
// 2. In every committed state, each piece belongs to a record or to a discard mark.
// 3. A mark is written and undone like any record. Once every snapshot sees it, the purge frees its pieces, and then it.
import { Bytes } from '../../common/bytes.js'
import { maxCellBytes, OverflowField, RECORD_OVERHEAD_BYTES } from '../btree/node-layout.js'

/** A piece's key is its value's id, then its number, both big-endian. */
export const enum PieceKey {
  Id = 0,
  Number = 8,
  Size = 12,
}

/** A discard mark's key is 0, which is no id, and then the id. So the marks are together, before all pieces. */
export const enum MarkKey {
  Id = 8,
  Size = 16,
}

export interface OverflowRef {
  id: number
  length: number
}

/** The length of each piece but a value's last. Three fill a leaf. */
export const pieceBytesOf = (pageBytes: number): number =>
  maxCellBytes(pageBytes) - RECORD_OVERHEAD_BYTES - PieceKey.Size

export const readOverflowRef = (view: DataView, at: number): OverflowRef => ({
  id: view.getFloat64(at + OverflowField.Id, true),
  length: view.getUint32(at + OverflowField.Length, true),
})

export function writeOverflowRef({ id, length }: OverflowRef, view: DataView): DataView {
  view.setFloat64(OverflowField.Id, id, true)
  view.setUint32(OverflowField.Length, length, true)
  return view
}

/** `key` must have the default capacity or more, here and in `markKey`. */
export function pieceKey(id: number, number: number, key: Bytes): Bytes {
  key.length = PieceKey.Size
  key.view.setFloat64(PieceKey.Id, id)
  key.view.setUint32(PieceKey.Number, number)
  return key
}

export function markKey(id: number, key: Bytes): Bytes {
  key.length = MarkKey.Size
  key.view.setFloat64(0, 0)
  key.view.setFloat64(MarkKey.Id, id)
  return key
}

/**
 * Stands for a large value that is streamed: `put` stores the reference, and a `get` leaves it here and reads no piece.
 */
export class StreamedValue extends Bytes {
  ref: OverflowRef | undefined = undefined
}
