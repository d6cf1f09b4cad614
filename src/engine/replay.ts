import { codeOf } from '../common/errors.js'
import { Direction, LogReader } from '../regions/log/log-reader.js'
import { AcknowledgedField, CommitFlag, RecordType } from '../regions/log/record-layout.js'
import type { LogRecord } from '../regions/log/record.js'
import { Role } from '../regions/txn/group-layout.js'
import { fileBit } from '../regions/txn/writers.js'
import { perform, type Steps } from '../runtime/memory/wait.js'
import { fileOfRecord } from '../storage/btree/change-record.js'
import { isWellFormed } from '../storage/btree/record-check.js'
import { createsFile } from '../storage/btree/structure-record.js'
import type { StorageAccess } from '../storage/records/storage-access.js'

const RECORDS_PER_STEP = 128
const PREFETCH_RECORDS = 8

interface Pending {
  writer: number
  end: number
}

const changesPages = ({ type }: LogRecord): boolean =>
  type === RecordType.Change || type === RecordType.Restore || type === RecordType.Structure

export interface ReplayOptions {
  /** Where it starts. The table of writers must stand as it did there. */
  from: number
  /** Whether a file whose pages cannot be read may belong to a database that has been removed. */
  mayBeRemoved?: (fileId: number) => boolean
  /** Called after each record. */
  onApplied?: (record: LogRecord) => void
}

/**
 * Redoes the log, for recovery and for a client as records arrive. On a client, readers at any moment see whole
 * transactions and only acknowledged ones. Methods that are not generators are steps.
 *
 * A site may know less of what is acknowledged than the master did when it wrote a record. Where the record depends on
 * that, the log says so: the master reuses a writer slot, or appends an `Acknowledged` record, only after the fact.
 */
export class Replay {
  /** The files whose records it has passed over, each with the error that reading it gave. */
  readonly passedOver = new Map<number, unknown>()
  private readonly storage: StorageAccess
  private readonly options: ReplayOptions
  private readonly reader: LogReader
  /** Outside a group, as in a backup of a member, a commit record is final by itself. */
  private readonly isClient: boolean
  /** Commits that wait for the group's acknowledgement, in log order. */
  private readonly pending: Pending[] = []
  private position: number

  constructor(storage: StorageAccess, options: ReplayOptions) {
    const { group, log, transactions } = storage
    const { writers } = transactions.table
    this.storage = storage
    this.options = options
    this.reader = new LogReader(log, Direction.Forward)
    this.isClient = group.role === Role.Client
    this.position = options.from
    if (this.isClient) group.applied = this.position
    const lasts = writers.list().map((writer) => writers.lastOf(writer))
    for (const last of lasts.sort((a, b) => a - b)) if (last < this.position) this.noteEnd(this.reader.read(last))
  }

  /** Redoes records up to `end`, or until `mustPause` says so. */
  *run(end: number, mustPause = (): boolean => false): Steps<void> {
    const hasWork = (): boolean => this.position < end && !mustPause()
    const applyBatch = (): void => {
      this.finishAcknowledged()
      for (let count = 0; count < RECORDS_PER_STEP && hasWork(); count++) {
        const record = this.reader.read(this.position)
        if (count % PREFETCH_RECORDS === 0) this.storage.forest.prefetchFrom(record, PREFETCH_RECORDS)
        this.apply(record)
        this.options.onApplied?.(record)
      }
      // A feed that was woken as a writer finished may have looked before the position had passed its commit.
      this.storage.log.feeds.noteFinishedWriter()
    }
    for (yield* perform(applyBatch); hasWork(); yield* perform(applyBatch)) yield
  }

  /** Where the last unacknowledged commit ends, or 0. */
  get pendingEnd(): number {
    return this.pending.at(-1)?.end ?? 0
  }

  isPending(writer: number): boolean {
    return this.pending.some((pending) => pending.writer === writer)
  }

