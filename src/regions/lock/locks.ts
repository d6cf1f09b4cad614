import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Escalation } from './escalation.js'
import { Gaps } from './gaps.js'
import { LockDescriber, type LockNaming } from './lock-describer.js'
import { LockTable, type LockSettings } from './lock-table.js'
import { LockWaits } from './lock-waits.js'
import { OwnLocks } from './own-locks.js'
import { Ranges } from './ranges.js'
import { RecordLocks } from './record-locks.js'
import { ScanLocks } from './scan-locks.js'
import { ZoneLocks } from './zone-locks.js'
import { ThreadTurns } from './thread-turns.js'

/** One thread's parts of the lock manager, put together. */
export class Locks {
  readonly table: LockTable
  readonly waits: LockWaits
  readonly describer: LockDescriber
  readonly ranges: Ranges
  readonly scans: ScanLocks
  readonly zones: ZoneLocks
  readonly gaps: Gaps
  readonly records: RecordLocks
  readonly turns: ThreadTurns
  readonly own: OwnLocks

  constructor(region: Region, thread: Thread, settings: LockSettings, naming: LockNaming) {
    this.table = new LockTable(region, thread, settings)
    this.describer = new LockDescriber(this.table, thread, naming)
    this.waits = new LockWaits(this.table, thread, this.describer)
    this.ranges = new Ranges(this.table, this.waits)
    this.zones = new ZoneLocks(this.table, this.waits, this.ranges)
    const escalation = new Escalation(this.table, this.ranges, this.zones, naming)
    this.scans = new ScanLocks(this.table, this.ranges, this.zones, escalation)
    this.gaps = new Gaps(this.table, this.ranges)
    this.records = new RecordLocks(this, escalation)
    this.turns = new ThreadTurns(this.table, this.waits)
    this.own = new OwnLocks(this.table, this.waits, thread, settings.instance)
  }
}
