// Applies log records to salvaged pages. Unlike recovery it goes on after a lost record, so it checks that each record
// meets the page that it was written for.
import { Bytes, compareBytes, viewOf } from '../../common/bytes.js'
import { PageField, pageLsn } from '../../regions/buffer/page-header.js'
import { RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import {
  applyChange,
  ChangeField,
  changeField,
  ChangeFlag,
  fileOfRecord,
  pageOfChange,
} from '../../storage/btree/change-record.js'
import {
  countOf,
  levelOf,
  NodeField,
  PageType,
  payloadOf,
  prefixLengthOf,
  stampLsn,
  Tag,
  tagOf,
} from '../../storage/btree/node-layout.js'
import { readKey, search } from '../../storage/btree/node-search.js'
import { changeFits, editFits, isWellFormed } from '../../storage/btree/record-check.js'
import { applyEdit, Edit, EditField, forEachEdit } from '../../storage/btree/structure-record.js'
import { blankPage, type SalvagedPages } from './pages.js'
import { isPieceOrMark } from './shapes.js'

const key = new Bytes()

const startsWith = (whole: Bytes, view: DataView, start: number, length: number): boolean =>
  whole.length >= length && compareBytes(whole.view, 0, length, view, start, length) === 0

/** False if a readable page lacks a change to a record, and cannot take it. */
export function redo(pages: SalvagedPages, record: LogRecord): boolean {
  if (!isWellFormed(record)) return false
  if (record.type === RecordType.Structure) redoStructure(pages, record)
  if (record.type !== RecordType.Change && record.type !== RecordType.Restore) return true
  const view = pages.read(fileOfRecord(record), pageOfChange(record))
  if (!view || pageLsn(view, 0) >= record.lsn) return true
  if (!aimAtKey(record, view) || !changeFits(record, view, 0)) return false
  applyChange(record, view, 0)
  view.setFloat64(PageField.Lsn, record.lsn, true)
  pages.keep(fileOfRecord(record), pageOfChange(record), view)
  return true
}

/** Sets the record's slot index to where its key is, which a lost insert may have moved. */
function aimAtKey(record: LogRecord, view: DataView): boolean {
  if (view.getUint8(NodeField.Type) !== PageType.Node || levelOf(view, 0) !== 0) return false
  key.length = 0
  key.append(record.view, record.at + ChangeField.Key, changeField(record, ChangeField.KeyLength))
  if (!startsWith(key, view, NodeField.Prefix, prefixLengthOf(view, 0))) return false
  const found = search(view, 0, key)
  if (found >= 0 !== ((record.flags & ChangeFlag.Replaces) !== 0)) return false
  // The record holds only how the new value differs, so it must meet the very version before it.
  const sharesBytes = changeField(record, ChangeField.SharedHead) + changeField(record, ChangeField.SharedTail) > 0
  const oldLsn = stampLsn(record.view, record.at + ChangeField.Stamp)
  if (sharesBytes && stampLsn(view, payloadOf(view, 0, found)) !== oldLsn) return false
  record.view.setUint16(record.at + ChangeField.Index, found < 0 ? ~found : found, true)
  return true
}

function redoStructure(pages: SalvagedPages, record: LogRecord): void {
  const fileId = fileOfRecord(record)
  const lacking = new Set<number>()
  forEachEdit(record, (edit, kind, page) => {
    const view = pages.read(fileId, page) ?? (kind === Edit.Image ? viewOf(blankPage(fileId)) : undefined)
    if (!view || (!lacking.has(page) && pageLsn(view, 0) >= record.lsn)) return
    lacking.add(page)
    if (editFits(record.view, edit, view, 0) && isHarmless(record.view, edit, kind, view))
      applyEdit(record.view, edit, view, 0)
    view.setFloat64(PageField.Lsn, record.lsn, true)
    pages.keep(fileId, page, view)
  })
}

/** These go by slot index, so on a page that lacks a record they could remove another one, or spoil its key. */
function isHarmless(source: DataView, edit: number, kind: Edit, view: DataView): boolean {
  const index = source.getInt32(edit + EditField.A, true)
  if (kind === Edit.Remove && levelOf(view, 0) === 0) {
    return tagOf(view, payloadOf(view, 0, index)) === Tag.Tombstone || isPieceOrMark(readKey(view, 0, index, key))
  }
  if (kind !== Edit.Keep || index === 0 || countOf(view, 0) === 0) return true
  const length = source.getInt32(edit + EditField.Length, true)
  return [0, index - 1].every((end) => startsWith(readKey(view, 0, end, key), source, edit + EditField.Bytes, length))
}
