import type { Bytes } from '../../src/common/bytes.js'
import { codeOf, invalid } from '../../src/common/errors.js'
import { WayOut } from '../../src/regions/lock/way-out.js'
import { atomically } from '../../src/regions/txn/atomically.js'
import { ownSettings, type Txn } from '../../src/regions/txn/txn.js'
import { perform, type Steps } from '../../src/runtime/memory/wait.js'
import type { IndexedMethod } from '../../src/storage/indexes/indexed-method.js'
import { SecondaryIndex } from '../../src/storage/indexes/secondary-index.js'
import type { IndexDescriptor } from '../../src/storage/records/descriptor.js'
import { Batch, everyKey } from '../../src/storage/records/span.js'

/** Few enough that a writer never waits long, and that a small lock table has room. */
const RECORDS_PER_TRANSACTION = 64

/**
 * Gives a new index the entries of the records that are older than it. Writers already keep it up, so it needs only
 * the keys that are committed, and a brief lock on each. It waits only while it holds a single record, so that it
 * seldom brings a writer into a deadlock.
 */
export class IndexBuilder {
  private readonly method: IndexedMethod
  private readonly index: SecondaryIndex
  private readonly lockTimeoutMs: number
  private readonly isStopped: () => boolean

  constructor(method: IndexedMethod, descriptor: IndexDescriptor, lockTimeoutMs: number, isStopped: () => boolean) {
    this.method = method
    this.index = new SecondaryIndex(method.file, descriptor)
    this.lockTimeoutMs = lockTimeoutMs
    this.isStopped = isStopped
  }

  /** The index is whole when `creation`, the transaction that has its catalog entry, commits. */
  *run(creation: Txn): Steps<void> {
    const { records } = this.method.file
    const batch = new Batch()
    for (const span = everyKey(); !span.isDone; yield) {
      if (this.isStopped()) throw invalid('the environment was closed while the index was being built')
      yield* records.skim(records.readingOf(undefined, false), span, batch, RECORDS_PER_TRANSACTION)
      let keys = Array.from({ length: batch.count }, (_, at) => batch.key(at))
      while (keys.length > 0) {
        const done = yield* this.inTransaction(true, (txn) => this.addUnlocked(txn, keys))
        if (done < keys.length) yield* this.addWaiting(keys[done])
        keys = keys.slice(done + 1)
      }
    }
    yield* perform(() => this.index.markBuilt(creation))
  }

  /** Returns how many it has done before a lock was refused. Some entries of that record may be in, as they should. */
  private *addUnlocked(txn: Txn, keys: Bytes[]): Steps<number> {
    // Removing an expired record must not stop half way, so there each record has a transaction that can be undone.
    const add = (key: Bytes): Steps<void> =>
      this.method.times
        ? this.inTransaction(true, (child) => this.method.writer.addTo(this.index, child, key), txn)
        : this.method.writer.addTo(this.index, txn, key)
    let done = 0
    try {
      for (; done < keys.length; done++) yield* add(keys[done])
    } catch (error) {
      if (codeOf(error) !== 'DB_LOCK_NOTGRANTED' && codeOf(error) !== 'ENOMEM') throw error
    }
    return done
  }

  private *addWaiting(key: Bytes): Steps<void> {
    for (;;) {
      try {
        return yield* this.inTransaction(false, (txn) => this.method.writer.addTo(this.index, txn, key))
      } catch (error) {
        if (codeOf(error) !== 'DB_LOCK_DEADLOCK') throw error
      }
    }
  }

  /** The creation's own commit makes these durable. */
  private inTransaction<T>(noWait: boolean, work: (txn: Txn) => Steps<T>, parent?: Txn): Steps<T> {
    const { transactions } = this.method.file.storage
    const { lockTimeoutMs } = this
    const txn = transactions.begin(
      ownSettings('createIndex', 'none', { noWait, lockTimeoutMs, wayOut: WayOut.Catalog }),
      parent,
    )
    return atomically(transactions, txn, work(txn))
  }
}
