import { nowMs } from '../../runtime/clock.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { Turns } from '../../runtime/memory/pacing.js'
import { LockWord } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'

/** How much the last transaction counts in the share of them that have had to wait. */
const WEIGHT = 1 / 8
const CROWDED_SHARE = 0.2

/**
 * Admission for blocking callers. In a lock convoy every lock passes to a sleeping thread, so each transaction costs a
 * wake-up, and only fewer contenders end that. So a thread that has been in one books a turn, a slice of time after
 * those already booked, and sleeps until then. It holds nothing meanwhile, and depends on no other thread. After its
 * turn it runs on, and books another only if it keeps meeting the thread whose turn it is.
 */
export class ThreadTurns {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private conflictsSeen = 0
  private waitingShare = 0
  private turnEndMs = 0

  constructor(table: LockTable, waits: LockWaits) {
    this.table = table
    this.waits = waits
  }

  /** Before each blocking transaction. `active` counts the open transactions of all threads. */
  isCrowded(active: number): boolean {
    const conflicts = this.table.counters[Counter.LockConflicts]
    const hasWaited = conflicts !== this.conflictsSeen
    this.conflictsSeen = conflicts
    // A share that only decayed would become a denormal number, whose arithmetic is slow.
    if (hasWaited || this.waitingShare > WEIGHT / 64)
      this.waitingShare += WEIGHT * (Number(hasWaited) - this.waitingShare)
    if (!hasWaited) return false
    const { waiters } = this.table
    const isConvoy = this.waits.wasInConvoy() && waiters > 0 && 2 * waiters >= active
    const sinceTurnMs = nowMs() - this.turnEndMs
    return sinceTurnMs >= 0 && (isConvoy || (sinceTurnMs < Turns.RememberedMs && this.waitingShare > CROWDED_SHARE))
  }

  /** A step. Returns how long to sleep. */
  book(): number {
    const { counters, mutexes, region } = this.table
    const now = nowMs()
    mutexes.lock(LockWord.TurnMutex)
    const startMs = Math.max(now, region.doubles[LockWord.TurnsEndMs >> 1])
    this.turnEndMs = region.doubles[LockWord.TurnsEndMs >> 1] = startMs + Turns.SliceMs
    mutexes.unlock(LockWord.TurnMutex)
    this.waitingShare = 0
    if (startMs > now) counters[Counter.AdmissionWaits]++
    return startMs - now
  }
}
