import { copyBytes } from '../base/bytes.js'
import { RecordField, RecordType } from '../log/record-layout.js'
import type { LogRecord } from '../log/record.js'
import { insertCell, noteInsert, resizePayload } from './node-edit.js'
import { LeafField, setStamp, valueLength } from './node-layout.js'

/**
 * The body of `Change` and `Restore` records: the key, the old value and the new value follow these fields.
 * Redo goes by page and index. Undo and older versions go by key, since the record may have moved since.
 */
export const enum ChangeField {
  File = RecordField.Body,
  Page = 28,
  /** Of a change, the stamp that it replaces; of a restore, the stamp that it puts back. */
  Stamp = 32,
  Index = 40,
  KeyLength = 42,
  OldTag = 44,
  NewTag = 46,
  Key = 48,
}

export const enum ChangeFlag {
  TreeMask = 7,
  /** The leaf has a record or a ghost with this key already. */
  Replaces = 8,
}

export const changeField = (record: LogRecord, field: ChangeField): number =>
  record.view.getUint16(record.at + field, true)
export const fileOfRecord = (record: LogRecord): number => record.view.getInt32(record.at + ChangeField.File, true)
export const pageOfChange = (record: LogRecord): number => record.view.getInt32(record.at + ChangeField.Page, true)
export const oldValueAt = (record: LogRecord): number =>
  record.at + ChangeField.Key + changeField(record, ChangeField.KeyLength)

/** Changes the leaf as the record says. The same code does a change and redoes it. */
export function applyChange(record: LogRecord, view: DataView, page: number): void {
  const index = changeField(record, ChangeField.Index)
  const tag = changeField(record, ChangeField.NewTag)
  const length = valueLength(tag)
  let payload
  if (record.flags & ChangeFlag.Replaces) {
    payload = resizePayload(view, page, index, LeafField.Value + length)
  } else {
    const keyLength = changeField(record, ChangeField.KeyLength)
    noteInsert(view, page, index)
    payload = insertCell(
      view,
      page,
      index,
      record.view,
      record.at + ChangeField.Key,
      keyLength,
      LeafField.Value + length,
    )
  }
  if (record.type === RecordType.Change) setStamp(view, payload, record.lsn, record.writer)
  else copyBytes(record.view, record.at + ChangeField.Stamp, view, payload, LeafField.StampBytes)
  view.setUint16(payload + LeafField.Tag, tag, true)
  const value = oldValueAt(record) + valueLength(changeField(record, ChangeField.OldTag))
  copyBytes(record.view, value, view, payload + LeafField.Value, length)
}
