import { Direction, LogReader } from '../regions/log/log-reader.js'
import type { Log } from '../regions/log/log.js'
import { RecordType } from '../regions/log/record-layout.js'
import type { LogRecord } from '../regions/log/record.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { fileOfRecord, pageOfChange } from '../storage/btree/change-record.js'
import { META_PAGE, MetaField } from '../storage/btree/meta-layout.js'
import { createsFile, Edit, EditField, forEachEdit } from '../storage/btree/structure-record.js'

const RECORDS_PER_STEP = 1024

/** Of a file's first `pages` pages, all but the `changed` ones can be kept. */
export interface KeptFile {
  pages: number
  changed: Set<number>
}

/** By file id. */
export type KeptFiles = Map<number, KeptFile>

/** Narrows what can be kept to the pages that no record from `from` up to `to` has changed, made or given up. */
export function* excludeChanges(log: Log, kept: KeptFiles, from: number, to: number): Steps<void> {
  const reader = new LogReader(log, Direction.Forward)
  let lsn = from
  const readBatch = (): void => {
    for (let count = 0; count < RECORDS_PER_STEP && lsn < to; count++) {
      const record = reader.read(lsn)
      exclude(kept, record)
      lsn += record.length
    }
  }
  for (yield* perform(readBatch); lsn < to; yield* perform(readBatch)) yield
}

function exclude(kept: KeptFiles, record: LogRecord): void {
  const { type, view } = record
  if (type !== RecordType.Change && type !== RecordType.Restore && type !== RecordType.Structure) return
  const file = kept.get(fileOfRecord(record))
  if (!file) return
  if (type !== RecordType.Structure) return void file.changed.add(pageOfChange(record))
  if (createsFile(record)) file.pages = 0
  forEachEdit(record, (edit, kind, page) => {
    file.changed.add(page)
    const field: MetaField = view.getInt32(edit + EditField.A, true)
    // A checkpoint may have cut the file to any count that it has had.
    if (kind === Edit.SetWord && page === META_PAGE && field === MetaField.PageCount) {
      file.pages = Math.min(file.pages, view.getUint32(edit + EditField.B, true))
    }
  })
}
