import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { LockDescriber, type LockNaming } from './lock-describer.js'
import { LockTable, type LockSettings } from './lock-table.js'
import { LockWaits } from './lock-waits.js'
import { OwnLocks } from './own-locks.js'
import { RangeLocks } from './range-locks.js'
import { RecordLocks } from './record-locks.js'

/** One thread's parts of the lock manager, put together. */
export class Locks {
  readonly table: LockTable
  readonly waits: LockWaits
  readonly describer: LockDescriber
  readonly ranges: RangeLocks
  readonly records: RecordLocks
  readonly own: OwnLocks

  constructor(region: Region, thread: Thread, settings: LockSettings, naming: LockNaming) {
    this.table = new LockTable(region, thread, settings)
    this.describer = new LockDescriber(this.table, thread, naming)
    this.waits = new LockWaits(this.table, thread, this.describer)
    this.ranges = new RangeLocks(this.table, this.waits)
    this.records = new RecordLocks(this.table, this.waits, this.ranges)
    this.own = new OwnLocks(this.table, this.waits, thread, settings.instance)
  }
}
