import { cached } from '../../src/common/lists.js'
import { RecordType } from '../../src/regions/log/record-layout.js'
import type { LogRecord } from '../../src/regions/log/record.js'
import { ChangeField, fileOfRecord, pageOfChange } from '../../src/storage/btree/change-record.js'

/** Redo reads fewer than these itself, in less time than the buffer actor's thread takes to start. */
const MIN_PAGES = 1024

/** The leaves that a redo will need, so that the buffer actor can read some of them meanwhile. They are only a hint. */
export class ChangedLeaves {
  /** A file id and a page number for each, in the order of their first changes. */
  readonly names: number[] = []
  private readonly seen = new Map<number, Set<number>>()

  get areMany(): boolean {
    return this.names.length >= 2 * MIN_PAGES
  }

  note(record: LogRecord): void {
    if (record.type !== RecordType.Change || record.length < ChangeField.Key) return
    const fileId = fileOfRecord(record)
    const page = pageOfChange(record)
    const seen = cached(this.seen, fileId, () => new Set<number>())
    if (seen.has(page)) return
    seen.add(page)
    this.names.push(fileId, page)
  }
}
