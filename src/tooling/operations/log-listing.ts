import { Bytes } from '../../common/bytes.js'
import { encodePosition } from '../../common/position.js'
import { printable } from '../../common/printable.js'
import { dataFileName } from '../../regions/buffer/file-id.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { OfflineLog } from '../../regions/log/offline-log.js'
import { RecordField, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { ChangeField, changeField, ChangeFlag, fileOfRecord, pageOfChange } from '../../storage/btree/change-record.js'
import { Tag } from '../../storage/btree/node-layout.js'
import { Edit, forEachEdit } from '../../storage/btree/structure-record.js'
import { appendEscaped } from '../formats/escapes.js'

const SHOWN_BYTES = 48

const TYPE_NAMES: Record<RecordType, string> = {
  [RecordType.Change]: 'change',
  [RecordType.Restore]: 'restore',
  [RecordType.Structure]: 'structure',
  [RecordType.Commit]: 'commit',
  [RecordType.Abort]: 'abort',
  [RecordType.Locks]: 'locks',
  [RecordType.Prepare]: 'prepare',
  [RecordType.Generation]: 'generation',
  [RecordType.Acknowledged]: 'acknowledged',
  [RecordType.Features]: 'features',
  [RecordType.Undone]: 'undone',
}

const EDIT_NAMES: Record<Edit, string> = {
  [Edit.Image]: 'image',
  [Edit.SetWord]: 'word',
  [Edit.Link]: 'link',
  [Edit.Remove]: 'remove',
  [Edit.Keep]: 'keep',
}

/** Describes the log's records from its files alone, so it works on an environment that will not open. */
export class LogListing {
  /** Where records are missing that had been durable. */
  firstDamage: string | undefined = undefined
  readonly #log: OfflineLog

  constructor(directory: Directory) {
    this.#log = new OfflineLog(directory)
  }

  get hasFiles(): boolean {
    return this.#log.extents.length > 0
  }

  /** A line for each record that starts from `from` up to `to`, and one for each gap between them. */
  *lines(from: number, to: number): Generator<string> {
    const log = this.#log
    // The oldest file may start in the middle of a record, which is no gap.
    let lastEnd: number | undefined
    let gap: number | undefined
    try {
      for (const record of log.records(from, to + 1)) {
        const { lsn } = record
        if (lastEnd !== undefined && lastEnd < lsn) {
          yield `${lastEnd}\tunreadable bytes=${lsn - lastEnd}`
          gap ??= lastEnd
        }
        if (gap !== undefined && record.durableLsn > gap) this.firstDamage ??= log.files.placeOf(gap)
        yield `${lsn}\t${describe(record)}`
        lastEnd = lsn + record.length
      }
    } finally {
      log.close()
    }
  }
}

function describe(record: LogRecord): string {
  const chain = record.writer === 0 ? [] : [`writer=${record.writer}`, `previous=${record.previous}`]
  return [TYPE_NAMES[record.type] ?? `type-${record.type}`, `bytes=${record.length}`, ...chain, ...bodyOf(record)].join(
    ' ',
  )
}

function bodyOf(record: LogRecord): string[] {
  const { type } = record
  if (type === RecordType.Change || type === RecordType.Restore) return changeOf(record)
  if (type === RecordType.Prepare || type === RecordType.Features) return [printable(JSON.stringify(record.json()))]
  if (type === RecordType.Commit) return commitOf(record)
  if (type !== RecordType.Structure) {
    return record.length > RecordField.Body
      ? [shown(record, record.at + RecordField.Body, record.length - RecordField.Body)]
      : []
  }
  const edits = new Set<string>()
  forEachEdit(record, (_, kind, page) => edits.add(`${page}:${EDIT_NAMES[kind]}`))
  return [`file=${dataFileName(fileOfRecord(record))}`, `pages=${[...edits].join(',')}`]
}

function commitOf({ commitTimeMs, lsn, length }: LogRecord): string[] {
  const time = new Date(commitTimeMs ?? NaN)
  const position = `position=${encodePosition(lsn + length)}`
  return Number.isNaN(time.getTime()) ? [position] : [position, `time=${time.toISOString()}`]
}

function changeOf(record: LogRecord): string[] {
  const size = (tag: number): string => (tag === Tag.Tombstone ? 'none' : tag === Tag.Overflow ? 'large' : String(tag))
  return [
    `file=${dataFileName(fileOfRecord(record))}`,
    `tree=${record.flags & ChangeFlag.TreeMask}`,
    `page=${pageOfChange(record)}`,
    `old=${size(changeField(record, ChangeField.OldTag))}`,
    `new=${size(changeField(record, ChangeField.NewTag))}`,
    `key=${shown(record, record.at + ChangeField.Key, changeField(record, ChangeField.KeyLength))}`,
  ]
}

function shown({ bytes }: LogRecord, start: number, length: number): string {
  const text = new Bytes()
  appendEscaped(bytes.subarray(start, start + Math.min(length, SHOWN_BYTES)), 'print', text)
  return text.content().toString() + (length > SHOWN_BYTES ? '...' : '')
}