  /** Shows readers the commits that have been acknowledged since they were applied. */
  finishAcknowledged(): void {
    const { acknowledged } = this.storage.group
    let count = 0
    while (count < this.pending.length && this.pending[count].end <= acknowledged) count++
    if (count > 0) for (const { writer } of this.pending.splice(0, count)) this.close(writer)
  }

  private apply(record: LogRecord): void {
    const { group, transactions } = this.storage
    const { table } = transactions
    const { writer } = record
    if (this.isClient) this.heedMaster(record)
    if (writer !== 0 && record.previous === 0) {
      // The writer is registered before the page changes. Otherwise a reader would take the change for a committed one.
      table.lock()
      table.writers.reopen(writer, record.lsn)
      table.unlock()
    }
    this.redo(record)
    // A checkpoint may have been taken between a writer's end and the advance of the position.
    if (writer !== 0 && table.writers.firstOf(writer) !== 0) {
      if (record.type === RecordType.Change) table.writers.noteFiles(writer, fileBit(fileOfRecord(record)))
      table.writers.setLast(writer, record.lsn)
      this.noteEnd(record)
    }
    this.position = record.lsn + record.length
    if (this.isClient) group.applied = this.position
  }

  /** Learns what the master must have known when it wrote the record. */
  private heedMaster(record: LogRecord): void {
    const { group, transactions } = this.storage
    const { writers } = transactions.table
    const { writer, type } = record
    if (type === RecordType.Acknowledged) {
      this.learn(record.view.getFloat64(record.at + AcknowledgedField.Position, true))
      this.expireSnapshots(record.view.getFloat64(record.at + AcknowledgedField.OldestVisible, true))
    } else if (type === RecordType.Structure && record.lsn < group.firstTermStart) {
      this.expireSnapshots(writers.oldest(record.lsn))
    } else if (writer !== 0 && record.previous === 0 && writers.firstOf(writer) !== 0) {
      this.learn(this.pending.find((pending) => pending.writer === writer)?.end ?? 0)
    }
  }

  /** A log may have records for a file that a checkpoint has deleted since. A later file may then take its id. */
  private redo(record: LogRecord): void {
    const { passedOver } = this
    if (passedOver.size > 0 && changesPages(record) && passedOver.has(fileOfRecord(record))) {
      if (!createsFile(record)) return
      passedOver.delete(fileOfRecord(record))
    }
    try {
      this.storage.forest.redo(record)
    } catch (error) {
      const isUnreadable = codeOf(error) === 'DB_CORRUPT' || codeOf(error) === 'EINVAL'
      if (!isUnreadable || !changesPages(record) || !isWellFormed(record)) throw error
      // A record that fails half way stops the engine.
      if (this.storage.thread.state < 0 || !this.options.mayBeRemoved?.(fileOfRecord(record))) throw error
      passedOver.set(fileOfRecord(record), error)
    }
  }

  private noteEnd({ type, flags, writer, lsn, length }: LogRecord): void {
    if (type === RecordType.Commit && flags & CommitFlag.AwaitsGroup && this.isClient) {
      this.pending.push({ writer, end: lsn + length })
      this.finishAcknowledged()
    } else if (type === RecordType.Commit || type === RecordType.Abort) this.close(writer)
  }

  private learn(acknowledged: number): void {
    const { group } = this.storage
    group.acknowledged = Math.max(acknowledged, group.acknowledged)
    this.finishAcknowledged()
  }

  private close(writer: number): void {
    const { table } = this.storage.transactions
    table.lock()
    table.writers.close(writer)
    table.unlock()
  }

  /**
   * The master keeps old versions for the clients that it hears from. So this ends only the snapshots of a site that
   * was disconnected.
   */
  private expireSnapshots(oldestVisible: number): void {
    const { table } = this.storage.transactions
    table.lock()
    table.versions.expireBelow(oldestVisible)
    table.unlock()
  }
}
