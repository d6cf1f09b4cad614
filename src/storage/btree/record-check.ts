import { corrupt, type ClowderError } from '../../common/errors.js'
import { pageBytesOf } from '../../regions/buffer/file-id.js'
import { PageField } from '../../regions/buffer/page-header.js'
import type { Log } from '../../regions/log/log.js'
import { alignRecord, isKnownRecordType, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { ChangeField, changeField, ChangeFlag, fileOfRecord, pageOfChange, partLength } from './change-record.js'
import { TreeId } from './meta-layout.js'
import { bytesNeeded, freeBytes } from './node-edit.js'
import {
  BRANCH_PAYLOAD_BYTES,
  countOf,
  LeafField,
  levelOf,
  maxCellBytes,
  NodeField,
  PageType,
  payloadOf,
  prefixLengthOf,
  tagOf,
  valueLength,
} from './node-layout.js'
import { isPossiblePage } from './page-check.js'
import { Edit, editBytes, EditField, StructureField } from './structure-record.js'

// A checksum says that a record is as it was written, not that its writer was sound. These keep redo and undo inside
// the record and inside the page, whatever the record says.

export const malformedRecord = (log: Log, lsn: number): ClowderError =>
  corrupt(`the log record in ${log.files.placeOf(lsn)} is malformed`)

/** Whether the record's type is known, and its lengths agree with each other and with its file's pages. */
export function isWellFormed(record: LogRecord): boolean {
  const { type } = record
  if (type === RecordType.Structure) return record.length >= StructureField.Edits && hasWellFormedEdits(record)
  if (type !== RecordType.Change && type !== RecordType.Restore) return isKnownRecordType(type)
  if (record.length < ChangeField.Key || fileOfRecord(record) <= 0) return false
  const key = changeField(record, ChangeField.KeyLength)
  const oldValue = valueLength(changeField(record, ChangeField.OldTag))
  const newValue = valueLength(changeField(record, ChangeField.NewTag))
  const oldPart = partLength(record, ChangeField.OldTag)
  const newPart = partLength(record, ChangeField.NewTag)
  // Only for these does `changeFits` check the old value against the page, so no other may share bytes with one.
  const mayHaveOld = type === RecordType.Change && (record.flags & ChangeFlag.Replaces) !== 0
  return (
    (mayHaveOld || oldValue === 0) &&
    Math.min(oldPart, newPart) >= 0 &&
    alignRecord(ChangeField.Key + key + oldPart + newPart) === record.length &&
    key + LeafField.Value + Math.max(oldValue, newValue) <= maxCellBytes(pageBytesOf(fileOfRecord(record))) &&
    (record.flags & ChangeFlag.TreeMask) < TreeId.Count &&
    isPossiblePage(pageOfChange(record), record.lsn)
  )
}

function hasWellFormedEdits(record: LogRecord): boolean {
  const { view } = record
  const pageBytes = pageBytesOf(fileOfRecord(record))
  const end = record.at + record.length
  let edit = record.at + StructureField.Edits
  const field = (offset: EditField): number => view.getInt32(edit + offset, true)
  for (let left = view.getUint32(record.at + StructureField.Count, true); left > 0; left--) {
    if (edit + EditField.Bytes > end || !isPossiblePage(field(EditField.Page), record.lsn)) return false
    const [a, b, length] = [field(EditField.A), field(EditField.B), field(EditField.Length)]
    if (a < 0 || length < 0 || length > pageBytes || !isInsidePage(field(EditField.Kind), a, b, length, pageBytes))
      return false
    edit += editBytes(length)
  }
  return edit <= end && fileOfRecord(record) > 0
}

function isInsidePage(kind: Edit, a: number, b: number, length: number, pageBytes: number): boolean {
  if (kind === Edit.Image) {
    return a >= PageField.Content && a <= b && b <= pageBytes && length === a - PageField.Content + pageBytes - b
  }
  if (kind === Edit.SetWord) return a >= PageField.Content && a + 4 <= pageBytes
  return kind >= Edit.Link && kind <= Edit.Keep && length <= maxCellBytes(pageBytes)
}

const isNode = (view: DataView, page: number): boolean => view.getUint8(page + NodeField.Type) === PageType.Node

const hasRoomAt = (view: DataView, page: number, index: number, keyLength: number, payloadLength: number): boolean =>
  index <= countOf(view, page) &&
  keyLength >= prefixLengthOf(view, page) &&
  bytesNeeded(view, page, keyLength, payloadLength) <= freeBytes(view, page)

/** Whether a well-formed change or restore can be applied to the page as it is. */
export function changeFits(record: LogRecord, view: DataView, page: number): boolean {
  if (!isNode(view, page) || levelOf(view, page) !== 0) return false
  const index = changeField(record, ChangeField.Index)
  const length = valueLength(changeField(record, ChangeField.NewTag))
  if ((record.flags & ChangeFlag.Replaces) === 0) {
    return hasRoomAt(view, page, index, changeField(record, ChangeField.KeyLength), LeafField.Value + length)
  }
  if (index >= countOf(view, page)) return false
  const tag = tagOf(view, payloadOf(view, page, index))
  if (record.type === RecordType.Change && tag !== changeField(record, ChangeField.OldTag)) return false
  return length - valueLength(tag) <= freeBytes(view, page)
}

/** The same for one edit of a structure record. */
export function editFits(source: DataView, edit: number, view: DataView, page: number): boolean {
  const index = source.getInt32(edit + EditField.A, true)
  const length = source.getInt32(edit + EditField.Length, true)
  switch (source.getInt32(edit + EditField.Kind, true) as Edit) {
    case Edit.Link:
      return isNode(view, page) && levelOf(view, page) > 0 && hasRoomAt(view, page, index, length, BRANCH_PAYLOAD_BYTES)
    case Edit.Remove:
      return isNode(view, page) && index < countOf(view, page)
    case Edit.Keep:
      return isNode(view, page) && index <= countOf(view, page) && length >= prefixLengthOf(view, page)
    default:
      return true
  }
}
