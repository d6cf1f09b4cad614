import { Bytes, copyBytes } from '../../common/bytes.js'
import { RecordField, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { insertCell, noteInsert, resizePayload } from './node-edit.js'
import { LeafField, payloadOf, setStamp, tagOf, valueLength } from './node-layout.js'

/**
 * The body of `Change` and `Restore` records. The key follows these fields, then the old value and the new one, each
 * without the head and tail that they share. A restore has no old value.
 *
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
  SharedHead = 48,
  SharedTail = 50,
  Key = 52,
}

export const enum ChangeFlag {
  TreeMask = 7,
  /** The leaf has a record or a tombstone with this key already. */
  Replaces = 8,
  /** The values share nothing, because a change feed reads them. */
  WholeValues = 16,
}

export const changeField = (record: LogRecord, field: ChangeField): number =>
  record.view.getUint16(record.at + field, true)
export const fileOfRecord = (record: LogRecord): number => record.view.getInt32(record.at + ChangeField.File, true)
export const pageOfChange = (record: LogRecord): number => record.view.getInt32(record.at + ChangeField.Page, true)

const sharedBytes = (record: LogRecord): number =>
  changeField(record, ChangeField.SharedHead) + changeField(record, ChangeField.SharedTail)

/** The length of what the record holds of its old value or its new one. */
export const partLength = (record: LogRecord, tag: ChangeField.OldTag | ChangeField.NewTag): number =>
  valueLength(changeField(record, tag)) - sharedBytes(record)

export const oldPartAt = (record: LogRecord): number =>
  record.at + ChangeField.Key + changeField(record, ChangeField.KeyLength)

const newPartAt = (record: LogRecord): number => oldPartAt(record) + partLength(record, ChangeField.OldTag)

const shared = new Bytes(128)

/** Changes the leaf as the record says. The same code does a change and redoes it. */
export function applyChange(record: LogRecord, view: DataView, page: number): void {
  const index = changeField(record, ChangeField.Index)
  const tag = changeField(record, ChangeField.NewTag)
  const payload =
    record.flags & ChangeFlag.Replaces ? replace(record, view, page, index) : insert(record, view, page, index)
  if (record.type === RecordType.Change) setStamp(view, payload, record.lsn, record.writer)
  else copyBytes(record.view, record.at + ChangeField.Stamp, view, payload, LeafField.StampBytes)
  view.setUint16(payload + LeafField.Tag, tag, true)
  const part = payload + LeafField.Value + changeField(record, ChangeField.SharedHead)
  copyBytes(record.view, newPartAt(record), view, part, partLength(record, ChangeField.NewTag))
}

function insert(record: LogRecord, view: DataView, page: number, index: number): number {
  const keyLength = changeField(record, ChangeField.KeyLength)
  const payloadLength = LeafField.Value + valueLength(changeField(record, ChangeField.NewTag))
  noteInsert(view, page, index)
  return insertCell(view, page, index, record.view, record.at + ChangeField.Key, keyLength, payloadLength)
}

/** Returns a payload of the new length, with the shared head and tail in their places. */
function replace(record: LogRecord, view: DataView, page: number, index: number): number {
  const old = payloadOf(view, page, index)
  const oldLength = valueLength(tagOf(view, old))
  const length = valueLength(changeField(record, ChangeField.NewTag))
  if (length === oldLength) return old
  const head = changeField(record, ChangeField.SharedHead)
  const tail = changeField(record, ChangeField.SharedTail)
  shared.length = 0
  shared.append(view, old + LeafField.Value, head).append(view, old + LeafField.Value + oldLength - tail, tail)
  const payload = resizePayload(view, page, index, LeafField.Value + length)
  copyBytes(shared.view, 0, view, payload + LeafField.Value, head)
  copyBytes(shared.view, head, view, payload + LeafField.Value + length - tail, tail)
  return payload
}

/**
 * Turns the value that a change made, which `value` holds from `start` on, into the one before it.
 * False if that is not a value which the change can have made.
 */
export function revertValue(change: LogRecord, value: Bytes, start: number): boolean {
  const oldPart = partLength(change, ChangeField.OldTag)
  const newPart = partLength(change, ChangeField.NewTag)
  if (value.length - start !== sharedBytes(change) + newPart || oldPart < 0 || newPart < 0) return false
  value.splice(start + changeField(change, ChangeField.SharedHead), newPart, change.view, oldPartAt(change), oldPart)
  return true
}
