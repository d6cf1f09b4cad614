import { Bytes } from '../../common/bytes.js'
import { loadAcquire } from '../../runtime/memory/region.js'
import type { Escalation } from './escalation.js'
import { Entry, Locker, LockerFlag, Mode, RangeKind, Status } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'
import type { RecordRequester } from './locking-history.js'
import type { Ranges } from './ranges.js'
import { RecentLocks } from './recent-locks.js'
import type { ScanLocks } from './scan-locks.js'
import type { ZoneLocks } from './zone-locks.js'

interface Parts {
  table: LockTable
  waits: LockWaits
  ranges: Ranges
  scans: ScanLocks
  zones: ZoneLocks
}

/** Transactions' locks on keys. A key need not exist to be locked, which is what keeps a missing key missing. */
export class RecordLocks {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly ranges: Ranges
  private readonly scans: ScanLocks
  private readonly zones: ZoneLocks
  private readonly escalation: Escalation
  private readonly words: Int32Array
  private readonly recent: RecentLocks

  constructor({ table, waits, ranges, scans, zones }: Parts, escalation: Escalation) {
    this.table = table
    this.waits = waits
    this.ranges = ranges
    this.scans = scans
    this.zones = zones
    this.escalation = escalation
    this.words = table.region.words
    this.recent = new RecentLocks(this.words)
  }

  /** A step: locks the first `length` bytes of the key. */
  lock(requester: RecordRequester, fileId: number, key: Bytes, length: number, wanted: Mode): void {
    const { zones, table } = this
    const { history } = requester
    if (zones.exist(fileId) && zones.pass(requester, fileId, key, length, wanted)) return
    const name = table.name.set(fileId, key.view, 0, length)
    const { hash } = name
    const mode = history.contested?.has(hash) ? Mode.Write : wanted
    const known = this.recent.find(requester.id, name, mode)
    let entry = known === 0 ? table.request(requester, mode) : table.requestAgain(known)
    if (entry < 0 && this.waits.isGrantedSoon(-entry)) entry = -entry
    if (entry <= 0) {
      if (mode === Mode.Write) (history.contested ??= new Set()).add(hash)
      if (mode === Mode.Write && this.scans.exist(fileId)) history.crowdedFile = fileId
      throw this.waits.outcomeOf(entry, requester, mode)
    }
    if (this.words[entry + Entry.References] === 1) history.locks++
    if (known === 0) this.recent.note(requester.id, name, entry)
    if (zones.exist(fileId)) zones.pass(requester, fileId, key, length, wanted)
    if (history.locks >= history.mergeKeysAt) this.escalation.mergeKeys(requester, entry)
  }

  /** For a transaction that has just got its ticket: grants its record locks to the waiters that may pass them. */
  letPass(slot: number): void {
    const { ranges, words } = this
    for (let next, entry = this.table.lockers.first(slot, Locker.RecordLocks); entry !== 0; entry = next) {
      next = words[entry + Entry.NextOfLocker]
      const range = ranges.ofEntry(entry)
      if (range !== 0 && ranges.kindOf(range) === RangeKind.WriteIntent) ranges.release(range)
      else if (loadAcquire(words, entry + Entry.Queue) !== 0) this.table.letPass(entry)
    }
  }

  /** Releases all that a transaction holds or waits for, the locks taken with its id through `env.locks` too. */
  releaseAll(slot: number): void {
    const { table } = this
    const { lockers } = table
    for (let entry; (entry = lockers.first(slot, Locker.RecordLocks)) !== 0;) this.ranges.releaseEntry(entry)
    // Another thread may be locking with its id.
    lockers.lock(slot)
    lockers.set(slot, LockerFlag.IsEnding)
    for (let entry; (entry = lockers.first(slot, Locker.OwnLocks)) !== 0;) table.discard(entry)
    lockers.unlock(slot)
  }

  passToParent(slot: number, parent: number): void {
    const { table } = this
    const { lockers } = table
    for (const entry of lockers.entries(slot, Locker.RecordLocks)) {
      if (this.isNeedless(entry, parent)) this.ranges.releaseEntry(entry)
      else this.passUp(entry, parent)
    }
    lockers.lock(parent)
    lockers.lock(slot)
    lockers.set(slot, LockerFlag.IsEnding)
    for (const entry of lockers.entries(slot, Locker.OwnLocks)) {
      if (this.words[entry + Entry.Status] === Status.Held) this.passUp(entry, parent)
      else table.discard(entry)
    }
    lockers.unlock(slot)
    lockers.unlock(parent)
  }

  private passUp(entry: number, parent: number): void {
    const waiter = this.table.passUp(entry, parent)
    if (waiter !== 0) this.waits.searchAgainFrom(waiter)
  }

  private isNeedless(entry: number, parent: number): boolean {
    const words = this.words
    const fileId = words[entry + Entry.Space]
    const range = this.ranges.ofEntry(entry)
    if (range !== 0 && this.ranges.kindOf(range) === RangeKind.Scanned)
      return this.scans.joinsParent(range, -fileId, parent)
    if (fileId < 0 || !this.zones.exist(fileId)) return false
    const name = new Bytes().append(
      this.table.region.view,
      words[entry + Entry.Name] * 4,
      words[entry + Entry.NameBytes],
    )
    return this.zones.covers(parent, fileId, name, words[entry + Entry.Mode])
  }
}
