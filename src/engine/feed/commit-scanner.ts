import { codeOf, invalid } from '../../common/errors.js'
import { encodePosition } from '../../common/position.js'
import { Direction, LogReader } from '../../regions/log/log-reader.js'
import type { Log } from '../../regions/log/log.js'
import { CommitFlag, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import type { Steps } from '../../runtime/memory/wait.js'
import type { CommitRecord } from './finality.js'
import { LoggedChanges, positionTooOld, type FeedSources } from './logged-changes.js'

const RECORDS_PER_STEP = 256
/** A scan ends after this much log, or sooner with this much found, so that a slow reader holds little. */
const SCAN_BYTES = 1024 * 1024
const FOUND_BYTES = 256 * 1024

export interface FoundCommit extends CommitRecord {
  awaitsGroup: boolean
  changes: LoggedChanges
}

/** Reads the log forward, and finds the commits that concern a feed. It may be cut off between any two steps. */
export class CommitScanner {
  /** Every commit before it has been found. */
  position: number
  /** In log order. Whoever uses them takes them out. */
  readonly found: FoundCommit[] = []
  private readonly log: Log
  private readonly sources: FeedSources
  private readonly reader: LogReader
  /** The writer slots in which it has seen a chain begin. From there on it sees all their records. */
  private readonly followed = new Set<number>()
  private readonly unfinished = new Map<number, LoggedChanges>()
  private foundBytes = 0
  private isAtRecord = false

  constructor(log: Log, sources: FeedSources, position: number) {
    this.log = log
    this.sources = sources
    this.position = position
    this.reader = new LogReader(log, Direction.Forward)
  }

  /** Goes some way toward `end`. */
  *scan(end: number): Steps<void> {
    const until = Math.min(end, this.position + SCAN_BYTES)
    this.foundBytes = 0
    if (!this.isAtRecord) checkPosition(this.log, this.position, this.reader)
    this.isAtRecord = true
    for (let count = 1; this.position < until && this.foundBytes < FOUND_BYTES; count++) {
      const record = this.read(this.reader, this.position)
      const { writer, type, length, lsn } = record
      if (writer !== 0 && record.previous === 0) this.followed.add(writer)
      if (type === RecordType.Commit) {
        const awaitsGroup = (record.flags & CommitFlag.AwaitsGroup) !== 0
        const changes = this.followed.has(writer) ? this.unfinished.get(writer) : yield* this.gatherBackward(record)
        if (changes) this.found.push({ writer, lsn, end: lsn + length, awaitsGroup, changes })
        this.foundBytes += changes?.sizeBytes ?? 0
      }
      if (type === RecordType.Commit || type === RecordType.Abort) this.unfinished.delete(writer)
      else if (this.followed.has(writer)) {
        const before = this.unfinished.get(writer)
        const changes = this.gather(record, before)
        if (changes !== before) this.unfinished.set(writer, changes!)
      }
      this.position += length
      if (count % RECORDS_PER_STEP === 0) yield
    }
  }

  private gather(record: LogRecord, changes: LoggedChanges | undefined): LoggedChanges | undefined {
    const database = record.type === RecordType.Change ? this.sources.placeOf(record) : -1
    if (database < 0 && record.type !== RecordType.Undone) return changes
    ;(changes ??= new LoggedChanges(this.sources)).add(record, database)
    return changes
  }

  /** For a transaction that began before the scanner did. */
  private *gatherBackward(commit: LogRecord): Steps<LoggedChanges | undefined> {
    const reader = new LogReader(this.log, Direction.Backward)
    let changes
    for (let lsn = commit.previous, count = 1; lsn !== 0; count++) {
      const record = this.read(reader, lsn)
      changes = this.gather(record, changes)
      lsn = record.previous
      if (count % RECORDS_PER_STEP === 0) yield
    }
    return changes
  }

  /** A checkpoint may remove the record's file at any moment. */
  private read(reader: LogReader, lsn: number): LogRecord {
    try {
      if (lsn >= this.log.start) return reader.read(lsn)
    } catch (error) {
      if (lsn >= this.log.start) throw error
    }
    throw logIsGone(this.position)
  }
}

/** A step. A checksum holds only at its record's own position, so this refuses a position from another log. */
export function checkPosition(log: Log, position: number, reader = new LogReader(log, Direction.Scattered)): void {
  try {
    const record = position >= log.start && position < log.end && reader.read(position)
    if (record ? record.isIntact(record.length) : position === log.end) return
  } catch (error) {
    if (position >= log.start && codeOf(error) !== 'DB_CORRUPT') throw error
  }
  throw position < log.start ? logIsGone(position) : notOfThisLog(position)
}

export const notOfThisLog = (position: number): Error =>
  invalid(`${encodePosition(position)} is not a position in this environment's log. Pass one that it has given.`)

export const logIsGone = (position: number): Error =>
  positionTooOld(`the log after position ${encodePosition(position)} is gone, since at most maxRetainedLog is kept`)
