import { Bytes } from '../../common/bytes.js'
import { printable } from '../../common/printable.js'
import { dataFileName } from '../../regions/buffer/file-id.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { LogFiles } from '../../regions/log/log-files.js'
import { LogFileField, LogWord } from '../../regions/log/log-layout.js'
import { isRecordLength, LogLimit, RecordField, RecordType } from '../../regions/log/record-layout.js'
import { LogRecord } from '../../regions/log/record.js'
import { ChangeField, changeField, ChangeFlag, fileOfRecord, pageOfChange } from '../../storage/btree/change-record.js'
import { Tag } from '../../storage/btree/node-layout.js'
import { Edit, forEachEdit } from '../../storage/btree/structure-record.js'
import { appendEscaped } from '../formats/escapes.js'

const WINDOW_BYTES = 2 * LogLimit.MaxRecordBytes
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
  readonly #files: LogFiles
  readonly #record = new LogRecord(WINDOW_BYTES)
  #windowStart = -Infinity

  constructor(directory: Directory) {
    const doubles = new Float64Array(LogWord.Ring / 2)
    // Every file is then found by its name, whatever size it was cut to.
    doubles[LogWord.Base >> 1] = Infinity
    this.#files = new LogFiles(directory, LogLimit.MaxRecordBytes, doubles)
  }

  get hasFiles(): boolean {
    return this.#files.list().length > 0
  }

  /** A line for each record that starts from `from` up to `to`, and one for each gap between them. */
  *lines(from: number, to: number): Generator<string> {
    const files = this.#files
    let lsn = from - (from % LogLimit.Alignment)
    // The oldest file may start in the middle of a record, which is no gap.
    let lastEnd: number | undefined
    let gap: number | undefined
    try {
      for (const first of files.list()) {
        files.checkHeader(first)
        const end = Math.min(files.extentOf(first).end, first + files.file(first).size() - LogFileField.Records)
        for (lsn = Math.max(lsn, first); lsn < end && lsn <= to;) {
          const record = this.#recordAt(lsn)
          if (record) {
            if (lastEnd !== undefined && lastEnd < lsn) {
              yield `${lastEnd}\tunreadable bytes=${lsn - lastEnd}`
              gap ??= lastEnd
            }
            if (gap !== undefined && record.durableLsn > gap) this.firstDamage ??= files.placeOf(gap)
            if (lsn >= from) yield `${lsn}\t${describe(record)}`
            lastEnd = lsn + record.length
          }
          lsn += record?.length ?? LogLimit.Alignment
        }
      }
    } finally {
      files.close()
    }
  }

  #recordAt(lsn: number): LogRecord | undefined {
    const record = this.#record
    if (lsn - this.#windowStart > WINDOW_BYTES - LogLimit.MaxRecordBytes) {
      this.#files.read(record.bytes, 0, WINDOW_BYTES, (this.#windowStart = lsn))
    }
    record.lsn = lsn
    record.at = lsn - this.#windowStart
    // Cheap tests come first, so that most bytes which start no record need no checksum.
    const isPlausible = isRecordLength(record.length) && record.type > 0 && record.previous < lsn
    return isPlausible && record.isIntact(WINDOW_BYTES - record.at) ? record : undefined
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
  if (type === RecordType.Commit) return timeOf(record)
  if (type !== RecordType.Structure) {
    return record.length > RecordField.Body
      ? [shown(record, record.at + RecordField.Body, record.length - RecordField.Body)]
      : []
  }
  const edits = new Set<string>()
  forEachEdit(record, (_, kind, page) => edits.add(`${page}:${EDIT_NAMES[kind]}`))
  return [`file=${dataFileName(fileOfRecord(record))}`, `pages=${[...edits].join(',')}`]
}

function timeOf({ commitTimeMs }: LogRecord): string[] {
  const time = new Date(commitTimeMs ?? NaN)
  return Number.isNaN(time.getTime()) ? [] : [`time=${time.toISOString()}`]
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
