import type { Call } from '../records/call.js'
import { Keyspace } from '../records/keyspace.js'
import type { Reading } from '../records/span.js'
import { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { Sees, Visibility } from '../../regions/txn/visibility.js'
import { Btree } from './btree.js'
import { lockNumbering, NUMBERING_LOCK } from './numbering-lock.js'
import { RankReader, ROOT_KEY } from './rank-reader.js'
import { RankWriter } from './rank-writer.js'

const discarded = new Bytes()

/** A kind in which one write changes the numbers of other records. Its writers take turns on the numbering lock. */
export abstract class Ranked extends Btree {
  protected readonly counts = new Keyspace(this.storage, this.storage.forest.tree(this.records.fileId, TreeId.Counts), {
    locksKeys: false,
  })

  /** The records, if they are the index's entries. */
  protected abstract readonly entries: Keyspace | undefined;

  override *truncate({ txn }: Call): Steps<number> {
    yield* perform(() => this.beginWrite(txn!))
    const count = yield* this.records.clear(txn!)
    yield* this.counts.clear(txn!)
    return count
  }

  override *check(reading: Reading): Steps<string | undefined> {
    const index = this.indexFor(reading)
    if (!(yield* index.isSound(yield* index.root()))) return 'record numbers that do not add up'
    return yield* super.check(reading)
  }

  /** Runs reads that use the numbers, under the lock or the snapshot that keeps them still. */
  *withNumbers<T>(reading: Reading, work: (reading: Reading) => Steps<T>): Steps<T> {
    const { txn, forUpdate } = reading
    if (txn && forUpdate) yield* perform(() => this.beginWrite(txn))
    else if (txn?.locksReads) yield* perform(() => lockNumbering(this.records, txn, Mode.Read))
    else if (reading.visibility.sees === Sees.Everything) {
      // Uncommitted counts may be half written.
      const visibility = new Visibility(this.storage.transactions.table.writers, Sees.Committed, undefined, txn)
      return yield* this.steadily({ ...reading, visibility }, work)
    }
    return yield* this.steadily(reading, work)
  }

  indexFor(reading: Reading): RankReader {
    return new RankReader(this.counts, this.entries, reading)
  }

  /** A step. A snapshot can only build on counts that nobody has changed since it was taken. */
  protected beginWrite(txn: Txn): RankWriter {
    const { reader, transactions, writer } = this.storage
    lockNumbering(this.records, txn, Mode.Write)
    if (txn.visibility.snapshot) {
      this.counts.read(txn.visibility, txn, ROOT_KEY, discarded)
      if (reader.wentBack) throw writer.snapshotConflict(txn, this.records.fileId, NUMBERING_LOCK)
    }
    return new RankWriter(this.counts, this.entries, { txn, visibility: transactions.everything, forUpdate: false })
  }
}
