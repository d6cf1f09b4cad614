import type { PagePool } from '../../regions/buffer/page-pool.js'
import type { Locks } from '../../regions/lock/locks.js'
import type { Log } from '../../regions/log/log.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Forest } from '../btree/forest.js'
import type { Group } from '../../regions/txn/group.js'
import { Transactions } from '../../regions/txn/transactions.js'
import { TombstoneRuns } from './tombstone-runs.js'
import { TreeReader } from './tree-reader.js'
import { TreeScanner } from './tree-scanner.js'
import { TreeWriter } from './tree-writer.js'

/** What every kind of database works with, on one thread. */
export class StorageAccess {
  readonly thread: Thread
  readonly log: Log
  readonly pool: PagePool
  readonly locks: Locks
  readonly group: Group
  readonly forest: Forest
  readonly transactions: Transactions
  readonly reader: TreeReader
  readonly scanner: TreeScanner
  readonly writer: TreeWriter

  constructor(thread: Thread, log: Log, pool: PagePool, locks: Locks, group: Group, maxTransactions: number) {
    this.thread = thread
    this.log = log
    this.pool = pool
    this.locks = locks
    this.group = group
    this.forest = new Forest(pool, log, thread)
    this.transactions = new Transactions(thread, log, locks, group, maxTransactions, (change) =>
      this.writer.undo(change),
    )
    this.reader = new TreeReader(log, this.transactions, thread)
    const runs = new TombstoneRuns(locks, this.transactions.table, group)
    this.scanner = new TreeScanner(this.reader, locks.scans, this.transactions.table.writers, runs)
    this.writer = new TreeWriter(this.forest, locks, runs, this.reader.hints, this.transactions)
  }
}
