import type { Bytes } from '../../common/bytes.js'
import { Entry, Locker, Mode, Status } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'
import { ESCALATION_STEP, type RecordRequester } from './locking-history.js'
import type { RangeLocks } from './range-locks.js'

/** From this many locks on, a transaction waits for a database's other users so as to take it whole. */
const FORCED_ESCALATION = 131072

/** Transactions' locks on keys. A key need not exist to be locked, which is what keeps a missing key missing. */
export class RecordLocks {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly ranges: RangeLocks
  private readonly words: Int32Array

  constructor(table: LockTable, waits: LockWaits, ranges: RangeLocks) {
    this.table = table
    this.waits = waits
    this.ranges = ranges
    this.words = table.region.words
  }

  /** A step: locks the first `length` bytes of the key. */
  lock(requester: RecordRequester, fileId: number, key: Bytes, length: number, wanted: Mode): void {
    const table = this.table
    const ranges = this.ranges
    const { history } = requester
    if (ranges.hasWholeLocks(fileId) && ranges.passWholeLocks(requester, fileId, key, wanted)) return
    const { hash } = table.name.set(fileId, key.view, 0, length)
    const mode = history.contested?.has(hash) ? Mode.Write : wanted
    let result = table.request(requester, mode)
    if (result < 0 && this.waits.isGrantedSoon(-result)) result = -result
    if (result <= 0) {
      if (mode === Mode.Write) (history.contested ??= new Set()).add(hash)
      if (mode === Mode.Write && ranges.hasRanges(fileId)) history.crowdedFile = fileId
      throw this.waits.outcomeOf(result, requester, mode)
    }
    if (this.words[result + Entry.References] === 1) history.keyLocks++
    if (ranges.hasWholeLocks(fileId)) ranges.passWholeLocks(requester, fileId, key, wanted)
    // Last, so that the database to escalate in is the one whose lock has just raised the count.
    if (history.keyLocks >= history.escalateAt) this.escalate(requester, fileId, wanted)
  }

  /** Releases all that a transaction holds or waits for, the locks taken with its id through `env.locks` too. */
  releaseAll(slot: number): void {
    const table = this.table
    const { lockers } = table
    for (let entry; (entry = lockers.first(slot, Locker.RecordLocks)) !== 0;) {
      const range = this.ranges.list.ofEntry(entry)
      if (range !== 0) this.ranges.list.release(range)
      else table.discard(entry)
    }
    if (lockers.first(slot, Locker.OwnLocks) === 0) return
    lockers.lock(slot)
    for (let entry; (entry = lockers.first(slot, Locker.OwnLocks)) !== 0;) table.discard(entry)
    lockers.unlock(slot)
  }

  passToParent(slot: number, parent: number): void {
    const { lockers } = this.table
    for (const entry of lockers.entries(slot, Locker.RecordLocks)) {
      if (this.isNeedless(entry, parent)) this.table.release(entry, true)
      else this.table.passUp(entry, parent)
    }
    if (lockers.first(slot, Locker.OwnLocks) === 0) return
    lockers.lock(parent)
    lockers.lock(slot)
    for (const entry of lockers.entries(slot, Locker.OwnLocks)) {
      if (this.words[entry + Entry.Status] === Status.Held) this.table.passUp(entry, parent)
      else this.table.discard(entry)
    }
    lockers.unlock(slot)
    lockers.unlock(parent)
  }

  private isNeedless(entry: number, parent: number): boolean {
    const fileId = this.words[entry + Entry.Space]
    if (fileId < 0 || !this.ranges.hasWholeLocks(fileId)) return false
    return this.ranges.holdsWhole(parent, fileId, this.words[entry + Entry.Mode])
  }

  private escalate(requester: RecordRequester, fileId: number, mode: Mode): void {
    const { lockers } = this.table
    const { history } = requester
    let inDatabase = 0
    for (let slot = requester.slot; slot !== 0; slot = lockers.parentOf(slot)) {
      for (const entry of lockers.entries(slot, Locker.RecordLocks)) {
        if (this.words[entry + Entry.Space] === fileId) inDatabase++
      }
    }
    if (inDatabase * 4 >= ESCALATION_STEP) {
      this.ranges.lockWhole(requester, fileId, mode, history.keyLocks < FORCED_ESCALATION)
    }
    history.escalateAt = history.keyLocks + ESCALATION_STEP
  }
}
