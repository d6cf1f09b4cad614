import { isDeepStrictEqual } from 'node:util'
import { corrupt, invalid } from '../../common/errors.js'
import { isLogFileName, logFileHeader, logFileName } from '../../regions/log/log-files.js'
import { LogFileField } from '../../regions/log/log-layout.js'
import type { Log } from '../../regions/log/log.js'
import { OfflineLog } from '../../regions/log/offline-log.js'
import type { Directory, File } from '../../runtime/fs/directory.js'
import { CONTROL_FILE } from '../control-file.js'
import { checksumOf, evidenceBefore, readArchiveIndex, writeArchiveIndex, type LogSpan } from './archive-index.js'

const COPY_BYTES = 1024 * 1024

/** Appends an environment's log to its archive. After any failure, make a new one: it starts again from the index. */
export class ArchiveWriter {
  /** The log that the archive lacks and the environment no longer has, if this writer found any. */
  readonly lost: LogSpan | undefined = undefined
  /** What has been written. The index has it after `commit`. */
  end: number
  private readonly directory: Directory
  private readonly log: Log
  /** As the index has them. */
  private spans: LogSpan[]
  private spanStart: number
  private fileFirst: number | undefined = undefined
  private file: File | undefined = undefined
  private hasNewFiles = false

  /**
   * Refuses an archive that the log does not continue. With `mayLeaveGap`, it may be one that ends before the log
   * starts.
   */
  constructor(directory: Directory, log: Log, mayLeaveGap: boolean) {
    this.directory = directory
    this.log = log
    this.spans = readArchiveIndex(directory) ?? startArchive(directory)
    this.spanStart = this.end = log.start
    const last = this.spans.at(-1)
    const archived = new OfflineLog(directory)
    try {
      if (last && this.continues(archived, last)) {
        this.spanStart = last.from
        this.end = last.to
        this.fileFirst = archived.extents.findLast(({ first }) => first < last.to)!.first
      } else if (last) {
        if (!mayLeaveGap) throw this.foreign()
        this.spanStart = this.end = Math.max(log.start, last.to)
        this.lost = { from: last.to, to: this.end }
      }
    } finally {
      archived.close()
    }
    for (const { first } of archived.extents) if (first >= (last?.to ?? 0)) directory.remove(logFileName(first))
  }

  /** The environment must keep its log from here on, to go on and to show next time that it continues the archive. */
  get neededFrom(): number {
    return evidenceBefore(this.end, this.log.start).from
  }

  /** Copies some of the log before `target`. */
  copyToward(target: number): void {
    const { files } = this.log
    if (this.fileFirst === undefined || this.end - this.fileFirst >= files.fileBytes) this.startFile()
    const offset = this.end - this.fileFirst!
    const bytes = Buffer.allocUnsafe(Math.min(target - this.end, COPY_BYTES, files.fileBytes - offset))
    files.read(bytes, 0, bytes.length, this.end)
    if (this.end < this.log.start) throw corrupt('the log was removed before it was archived')
    this.file ??= this.directory.open(logFileName(this.fileFirst!), false)
    this.file.write(bytes, 0, bytes.length, LogFileField.Records + offset)
    this.end += bytes.length
  }

  /** Makes what was copied part of the archive. It must end where a record does. */
  commit(): void {
    const { directory } = this
    this.file?.sync()
    if (this.hasNewFiles) directory.sync()
    this.hasNewFiles = false
    if (!isDeepStrictEqual(readArchiveIndex(directory), this.spans)) {
      throw invalid('its index has been removed, or another environment writes to it too')
    }
    const spans = [...this.spans.filter(({ from }) => from !== this.spanStart), { from: this.spanStart, to: this.end }]
    writeArchiveIndex(directory, spans)
    this.spans = spans
  }

  close(): void {
    const { file } = this
    this.file = undefined
    file?.close()
  }

  /** False if the two have no log in common. */
  private continues(archived: OfflineLog, last: LogSpan): boolean {
    const { log } = this
    const evidence = evidenceBefore(last.to, Math.max(log.start, last.from))
    // A copy that has logged nothing of its own has no evidence yet, and needs none.
    if (evidence.from === evidence.to) return last.from === log.start
    archived.checkHolds(evidence.from, evidence.to)
    if (last.to <= log.written && checksumOf(log.files, evidence) === checksumOf(archived.files, evidence)) return true
    throw this.foreign()
  }

  private foreign(): Error {
    return invalid(
      'it is the archive of another environment, or of another history of this one, such as the one before a ' +
        'restore. Give logArchive a new directory, and take a backup',
    )
  }

  private startFile(): void {
    this.file?.sync()
    this.close()
    const header = logFileHeader((this.fileFirst = this.end))
    this.file = this.directory.open(logFileName(this.end), true)
    this.file.write(header, 0, header.length, 0)
    this.hasNewFiles = true
  }
}

/** The index comes first, so log files with none are not ours to replace. */
function startArchive(directory: Directory): LogSpan[] {
  if (directory.list().some((name) => name === CONTROL_FILE || isLogFileName(name))) {
    throw invalid('it holds an environment, a backup or an archive with no index. Give logArchive a new directory')
  }
  writeArchiveIndex(directory, [])
  return []
}
