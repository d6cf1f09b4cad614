import { ClowderError, corrupt, invalid } from '../../common/errors.js'
import { checkFeatures } from '../../common/features.js'
import { encodePosition } from '../../common/position.js'
import { OfflineLog } from '../../regions/log/offline-log.js'
import { LogLimit, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import type { Directory } from '../../runtime/fs/directory.js'
import { readControl, type Checkpoint } from '../control-file.js'
import { featuresOfRecord } from '../required-features.js'
import { ARCHIVE_INDEX, checksumOf, evidenceBefore, readArchiveIndex, type LogSpan } from './archive-index.js'

/** The last commit to restore: by the time of day, by where it ends, or neither for all. */
export interface Until {
  timeMs?: number
  lsn?: number
}

export interface LastCommit {
  end: number
  timeMs: number | undefined
}

const PROGRESS_BYTES = 4 * 1024 * 1024

const timeText = (timeMs: number): string => new Date(timeMs).toISOString()
const commitOf = ({ lsn, length, commitTimeMs }: LogRecord): LastCommit => ({ end: lsn + length, timeMs: commitTimeMs })

/** Checks that an archive continues a backup, and finds how much of it a restore takes. It writes nothing. */
export class RestorePlan {
  readonly backup: OfflineLog
  readonly archive: OfflineLog
  /** Where the backup's log ends, and the archive takes over. */
  backupEnd = 0
  /** Where the restored log ends. */
  end = 0
  lastCommit: LastCommit | undefined = undefined
  private readonly checkpoint: Checkpoint
  private readonly spans: LogSpan[]
  private readonly features: Set<string>

  constructor(backup: Directory, archive: Directory) {
    const checkpoint = readControl(backup)
    if (!checkpoint) throw new ClowderError('ENOENT', `there is no whole backup in ${backup.path}`)
    const spans = readArchiveIndex(archive)
    if (!spans)
      throw new ClowderError(
        'ENOENT',
        `there is no log archive in ${archive.path}: it lacks the file "${ARCHIVE_INDEX}"`,
      )
    this.checkpoint = checkpoint
    this.spans = spans
    this.features = new Set(checkpoint.features)
    this.backup = new OfflineLog(backup)
    this.archive = new OfflineLog(archive)
  }

  /** That of the restored environment, which is in no replication group and has no archive yet. */
  get targetCheckpoint(): Checkpoint {
    const { acknowledged: _acknowledged, archivedTo: _archivedTo, evidence: _evidence, ...kept } = this.checkpoint
    return { ...kept, durableTo: this.end, features: [...this.features] }
  }

  /** Yields now and then how many bytes of the archive it has read. */
  *find(until: Until): Generator<number> {
    this.readBackupLog()
    const span = this.spanOfBackup()
    this.checkSameHistory(span)
    this.checkNotInBackup(until)
    this.end = this.backupEnd
    if (yield* this.readArchive(span, until)) return
    const next = this.spans[this.spans.indexOf(span) + 1]
    if (next) {
      throw corrupt(
        `${this.archivePath} lacks the log from ${span.to} to ${next.from}, which was removed before it could be ` +
          `archived. Use a later backup, or restore until position ${encodePosition(span.to)}.`,
      )
    }
    if (until.lsn !== undefined) {
      throw invalid(
        `${this.archivePath} ends at position ${encodePosition(span.to)}, before ${encodePosition(until.lsn)}`,
      )
    }
  }

  close(): void {
    this.backup.close()
    this.archive.close()
  }

  private get archivePath(): string {
    return this.archive.files.directory.path
  }

  private get backupPath(): string {
    return this.backup.files.directory.path
  }

  private readBackupLog(): void {
    const { neededFrom, durableTo } = this.checkpoint
    this.backup.checkHolds(neededFrom, durableTo)
    let lsn = neededFrom
    for (let record; (record = this.backup.recordAt(lsn)); lsn += record.length) {
      if (record.type === RecordType.Commit) this.lastCommit = commitOf(record)
    }
    if (lsn < durableTo) throw corrupt(`the log is damaged in ${this.backup.files.placeOf(lsn)}`)
    this.backupEnd = lsn
  }

  private spanOfBackup(): LogSpan {
    const { backupEnd, spans } = this
    const span = spans.findLast(({ from, to }) => from < backupEnd && backupEnd <= to)
    if (span) return span
    const held = spans.map(({ from, to }) => `${from} to ${to}`).join(' and ') || 'no log'
    throw invalid(
      `the backup ${this.backupPath} ends at ${backupEnd} in the log, and the archive ${this.archivePath} holds ${held}. ` +
        'It is the archive of another environment, or was not being written when the backup was taken.',
    )
  }

  /** A backup that has been opened since may have lost its evidence, and then has log of its own to compare. */
  private checkSameHistory(span: LogSpan): void {
    const { backupEnd, archive } = this
    const saved = this.checkpoint.evidence
    const own = evidenceBefore(backupEnd, Math.max(this.backup.start, span.from))
    const evidence =
      saved?.to === backupEnd && saved.from >= span.from
        ? saved
        : { ...own, checksum: checksumOf(this.backup.files, own) }
    archive.checkHolds(evidence.from, evidence.to)
    const isSame =
      evidence.from < evidence.to
        ? checksumOf(archive.files, evidence) === evidence.checksum
        : backupEnd - span.from <= LogLimit.Alignment
    if (!isSame) {
      throw invalid(
        `${this.archivePath} does not continue the backup ${this.backupPath}. It is the archive of another environment ` +
          `or of another history, or is damaged just before ${archive.files.placeOf(backupEnd)}.`,
      )
    }
    for (const record of archive.records(evidence.from, backupEnd)) {
      if (record.type === RecordType.Commit) this.lastCommit = commitOf(record)
    }
  }

  private checkNotInBackup({ timeMs, lsn }: Until): void {
    const { end = this.backupEnd, timeMs: committedMs = this.checkpoint.timeMs } = this.lastCommit ?? {}
    if ((lsn ?? Infinity) >= end && (timeMs ?? Infinity) >= committedMs) return
    const reach = lsn === undefined ? timeText(committedMs) : `position ${encodePosition(end)}`
    throw invalid(`the backup ${this.backupPath} already has the commits up to ${reach}. Use an earlier backup.`)
  }

  /** False if the span ends first. */
  private *readArchive(span: LogSpan, until: Until): Generator<number, boolean> {
    const { archive } = this
    for (let lsn = this.backupEnd, reported = lsn; lsn < (until.lsn ?? Infinity);) {
      if (lsn >= span.to) return false
      const record = archive.recordAt(lsn) ?? this.refuseRecord(lsn, span)
      const isCommit = record.type === RecordType.Commit
      lsn += record.length
      if (lsn > (until.lsn ?? Infinity) || (isCommit && this.isLater(record, until.timeMs))) return true
      if (record.type === RecordType.Features) for (const name of this.featuresOf(record)) this.features.add(name)
      if (isCommit) this.lastCommit = commitOf(record)
      // Only a commit has a time, so a prepare after the last one may be later than `until`.
      if (isCommit || until.timeMs === undefined) this.end = lsn
      if (lsn - reported >= PROGRESS_BYTES) yield (reported = lsn) - this.backupEnd
    }
    return true
  }

  private isLater({ commitTimeMs, lsn }: LogRecord, timeMs: number | undefined): boolean {
    if (timeMs === undefined) return false
    if (commitTimeMs !== undefined) return commitTimeMs > timeMs
    throw invalid(
      `the commit in ${this.archive.files.placeOf(lsn)} has no time, since release 0.1.0 wrote it. Give a position.`,
    )
  }

  private featuresOf(record: LogRecord): string[] {
    const names = featuresOfRecord(record) ?? []
    checkFeatures(this.archivePath, names)
    return names
  }

  private refuseRecord(lsn: number, span: LogSpan): never {
    const { archive } = this
    archive.checkHolds(lsn, Math.min(span.to, lsn + LogLimit.Alignment))
    const length = Buffer.alloc(4)
    archive.files.read(length, 0, length.length, lsn)
    archive.checkHolds(lsn, Math.min(span.to, lsn + Math.min(length.readUInt32LE(), LogLimit.MaxRecordBytes)))
    throw corrupt(`the archived log is damaged in ${archive.files.placeOf(lsn)}`)
  }
}
