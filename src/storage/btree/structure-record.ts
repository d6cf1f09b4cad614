import { copyBytes } from '../../common/bytes.js'
import { PageField } from '../../regions/buffer/page-header.js'
import { RecordField, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { META_PAGE } from './meta-layout.js'
import { insertCell, keepFirst, newPageBuffer, removeCell } from './node-edit.js'
import { BRANCH_PAYLOAD_BYTES } from './node-layout.js'

/** The body of a `Structure` record: a file and a list of edits, each to one of its pages. */
export const enum StructureField {
  File = RecordField.Body,
  Count = 28,
  Edits = 32,
}

/** Four words, then `Length` bytes, padded to a word. */
export const enum EditField {
  Kind = 0,
  Page = 4,
  A = 8,
  B = 12,
  Length = 16,
  Bytes = 20,
}

export const enum Edit {
  /** Writes the whole page: its content up to offset A, zeros up to B, and the rest. It needs no earlier state. */
  Image = 1,
  /** Sets the word at offset A to B. */
  SetWord = 2,
  /** Inserts the bytes as separator A, with child B after it. */
  Link = 3,
  /** Removes slot A. */
  Remove = 4,
  /** Keeps the first A slots, with the bytes as the new prefix. */
  Keep = 5,
}

export const editBytes = (length: number): number => EditField.Bytes + ((length + 3) & ~3)

/** Calls `visit` with the offset of each edit in the record's view. */
export function forEachEdit(record: LogRecord, visit: (edit: number, kind: Edit, page: number) => void): void {
  const { view } = record
  let edit = record.at + StructureField.Edits
  for (let left = view.getInt32(record.at + StructureField.Count, true); left > 0; left--) {
    visit(edit, view.getInt32(edit + EditField.Kind, true), view.getInt32(edit + EditField.Page, true))
    edit += editBytes(view.getInt32(edit + EditField.Length, true))
  }
}

/** Only a new file's meta page is written whole. */
export function createsFile({ type, view, at }: LogRecord): boolean {
  const field = (offset: EditField): number => view.getInt32(at + StructureField.Edits + offset, true)
  return type === RecordType.Structure && field(EditField.Kind) === Edit.Image && field(EditField.Page) === META_PAGE
}

const ZEROS = newPageBuffer()

export function applyEdit(source: DataView, edit: number, view: DataView, page: number): void {
  const a = source.getInt32(edit + EditField.A, true)
  const b = source.getInt32(edit + EditField.B, true)
  const length = source.getInt32(edit + EditField.Length, true)
  const bytes = edit + EditField.Bytes
  switch (source.getInt32(edit + EditField.Kind, true) as Edit) {
    case Edit.Image: {
      const front = a - PageField.Content
      view.setInt32(page + PageField.Number, source.getInt32(edit + EditField.Page, true), true)
      copyBytes(source, bytes, view, page + PageField.Content, front)
      copyBytes(ZEROS, 0, view, page + a, b - a)
      return copyBytes(source, bytes + front, view, page + b, length - front)
    }
    case Edit.SetWord:
      return view.setInt32(page + a, b, true)
    case Edit.Link:
      return view.setInt32(insertCell(view, page, a, source, bytes, length, BRANCH_PAYLOAD_BYTES), b, true)
    case Edit.Remove:
      return removeCell(view, page, a)
    case Edit.Keep:
      return keepFirst(view, page, a, source, bytes, length)
  }
}
