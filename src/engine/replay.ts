import type { StorageAccess } from '../storage/records/storage-access.js'
import { Direction, LogReader } from '../regions/log/log-reader.js'
import { AcknowledgedField, CommitFlag, RecordType } from '../regions/log/record-layout.js'
import type { LogRecord } from '../regions/log/record.js'
import { GroupWord } from '../regions/txn/group-layout.js'

interface Pending {
  writer: number
  end: number
}

/**
 * Redoes a group's log so that readers, at any moment, see whole transactions and only acknowledged ones.
 * Recovery uses it on every member, and a client goes on with it as records arrive. Its methods are steps.
 *
 * A site may know less of what is acknowledged than the master did when it wrote a record. Where the record depends on
 * that, the log says so: the master reuses a writer slot, or appends an `Acknowledged` record, only after the fact.
 */
export class Replay {
  private readonly storage: StorageAccess
  /** Commits that wait for the group's word, in log order. */
  private readonly pending: Pending[] = []

  /** Takes over the table of writers as it stands at the applied position. */
  constructor(storage: StorageAccess) {
    const { group, log, transactions } = storage
    const { table } = transactions
    const reader = new LogReader(log, Direction.Scattered)
    this.storage = storage
    const lasts = table.writers.list().map((writer) => table.writers.lastOf(writer))
    for (const last of lasts.sort((a, b) => a - b)) if (last < group.appliedEnd) this.noteEnd(reader.read(last))
  }

  /** Where the last unacknowledged commit ends, or 0. */
  get pendingEnd(): number {
    return this.pending.at(-1)?.end ?? 0
  }

  isPending(writer: number): boolean {
    return this.pending.some((pending) => pending.writer === writer)
  }

  apply(record: LogRecord): void {
    const { forest, group, transactions } = this.storage
    const { table } = transactions
    const { writer, type } = record
    if (type === RecordType.Acknowledged) {
      this.learn(record.view.getFloat64(record.at + AcknowledgedField.Position, true))
      this.expireSnapshots(record.view.getFloat64(record.at + AcknowledgedField.OldestVisible, true))
    } else if (type === RecordType.Structure && record.lsn < group.double(GroupWord.FirstTermStart)) {
      this.expireSnapshots(table.writers.oldest(record.lsn))
    } else if (writer !== 0 && record.previous === 0) {
      // Before the page changes, or a reader would take the change for a finished one.
      if (table.writers.firstOf(writer) !== 0) this.learn(this.pending.find((p) => p.writer === writer)?.end ?? 0)
      table.lock()
      table.writers.reopen(writer, record.lsn)
      table.unlock()
    }
    forest.redo(record)
    // A checkpoint may have been taken between a writer's end and the advance of the position.
    if (writer !== 0 && table.writers.firstOf(writer) !== 0) {
      table.writers.setLast(writer, record.lsn)
      this.noteEnd(record)
    }
    group.setDouble(GroupWord.Applied, record.lsn + record.length)
  }

  /** Shows readers the commits that have been acknowledged since they were applied. */
  finishAcknowledged(): void {
    const { acknowledged } = this.storage.group
    let count = 0
    while (count < this.pending.length && this.pending[count].end <= acknowledged) count++
    if (count > 0) for (const { writer } of this.pending.splice(0, count)) this.close(writer)
  }

  private noteEnd({ type, flags, writer, lsn, length }: LogRecord): void {
    if (type === RecordType.Commit && flags & CommitFlag.AwaitsGroup) {
      this.pending.push({ writer, end: lsn + length })
      this.finishAcknowledged()
    } else if (type === RecordType.Commit || type === RecordType.Abort) this.close(writer)
  }

  private learn(acknowledged: number): void {
    const { group } = this.storage
    group.setDouble(GroupWord.Acknowledged, Math.max(acknowledged, group.acknowledged))
    this.finishAcknowledged()
  }

  private close(writer: number): void {
    const { table } = this.storage.transactions
    table.lock()
    table.writers.close(writer)
    table.unlock()
  }

  /** The master spares the snapshots of the clients that it hears from, so this ends only those of a site that was away. */
  private expireSnapshots(oldestVisible: number): void {
    const { table } = this.storage.transactions
    table.lock()
    table.versions.expireBelow(oldestVisible)
    table.unlock()
  }
}
