import type { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { Sees, Visibility } from '../../regions/txn/visibility.js'
import type { DatabaseFile } from './database-file.js'
import { lockNumbering, NUMBERING_LOCK } from './numbering-lock.js'
import { RankReader, ROOT_KEY } from './rank-reader.js'
import { RankWriter } from './rank-writer.js'

const discarded = new Bytes()

/**
 * The record numbers of a database in which one write changes the numbers of others. Writers take turns on its lock.
 */
export class Numbering {
  readonly counts: Keyspace
  private readonly file: DatabaseFile
  private readonly records: Keyspace
  private readonly entries: Keyspace | undefined

  /** `entries` are the records, if they are the rank index's entries. */
  constructor(file: DatabaseFile, entries: Keyspace | undefined) {
    this.counts = file.unlocked(TreeId.Counts)
    this.file = file
    this.records = file.records
    this.entries = entries
  }

  /** Deletes every record, and returns how many there were. */
  *clear(txn: Txn): Steps<number> {
    yield* perform(() => this.beginWrite(txn))
    const count = yield* this.records.clear(txn)
    yield* this.counts.clear(txn)
    return count
  }

  *check(reading: Reading): Steps<string | undefined> {
    const index = this.indexFor(reading)
    return (yield* index.isSound(yield* index.root())) ? undefined : 'record numbers that do not add up'
  }

  /** Runs reads that use the numbers, under the lock or the snapshot that keeps them from changing. */
  *withNumbers<T>(reading: Reading, work: (reading: Reading) => Steps<T>): Steps<T> {
    const { txn, forUpdate } = reading
    if (txn && forUpdate) yield* perform(() => this.beginWrite(txn))
    else if (txn?.locksReads) yield* perform(() => lockNumbering(this.records, txn, Mode.Read))
    else if (reading.visibility.sees === Sees.Everything) {
      // Uncommitted counts may be half written.
      const visibility = new Visibility(this.file.storage.transactions.table.writers, Sees.Committed, undefined, txn)
      return yield* this.file.steadily({ ...reading, visibility }, work)
    }
    return yield* this.file.steadily(reading, work)
  }

  indexFor(reading: Reading): RankReader {
    return new RankReader(this.counts, this.entries, reading)
  }

  /** A step. A snapshot can only build on counts that nobody has changed since it was taken. */
  beginWrite(txn: Txn): RankWriter {
    const { reader, transactions, writer } = this.file.storage
    lockNumbering(this.records, txn, Mode.Write)
    if (txn.visibility.snapshot) {
      this.counts.read(txn.visibility, txn, ROOT_KEY, discarded)
      if (reader.wentBack) throw writer.snapshotConflict(txn, this.records.fileId, NUMBERING_LOCK)
    }
    return new RankWriter(this.counts, this.entries, { txn, visibility: transactions.everything, forUpdate: false })
  }
}
