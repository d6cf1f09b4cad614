import { Bytes } from '../../common/bytes.js'
import {
  DatabaseLine,
  Entry,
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
import type { LockWaits, Obstacle } from './lock-waits.js'
import type { RecordRequester } from './locking-history.js'
import { databaseLine, RangeList, type Want } from './range-list.js'

/** A transaction with more ranges than this in one database gets one that covers it all. */
const MAX_RANGES = 256
const NO_KEY = new Bytes()

/**
 * Locks on key ranges and on whole databases. They cost a database's other users one load while there are none.
 *
 * A scanner publishes the range that it has read and then checks that the leaf is unchanged; a writer looks for
 * ranges while it holds the leaf's latch. So either the writer sees the range, or the scanner sees the change.
 * Changes made before the range existed show themselves by their stamps, and the scanner waits for their key locks.
 *
 * There are no intent locks. A whole-database lock is first pending, which holds back newcomers; it then searches the
 * table and waits for each conflicting key lock in turn. Whoever gets a key lock looks for one afterwards.
 */
export class RangeLocks {
  readonly list: RangeList
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly words: Int32Array

  constructor(table: LockTable, waits: LockWaits) {
    this.list = new RangeList(table)
    this.table = table
    this.waits = waits
    this.words = table.region.words
  }

  hasRanges(fileId: number): boolean {
    return Atomics.load(this.words, databaseLine(fileId) + DatabaseLine.Ranges) !== 0
  }

  hasWholeLocks(fileId: number): boolean {
    return this.words[databaseLine(fileId) + DatabaseLine.WholeLocks] !== 0
  }

  /** A step: keeps others from changing any key from `low` up to, but not including, `high`. */
  cover(requester: Requester, fileId: number, low: Bytes, high: Bytes | undefined): void {
    const { list } = this
    list.guarded(fileId, () => {
      const ranges = list.all(fileId)
      const scanned = ranges.filter(
        (range) => list.kindOf(range) === RangeKind.Scanned && this.isOurs(range, requester),
      )
      for (const range of ranges) {
        if (this.isOurs(range, requester)) continue
        const key = list.kindOf(range) === RangeKind.WriteIntent ? list.bound(range, Range.Low) : undefined
        const inTheWay = key
          ? this.isNewlyCovered(key, low, high, scanned)
          : this.wholeConflicts(range, requester, fileId, Mode.Read)
        if (inTheWay) throw this.waitFor(range, requester, { mode: Mode.Read, key: key ?? RangeWait.WantsRange })
      }
      if (scanned.some((range) => list.compareLow(range, low) <= 0 && list.compareHigh(range, high) >= 0)) return
      const own = scanned.filter((range) => list.lockerOf(range) === requester.slot)
      const touching = own.find((range) => list.compareLow(range, high) <= 0 && list.compareHigh(range, low) >= 0)
      if (touching !== undefined) this.widen(touching, low, high)
      else if (scanned.length < MAX_RANGES) list.add(requester, fileId, RangeKind.Scanned, low, high)
      else list.add(requester, fileId, RangeKind.Scanned, NO_KEY, undefined)
    })
  }

  /** For a writer that holds the leaf's latch: whether another transaction has scanned this key. */
  isScanned(requester: Requester, fileId: number, key: Bytes): boolean {
    return this.list.guarded(fileId, () => this.scannerOf(requester, fileId, key) !== undefined)
  }

  /** A step: waits for a transaction that has scanned this key, if there still is one. */
  passScanners(requester: RecordRequester, fileId: number, key: Bytes): void {
    const { list } = this
    list.guarded(fileId, () => {
      const scanner = this.scannerOf(requester, fileId, key)
      if (scanner === undefined) return
      requester.history.crowdedFile = fileId
      const isIntent = (range: number): boolean =>
        list.kindOf(range) === RangeKind.WriteIntent && this.isOurs(range, requester) && list.contains(range, key)
      if (!requester.noWait && !list.all(fileId).some(isIntent)) {
        list.add(requester, fileId, RangeKind.WriteIntent, key, key.clone().appendByte(0))
      }
      throw this.waitFor(scanner, requester, { mode: Mode.Write, key })
    })
  }

  /** A step: waits for whole-database locks in a key lock's way. True if the requester's own makes that lock needless. */
  passWholeLocks(requester: Requester, fileId: number, key: Bytes, mode: Mode): boolean {
    const { list } = this
    return list.guarded(fileId, () => {
      const ranges = list.all(fileId)
      if (ranges.some((range) => this.grants(range, requester.slot, mode))) return true
      const obstacle = ranges.find((range) => this.wholeConflicts(range, requester, fileId, mode))
      if (obstacle !== undefined) throw this.waitFor(obstacle, requester, { mode, key })
      return false
    })
  }

  /** Whether the locker holds the whole database, so that a lock of this mode on a key would add nothing. */
  holdsWhole(locker: number, fileId: number, mode: Mode): boolean {
    const { list } = this
    return list.guarded(fileId, () => list.all(fileId).some((range) => this.grants(range, locker, mode)))
  }

  /** A step: locks the whole database. With `onlyIfFree` it neither waits nor fails, and may so do nothing. */
  lockWhole(requester: Requester, fileId: number, mode: Mode, onlyIfFree = false): void {
    const { list } = this
    const kind = mode === Mode.Write ? RangeKind.WholeWrite : RangeKind.WholeRead
    let own = 0
    const result = list.guarded(fileId, () => {
      const ranges = list.all(fileId)
      if (ranges.some((range) => this.grants(range, requester.slot, mode))) return undefined
      const whole = ranges.find((range) => this.wholeConflicts(range, requester, fileId, mode))
      own = ranges.find((range) => list.lockerOf(range) === requester.slot && list.kindOf(range) === kind) ?? 0
      if (own === 0 && whole === undefined) own = list.add(requester, fileId, kind, NO_KEY, undefined)
      if (own !== 0) list.setPending(own, true)
      const isScan = (range: number): boolean =>
        list.kindOf(range) === RangeKind.Scanned && !this.isOurs(range, requester)
      const range = whole ?? (mode === Mode.Write ? ranges.find(isScan) : undefined)
      if (range === undefined && !this.nameConflictingKey(requester, fileId, mode)) return list.setPending(own, false)
      return { range }
    })
    if (!result) return
    const giveUp = (): void => void (own !== 0 && list.release(own))
    if (onlyIfFree) return giveUp()
    try {
      this.waitInTheWayOfWhole(result.range, requester, fileId, mode, giveUp)
    } catch (error) {
      if (error instanceof Error) giveUp()
      throw error
    }
    this.lockWhole(requester, fileId, mode)
  }

  /** Returns only if the obstacle has gone meanwhile. `range` is undefined when the table's name is the key in the way. */
  private waitInTheWayOfWhole(
    range: number | undefined,
    requester: Requester,
    fileId: number,
    mode: Mode,
    giveUp: () => void,
  ): void {
    const onEnd = (granted: boolean): void => void (granted || requester.noWait || giveUp())
    if (range === undefined) {
      const result = this.table.request(requester, mode)
      if (result <= 0) throw this.waits.outcomeOf(result, requester, mode, onEnd)
      return
    }
    this.list.guarded(fileId, () => {
      if (this.list.all(fileId).includes(range) && !this.isOurs(range, requester)) {
        throw this.waitFor(range, requester, { mode, key: RangeWait.WantsWhole }, onEnd)
      }
    })
  }

  /** Searches the table for another's key lock that conflicts, and if there is one leaves its name in the table's. */
  private nameConflictingKey(requester: Requester, fileId: number, mode: Mode): boolean {
    const table = this.table
    const words = this.words
    for (let hash = 0; hash < LockLimit.Partitions; hash++) {
      const partition = partitionOf(hash)
      table.mutexes.lock(partition)
      const entry = (words[partition + Partition.Entries] === 0 ? [] : table.entriesOf(partition)).find(
        (other) =>
          words[other + Entry.Space] === fileId &&
          words[other + Entry.Status] === Status.Held &&
          table.conflicts(other, requester.slot, mode),
      )
      if (entry !== undefined) table.name.setFromEntry(words, table.region.view, entry)
      table.mutexes.unlock(partition)
      if (entry !== undefined) return true
    }
    return false
  }

  private waitFor(range: number, requester: Requester, want: Want, onEnd?: (granted: boolean) => void): Obstacle {
    const result = this.list.queueBehind(requester, range, want)
    return this.waits.outcomeOf(result, requester, Mode.Read, (granted) => {
      if (granted) this.table.release(-result, true)
      onEnd?.(granted)
    })
  }

  private isOurs(range: number, requester: Requester): boolean {
    return this.table.lockers.isSelfOrAncestor(this.list.lockerOf(range), requester.slot)
  }

  /** An ancestor's lock does not count: it keeps strangers out, but not the locker's siblings. */
  private grants(range: number, locker: number, mode: Mode): boolean {
    const needed = mode === Mode.Write ? RangeKind.WholeWrite : RangeKind.WholeRead
    return this.list.kindOf(range) >= needed && !this.list.isPending(range) && this.list.lockerOf(range) === locker
  }

  /** A pending lock waits for those who are in the database already, so it must let them finish. */
  private wholeConflicts(range: number, requester: Requester, fileId: number, mode: Mode): boolean {
    const conflicting = mode === Mode.Write ? RangeKind.WholeRead : RangeKind.WholeWrite
    if (this.list.kindOf(range) < conflicting || this.isOurs(range, requester)) return false
    return !this.list.isPending(range) || !this.holdsAnyIn(fileId, requester.slot)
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

  private scannerOf(requester: Requester, fileId: number, key: Bytes): number | undefined {
    const { list } = this
    return list
      .all(fileId)
      .find(
        (range) =>
          list.kindOf(range) === RangeKind.Scanned && !this.isOurs(range, requester) && list.contains(range, key),
      )
  }

  private isNewlyCovered(key: Bytes, low: Bytes, high: Bytes | undefined, scanned: number[]): boolean {
    const inside = key.compare(low) >= 0 && (!high || key.compare(high) < 0)
    return inside && !scanned.some((range) => this.list.contains(range, key))
  }

  private widen(range: number, low: Bytes, high: Bytes | undefined): void {
    if (this.list.compareLow(range, low) > 0) this.list.setBound(range, Range.Low, low)
    if (this.list.compareHigh(range, high) < 0) this.list.setBound(range, Range.High, high)
  }
}
