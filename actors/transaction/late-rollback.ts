import { codeOf } from '../../src/common/errors.js'
import { CATALOG_FILE } from '../../src/engine/catalog.js'
import { Mode } from '../../src/regions/lock/lock-layout.js'
import { WayOut } from '../../src/regions/lock/way-out.js'
import { Direction, LogReader } from '../../src/regions/log/log-reader.js'
import { queueLineOf } from '../../src/regions/txn/queue-signals.js'
import { ownSettings, type Txn } from '../../src/regions/txn/txn.js'
import { fileBit } from '../../src/regions/txn/writers.js'
import { perform, type Steps } from '../../src/runtime/memory/wait.js'
import type { StorageAccess } from '../../src/storage/records/storage-access.js'
import { rollBackWriter } from './recovery.js'

/** What `open` undoes itself, in all. It takes some tens of milliseconds. */
const RECORDS_BEFORE_OPEN = 10_000

const SETTINGS = ownSettings('recovery', 'none', { noWait: true, wayOut: WayOut.Catalog })

/**
 * Rolls back, after `open` has returned, the unfinished transactions that would hold it up. Readers that take no lock
 * do not see their changes anyway. Their locks were lost in the crash, so it locks each database that they may have
 * changed.
 */
export class LateRollback {
  private readonly storage: StorageAccess
  private readonly writers: number[] = []
  private recordsLeft = RECORDS_BEFORE_OPEN
  private reader: LogReader | undefined = undefined
  private txn: Txn | undefined = undefined

  constructor(storage: StorageAccess) {
    this.storage = storage
  }

  /**
   * A step: whether it takes on this unfinished writer. The catalog must be rolled back before anything else can be.
   */
  takes(writer: number): boolean {
    const { log, transactions } = this.storage
    const { writers } = transactions.table
    if (writers.filesOf(writer) & fileBit(CATALOG_FILE)) return false
    const reader = (this.reader ??= new LogReader(log, Direction.Backward))
    let lsn = writers.lastOf(writer)
    for (; lsn !== 0 && this.recordsLeft > 0; this.recordsLeft--) lsn = reader.read(lsn).previous
    if (lsn !== 0) this.writers.push(writer)
    return lsn !== 0
  }

  /**
   * Once the file table is complete. False if a prepared transaction is in the way, so that `open` must wait for `run`.
   */
  *lock(): Steps<boolean> {
    const { locks, pool, transactions } = this.storage
    if (this.writers.length === 0) return true
    const changed = this.writers.reduce((bits, writer) => bits | transactions.table.writers.filesOf(writer), 0)
    try {
      const txn = (this.txn = transactions.begin(SETTINGS))
      for (const fileId of pool.files.ids().filter((fileId) => changed & fileBit(fileId))) {
        yield* perform(() => locks.zones.lockWhole(txn, fileId, Mode.Write))
        transactions.queues.enlist(txn, queueLineOf(fileId))
      }
      return true
    } catch (error) {
      if (codeOf(error) === 'DB_LOCK_NOTGRANTED' || codeOf(error) === 'ENOMEM') return false
      throw error
    }
  }

  *run(): Steps<void> {
    for (const writer of this.writers) yield* rollBackWriter(this.storage, writer)
    if (this.txn) yield* this.storage.transactions.abort(this.txn)
  }
}
