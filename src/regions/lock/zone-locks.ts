import type { Bytes } from '../../common/bytes.js'
import { loadAcquire } from '../../runtime/memory/region.js'
import { Meets, type Key } from './interval-tree.js'
import {
  DatabaseLine,
  databaseLine,
  Entry,
  isWholeRange,
  Locker,
  LockLimit,
  Mode,
  Partition,
  partitionOf,
  Range,
  RangeKind,
  RangeWait,
  Status,
} from './lock-layout.js'
import type { LockTable, Requester } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'
import { NO_KEY, type Ranges } from './ranges.js'

export const zoneKindOf = (mode: Mode): RangeKind => (mode === Mode.Write ? RangeKind.ZoneWrite : RangeKind.ZoneRead)

/**
 * Locks that stand for a lock on every key of a zone, or of a whole database.
 *
 * There are no intent locks. Whoever takes a zone publishes it, and then searches the table for key locks in its way.
 * Whoever gets a key lock looks for zones afterwards. A whole-database lock is pending, which holds back newcomers,
 * while it waits for each lock in its way in turn.
 */
export class ZoneLocks {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly ranges: Ranges
  private readonly words: Int32Array

  constructor(table: LockTable, waits: LockWaits, ranges: Ranges) {
    this.table = table
    this.waits = waits
    this.ranges = ranges
    this.words = table.region.words
  }

  exist(fileId: number): boolean {
    return loadAcquire(this.words, databaseLine(fileId) + DatabaseLine.ZoneCount) !== 0
  }

  /**
   * A step: waits for zones in the way of a lock on the key's first bytes. True if the requester's own makes it
   * needless.
   */
  pass(requester: Requester, fileId: number, key: Bytes, length: number, mode: Mode): boolean {
    const { ranges } = this
    const name = length === key.length ? key : { view: key.view, length }
    return ranges.guarded(fileId, (line) => {
      let obstacle = 0
      const own = ranges.trees.findAt(line + DatabaseLine.Zones, name, (zone) => {
        if (obstacle === 0 && this.conflicts(zone, requester.slot, fileId, mode)) obstacle = zone
        return this.grants(zone, requester.slot, mode)
      })
      if (own === 0 && obstacle !== 0) throw ranges.waitFor(obstacle, requester, { mode, key })
      return own !== 0
    })
  }

  /** Whether the locker has a zone that makes this lock on a key needless. */
  covers(locker: number, fileId: number, name: Key, mode: Mode): boolean {
    const { ranges } = this
    const grants = (zone: number): boolean => this.grants(zone, locker, mode)
    return ranges.guarded(fileId, (line) => ranges.trees.findAt(line + DatabaseLine.Zones, name, grants) !== 0)
  }

  /** A step: locks the whole database. */
  lockWhole(requester: Requester, fileId: number, mode: Mode): void {
    const { ranges, table, words } = this
    const { slot } = requester
    const kind = zoneKindOf(mode)
    let own = 0
    const giveUp = (): void => void (own !== 0 && ranges.release(own))
    const onEnd = (granted: boolean): void => void (granted || requester.noWait || giveUp())
    const tryOnce = (line: number): boolean => {
      if (this.findWhole(line, (whole) => this.grants(whole, slot, mode)) !== 0) return true
      own = this.findWhole(line, (whole) => ranges.lockerOf(whole) === slot && ranges.kindOf(whole) === kind)
      const whole = this.wholeInTheWay(slot, fileId, mode)
      if (own === 0 && whole === 0) own = ranges.add(slot, fileId, kind, NO_KEY, undefined)
      if (own !== 0) words[own + Range.Pending] = 1
      const range =
        whole || this.inTheWayOf(slot, fileId, NO_KEY, undefined, mode) || this.scanInTheWay(slot, line, mode)
      if (range !== 0) throw ranges.waitFor(range, requester, { mode, key: RangeWait.WantsWhole }, onEnd)
      if (
        !this.findKeyInTheWay(slot, fileId, mode, (entry) => !!table.name.setFromEntry(words, table.region.view, entry))
      ) {
        words[own + Range.Pending] = 0
        return true
      }
      const result = table.request(requester, mode)
      if (result <= 0) throw this.waits.outcomeOf(result, requester, mode, onEnd)
      return false
    }
    try {
      while (!ranges.guarded(fileId, tryOnce));
    } catch (error) {
      if (error instanceof Error) giveUp()
      throw error
    }
  }

