import type { FileTable } from '../../regions/buffer/file-table.js'
import type { LogRecord } from '../../regions/log/record.js'
import { fileOfRecord } from './change-record.js'
import { META_PAGE, MetaField } from './meta-layout.js'
import { NodeField, PageType } from './node-layout.js'
import { EditField } from './structure-record.js'

/**
 * Tells the file table if a `SetWord` edit, about to be applied to a latched page, moves a root or shortens the file.
 * It goes by the edit alone, so that a replica's threads hear of it as its master's do.
 */
export function signalEdit(files: FileTable, record: LogRecord, edit: number, view: DataView, page: number): void {
  const field = record.view.getInt32(edit + EditField.A, true)
  const before = view.getInt32(page + field, true)
  const isLowered = record.view.getInt32(edit + EditField.B, true) < before
  const fileId = fileOfRecord(record)
  if (record.view.getInt32(edit + EditField.Page, true) !== META_PAGE) {
    if (before !== 0 && view.getUint8(page + NodeField.Type) === PageType.Directory) files.noteRootMove(fileId)
  } else if (field === MetaField.PageCount) {
    if (isLowered) files.noteTrim(fileId, record.lsn)
  } else if (
    field === MetaField.Buckets ? isLowered : field >= MetaField.Roots && field < MetaField.Buckets && before !== 0
  ) {
    files.noteRootMove(fileId)
  }
}
