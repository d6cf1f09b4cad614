import type { Bytes } from '../../src/common/bytes.js'
import { codeOf } from '../../src/common/errors.js'
import { atomically, leavesEngineRunning } from '../../src/regions/txn/atomically.js'
import { ownSettings, type Txn } from '../../src/regions/txn/txn.js'
import { wallClockMs } from '../../src/runtime/clock.js'
import { Counter } from '../../src/runtime/memory/control-layout.js'
import type { Steps } from '../../src/runtime/memory/wait.js'
import type { IndexedMethod } from '../../src/storage/indexes/indexed-method.js'
import { openIndexedMethod } from '../../src/storage/open-method.js'
import { descriptorOf } from '../../src/storage/records/descriptor.js'
import type { StorageAccess } from '../../src/storage/records/storage-access.js'

/**
 * A pass starts this long before the last one ended, for the writers that had their time then but had not stored it.
 */
const OVERLAP_MS = 1000
/**
 * Every so many passes one starts from the earliest time, for what a slow writer, an abort or the clock has left there.
 */
const PASSES_PER_FULL_PASS = 32
/** A database with a backlog gives way to the others after this many transactions. */
const TRANSACTIONS_PER_TURN = 32
const RECORDS_PER_TRANSACTION = 64

/** Why one record may have to stay for now. A damaged one is for its readers and for `verify` to report. */
const PASSED_OVER = new Set<string | undefined>(['DB_LOCK_NOTGRANTED', 'ENOMEM', 'DB_CORRUPT'])

/** A sweep that a crash loses is made again. */
const SETTINGS = ownSettings('expiry', 'none', { noWait: true })

/** Deletes the expired records of one database, in the order of their times. It never waits for a lock. */
class DatabaseSweeper {
  private readonly method: IndexedMethod
  /**
   * Where the next pass starts. Before it there are mostly tombstones, which a long snapshot may keep by the million.
   */
  private from = 0
  private passes = 0

  constructor(method: IndexedMethod) {
    this.method = method
  }

  /** It yields the work of one turn at a time. */
  *pass(): Generator<Steps<void>, void, void> {
    const times = this.method.times!
    const { everything } = this.method.file.storage.transactions
    const now = wallClockMs()
    const span = times.between(this.passes++ % PASSES_PER_FULL_PASS === 0 ? 0 : this.from, now)
    this.from = now - OVERLAP_MS
    const turn = function* (this: DatabaseSweeper): Steps<void> {
      for (let count = 0; count < TRANSACTIONS_PER_TURN && !span.isDone; count++, yield) {
        const due = yield* times.next(everything, span, RECORDS_PER_TRANSACTION)
        if (due.length > 0) yield* this.deleteAll(due)
      }
    }
    while (!span.isDone) yield turn.call(this)
  }

  private *deleteAll(due: Array<{ time: number; key: Bytes }>): Steps<void> {
    const { transactions, thread } = this.method.file.storage
    const txn = transactions.begin(SETTINGS)
    const deleteEach = function* (this: DatabaseSweeper): Steps<number> {
      let count = 0
      for (const { time, key } of due) {
        if (yield* this.tryToDelete(txn, key)) count++
        else this.from = Math.min(this.from, time)
      }
      return count
    }
    const count = yield* atomically(transactions, txn, deleteEach.call(this))
    thread.counters[Counter.ExpiredRecords] += count
  }

  /**
   * An index entry may be locked when the record has gone already, so each record has a transaction that can be undone.
   */
  private *tryToDelete(parent: Txn, key: Bytes): Steps<boolean> {
    const { transactions } = this.method.file.storage
    const txn = transactions.begin(SETTINGS, parent)
    try {
      return yield* atomically(transactions, txn, this.method.writer.expire(txn, key))
    } catch (error) {
      if (!PASSED_OVER.has(codeOf(error))) throw error
      return false
    }
  }
}

/** Gives back the space of expired records. Readers do not depend on it: they compare times themselves. */
export class ExpirySweeper {
  private readonly storage: StorageAccess
  /** For each live file. Undefined for one without expiry. */
  private sweepers = new Map<number, DatabaseSweeper | undefined>()

  constructor(storage: StorageAccess) {
    this.storage = storage
  }

  /** One pass over each database, for as long as `mayGoOn`. They take turns. */
  *run(mayGoOn: () => boolean): Steps<void> {
    const passes = new Set(this.findDatabases().map((sweeper) => sweeper.pass()))
    while (passes.size > 0) {
      for (const pass of passes) {
        if (!mayGoOn()) return
        try {
          const { done, value: turn } = pass.next()
          if (done) passes.delete(pass)
          else yield* turn
        } catch (error) {
          // The database has been removed, the table of transactions is full, or the group did not answer.
          if (!leavesEngineRunning(error)) throw error
          passes.delete(pass)
        }
      }
    }
  }

  private findDatabases(): DatabaseSweeper[] {
    const { storage, sweepers } = this
    const { files } = storage.pool
    const open = (fileId: number): DatabaseSweeper | undefined => {
      const descriptor = descriptorOf(files, fileId)
      return descriptor?.expiry ? new DatabaseSweeper(openIndexedMethod(storage, descriptor)) : undefined
    }
    const live = files.ids().filter((fileId) => files.isLive(fileId))
    this.sweepers = new Map(live.map((fileId) => [fileId, sweepers.has(fileId) ? sweepers.get(fileId) : open(fileId)]))
    return [...this.sweepers.values()].filter((sweeper) => sweeper !== undefined)
  }
}