  // The rest is for holders of the database's mutex.

  /** Another's lock on the whole database that conflicts with this mode, or 0. */
  wholeInTheWay(locker: number, fileId: number, mode: Mode): number {
    if (!this.exist(fileId)) return 0
    return this.findWhole(databaseLine(fileId), (whole) => this.conflicts(whole, locker, fileId, mode))
  }

  /** Another's zone that conflicts with locking these keys, or 0. */
  inTheWayOf(locker: number, fileId: number, low: Key, high: Key | undefined, mode: Mode): number {
    const conflicts = (zone: number): boolean => this.conflicts(zone, locker, fileId, mode)
    return this.ranges.trees.find(databaseLine(fileId) + DatabaseLine.Zones, low, high, Meets.Overlapping, conflicts)
  }

  /**
   * Shows `accept` the key locks of others that conflict with this mode, each under its partition's mutex, until it
   * agrees.
   */
  findKeyInTheWay(locker: number, fileId: number, mode: Mode, accept: (entry: number) => boolean): boolean {
    const { table, words } = this
    const isFound = (entry: number): boolean =>
      words[entry + Entry.Space] === fileId &&
      words[entry + Entry.Status] === Status.Held &&
      table.conflicts.blocks(entry, locker, mode) &&
      accept(entry)
    for (let hash = 0; hash < LockLimit.Partitions; hash++) {
      const partition = partitionOf(hash)
      table.mutexes.lock(partition)
      const found = words[partition + Partition.Objects] !== 0 && table.chains.entriesOf(partition).some(isFound)
      table.mutexes.unlock(partition)
      if (found) return true
    }
    return false
  }

  private findWhole(line: number, accept: (whole: number) => boolean): number {
    return this.ranges.trees.findAt(
      line + DatabaseLine.Zones,
      NO_KEY,
      (zone) => isWholeRange(this.words, zone) && accept(zone),
    )
  }

  private scanInTheWay(locker: number, line: number, mode: Mode): number {
    const { ranges } = this
    const find = (tree: DatabaseLine): number =>
      ranges.trees.find(line + tree, NO_KEY, undefined, Meets.Touching, (scan) => ranges.blocks(scan, locker))
    return mode === Mode.Write ? find(DatabaseLine.Scans) || find(DatabaseLine.CommittedScans) : 0
  }

  /** An ancestor's zone does not count: it keeps other transactions out, but not the locker's siblings. */
  private grants(zone: number, locker: number, mode: Mode): boolean {
    const { ranges } = this
    return (
      ranges.kindOf(zone) >= zoneKindOf(mode) &&
      this.words[zone + Range.Pending] === 0 &&
      ranges.lockerOf(zone) === locker
    )
  }

  /** A pending lock waits for those who are in the database already, so it must let them finish. */
  private conflicts(zone: number, locker: number, fileId: number, mode: Mode): boolean {
    if (mode === Mode.Read && this.ranges.kindOf(zone) === RangeKind.ZoneRead) return false
    if (!this.ranges.blocks(zone, locker)) return false
    return this.words[zone + Range.Pending] === 0 || !this.holdsAnyIn(fileId, locker)
  }

  private holdsAnyIn(fileId: number, locker: number): boolean {
    const { lockers } = this.table
    for (let slot = locker; slot !== 0; slot = lockers.parentOf(slot)) {
      let entry = lockers.first(slot, Locker.RecordLocks)
      for (; entry !== 0; entry = this.words[entry + Entry.NextOfLocker]) {
        if (Math.abs(this.words[entry + Entry.Space]) === fileId) return true
      }
    }
    return false
  }
}
