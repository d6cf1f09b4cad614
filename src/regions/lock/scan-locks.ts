import type { Bytes } from '../../common/bytes.js'
import { codeOf } from '../../common/errors.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import type { Escalation } from './escalation.js'
import { Meets, type Key } from './interval-tree.js'
import { DatabaseLine, databaseLine, Mode, RangeKind, RangeWait } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import type { RecordRequester } from './locking-history.js'
import type { Ranges } from './ranges.js'
import type { ZoneLocks } from './zone-locks.js'

/** A scanner looks for a range of its own among this many neighbours. If it misses one, it only gets a second. */
const NEIGHBOURS_SEARCHED = 32

const any = (): boolean => true

/**
 * Locks on the key ranges that serializable transactions have scanned.
 *
 * A scanner publishes the range that it has read and then checks that the leaf is unchanged; a writer looks for
 * ranges while it holds the leaf's latch. So either the writer sees the range, or the scanner sees the change.
 * Changes made before the range existed show themselves by their stamps, and the scanner waits for their key locks.
 */
export class ScanLocks {
  private readonly table: LockTable
  private readonly ranges: Ranges
  private readonly zones: ZoneLocks
  private readonly escalation: Escalation
  private readonly words: Int32Array

  constructor(table: LockTable, ranges: Ranges, zones: ZoneLocks, escalation: Escalation) {
    this.table = table
    this.ranges = ranges
    this.zones = zones
    this.escalation = escalation
    this.words = table.region.words
  }

  exist(fileId: number): boolean {
    return Atomics.load(this.words, databaseLine(fileId) + DatabaseLine.ScanCount) !== 0
  }

  /** A step: keeps others from changing any key from `low` up to, but not including, `high`. */
  cover(requester: RecordRequester, fileId: number, low: Bytes, high: Bytes | undefined): void {
    const { ranges } = this
    const { history, slot } = requester
    ranges.guarded(fileId, (line) => {
      const whole = this.zones.wholeInTheWay(slot, fileId, Mode.Read)
      if (whole !== 0) throw ranges.waitFor(whole, requester, { mode: Mode.Read, key: RangeWait.WantsRange })
      const own = this.ownNeighbour(requester, line, low, high)
      if (own !== 0 && ranges.trees.covers(own, low, high)) return
      const intent = this.intentInTheWay(slot, line, low, high)
      if (intent !== 0) throw ranges.waitFor(intent, requester, { mode: Mode.Read, key: ranges.trees.low(intent) })
      if (own !== 0) ranges.trees.widen(line + DatabaseLine.Scans, own, low, high)
      else history.scans++
      history.noteScan(requester, line, own || ranges.add(slot, fileId, RangeKind.Scanned, low, high))
    })
    if (history.scans >= history.mergeScansAt) this.escalation.mergeScans(requester)
  }

  /**
   * For a child that commits: whether a range of its parent's has grown to stand for this one. Ranges that piled up on
   * the same keys would each be looked at by every write.
   */
  joinsParent(range: number, fileId: number, parent: number): boolean {
    const { ranges } = this
    const { trees } = ranges
    return ranges.guarded(fileId, (line) => {
      const [tree, low, high] = [line + DatabaseLine.Scans, trees.low(range), trees.high(range)]
      let left = NEIGHBOURS_SEARCHED
      const own = trees.find(tree, low, high, Meets.Touching, (each) => --left < 0 || ranges.lockerOf(each) === parent)
      if (own === 0 || left < 0) return false
      try {
        trees.widen(tree, own, low, high)
      } catch (error) {
        if (codeOf(error) !== 'ENOMEM') throw error
        return false
      }
      return true
    })
  }

  /** For a writer that holds the leaf's latch: whether another transaction's scan of this key is in its way. */
  isScanned({ slot }: RecordRequester, fileId: number, key: Bytes): boolean {
    return this.ranges.guarded(fileId, (line) => this.scannerOf(slot, line, key) !== 0)
  }

  /** A step: waits for a transaction that has scanned this key, if there still is one. */
  awaitScanners(requester: RecordRequester, fileId: number, key: Bytes): void {
    const { ranges } = this
    const { slot } = requester
    ranges.guarded(fileId, (line) => {
      const scanner = this.scannerOf(slot, line, key)
      if (scanner === 0) return
      requester.history.crowdedFile = fileId
      if (!requester.noWait && !this.hasOwnAt(slot, line + DatabaseLine.Intents, key)) {
        ranges.add(slot, fileId, RangeKind.WriteIntent, key, key.clone().appendByte(0))
      }
      throw ranges.waitFor(scanner, requester, { mode: Mode.Write, key })
    })
  }

  /**
   * A range of the locker's that covers the keys, or else one that touches them, or 0. An ancestor's lets siblings in.
   */
  private ownNeighbour(requester: RecordRequester, line: number, low: Key, high: Key | undefined): number {
    const { ranges } = this
    const { trees } = ranges
    const last = requester.history.lastScanOf(requester, line)
    const continues = last !== 0 && trees.compareLow(last, high) <= 0 && trees.compareHigh(last, low) >= 0
    if (continues) return last
    let touching = 0
    let left = NEIGHBOURS_SEARCHED
    let meetsOthers = false
    const covering = trees.find(line + DatabaseLine.Scans, low, high, Meets.Touching, (range) => {
      if (--left < 0) return true
      const locker = ranges.lockerOf(range)
      if (locker === requester.slot) touching ||= range
      else meetsOthers ||= this.table.lockers.ticketOf(locker) === 0
      return locker === requester.slot && trees.covers(range, low, high)
    })
    if (meetsOthers) this.table.meetings++
    return left >= 0 && covering !== 0 ? covering : touching
  }

  /** A writer that waits for a key which the locker has scanned already must not hold that locker up. */
  private intentInTheWay(locker: number, line: number, low: Key, high: Key | undefined): number {
    const { ranges } = this
    if (this.words[line + DatabaseLine.Intents] === 0) return 0
    return ranges.trees.find(
      line + DatabaseLine.Intents,
      low,
      high,
      Meets.Overlapping,
      (intent) =>
        ranges.blocks(intent, locker) && !this.hasOwnAt(locker, line + DatabaseLine.Scans, ranges.trees.low(intent)),
    )
  }

  private hasOwnAt(locker: number, tree: number, key: Key): boolean {
    return this.ranges.trees.findAt(tree, key, (range) => this.ranges.isOurs(range, locker)) !== 0
  }

  /** Committed scans may be many, and one that passes any of them passes all. So they move aside, to be met as one. */
  private scannerOf(locker: number, line: number, key: Key): number {
    const { ranges } = this
    const { lockers, region } = this.table
    const latestTicket = (line + DatabaseLine.ScanTicket) >> 1
    const isAnothers = (range: number): boolean => !ranges.isOurs(range, locker)
    for (let range; (range = ranges.trees.findAt(line + DatabaseLine.Scans, key, isAnothers)) !== 0;) {
      const ticket = lockers.ticketOf(ranges.lockerOf(range))
      if (ticket === 0) return range
      ranges.moveTo(line, range, DatabaseLine.CommittedScans)
      region.doubles[latestTicket] = Math.max(region.doubles[latestTicket], ticket)
    }
    const committed = ranges.trees.findAt(line + DatabaseLine.CommittedScans, key, any)
    if (committed === 0 || !lockers.passTicket(locker, region.doubles[latestTicket])) return committed
    this.table.counters[Counter.LocksPassed]++
    return 0
  }
}
