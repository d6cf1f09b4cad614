import { compareBytes } from '../../common/bytes.js'
import { groupBy } from '../../common/lists.js'
import { coalesce, type Cluster, type Piece } from './coalesce.js'
import type { LockNaming } from './lock-describer.js'
import { DatabaseLine, Entry, Interval, isWholeRange, Locker, Mode, RangeKind, Status } from './lock-layout.js'
import type { LockTable } from './lock-table.js'
import { ESCALATION_STEP, FEWEST_SCANS_MERGED, type RecordRequester } from './locking-history.js'
import type { Ranges } from './ranges.js'
import { zoneKindOf, type ZoneLocks } from './zone-locks.js'

/** How many ranges take the place of a transaction's locks of one kind in one database. */
const MAX_CLUSTERS = 128
/** Fewer key locks of one mode in one database are left as they are. */
const FEWEST_KEYS_MERGED = ESCALATION_STEP / 16
/**
 * A transaction that keeps this many key locks, because others are among them or they are hashed, takes the database
 * whole.
 */
const MAX_KEY_LOCKS = 131072

/** Keeps a large transaction's share of the lock table small, by replacing its locks with the zones that they cover. */
export class Escalation {
  private readonly table: LockTable
  private readonly ranges: Ranges
  private readonly zones: ZoneLocks
  private readonly naming: LockNaming
  private readonly words: Int32Array

  constructor(table: LockTable, ranges: Ranges, zones: ZoneLocks, naming: LockNaming) {
    this.table = table
    this.ranges = ranges
    this.zones = zones
    this.naming = naming
    this.words = table.region.words
  }

  /** A step. The lock `current` stays, since its caller may yet release it. */
  mergeKeys(requester: RecordRequester, current: number): void {
    const { table, words } = this
    const fileId = words[current + Entry.Space]
    let kept = 0
    let keptHere = 0
    for (let slot = requester.slot; slot !== 0; slot = table.lockers.parentOf(slot)) {
      const held = this.heldBy(slot).filter((entry) => entry !== current)
      for (const [file, entries] of groupBy(held, (entry) => Math.abs(words[entry + Entry.Space]))) {
        const left = this.mergeKeysIn(slot, file, entries)
        kept += left
        if (file === fileId) keptHere += left
      }
    }
    if (keptHere >= ESCALATION_STEP / 4 && (kept + 1 >= MAX_KEY_LOCKS || this.isHalfFull())) {
      this.zones.lockWhole(requester, fileId, words[current + Entry.Mode])
    }
    requester.history.locks = kept
    requester.history.mergeKeysAt = Math.min(
      kept + Math.max(ESCALATION_STEP, kept >> 1),
      Math.max(MAX_KEY_LOCKS, kept + ESCALATION_STEP),
    )
  }

  /** A wider scan lock only holds more writers back, so it needs nobody's leave. */
  mergeScans({ slot: locker, history }: RecordRequester): void {
    const { ranges, table, words } = this
    const { maxLocks, maxLockObjects } = table.settings
    const mostKept = Math.min(ESCALATION_STEP, maxLocks / 4, maxLockObjects / 4)
    if (history.scans < mostKept && !this.isHalfFull()) {
      history.mergeScansAt = history.scans + FEWEST_SCANS_MERGED
      return
    }
    history.forgetScans()
    for (let slot = locker; slot !== 0; slot = table.lockers.parentOf(slot)) {
      const scans = this.heldBy(slot).filter((entry) => this.isRange(entry, RangeKind.Scanned))
      for (const [fileId, entries] of groupBy(scans, (entry) => -words[entry + Entry.Space])) {
        const clusters = entries.length > MAX_CLUSTERS ? this.clustersOf(entries) : []
        ranges.guarded(fileId, () => this.add(slot, fileId, RangeKind.Scanned, clusters))
        this.release(clusters)
        history.scans += Math.min(entries.length, MAX_CLUSTERS)
      }
    }
    history.mergeScansAt = history.scans + FEWEST_SCANS_MERGED
  }

  /** Returns how many key locks are left. */
  private mergeKeysIn(locker: number, fileId: number, entries: number[]): number {
    const { ranges, words } = this
    let left = 0
    for (const mode of [Mode.Write, Mode.Read]) {
      const isKey = (entry: number): boolean => words[entry + Entry.Space] > 0 && words[entry + Entry.Mode] === mode
      const keys = entries.filter(isKey)
      left += keys.length
      if (keys.length < FEWEST_KEYS_MERGED || !this.naming.isOrdered(fileId)) continue
      const zones = entries.filter((entry) => this.isRange(entry, zoneKindOf(mode)))
      const clusters = this.clustersOf([
        ...keys,
        ...zones.filter((entry) => !isWholeRange(words, ranges.ofEntry(entry))),
      ])
      const taken = ranges.guarded(fileId, (line) => {
        // From here on, whoever gets a key lock waits for this mutex to look for zones.
        Atomics.add(words, line + DatabaseLine.ZoneCount, 1)
        try {
          return this.add(locker, fileId, zoneKindOf(mode), this.withoutConflicts(locker, fileId, mode, clusters))
        } finally {
          Atomics.sub(words, line + DatabaseLine.ZoneCount, 1)
        }
      })
      const released = new Set(taken.flatMap((cluster) => cluster.entries))
      left -= keys.filter((entry) => released.has(entry)).length
      entries = entries.filter((entry) => !released.has(entry))
      this.release(taken)
    }
    return left
  }

  private withoutConflicts(locker: number, fileId: number, mode: Mode, clusters: Cluster[]): Cluster[] {
    const { zones, words } = this
    const { view } = this.table.region
    const free = new Set(clusters.filter(({ low, high }) => zones.inTheWayOf(locker, fileId, low, high, mode) === 0))
    zones.findKeyInTheWay(locker, fileId, mode, (entry) => {
      const isBefore = ({ view: bound, length }: Cluster['low']): boolean =>
        compareBytes(view, words[entry + Entry.Name] * 4, words[entry + Entry.NameBytes], bound, 0, length) < 0
      const cluster = clusters.find(({ high }) => !high || isBefore(high))
      if (cluster && !isBefore(cluster.low)) free.delete(cluster)
      return free.size === 0
    })
    return [...free]
  }

  /** The limits do not apply, since each range is about to free more than it takes. */
  private add(locker: number, fileId: number, kind: RangeKind, clusters: Cluster[]): Cluster[] {
    this.table.ignoresLimits = true
    try {
      for (const { low, high } of clusters) this.ranges.add(locker, fileId, kind, low, high)
    } finally {
      this.table.ignoresLimits = false
    }
    return clusters
  }

  private release(clusters: Cluster[]): void {
    for (const { entries } of clusters) for (const entry of entries) this.ranges.releaseEntry(entry)
  }

  private clustersOf(entries: number[]): Cluster[] {
    const pieces = entries.map((entry) => this.pieceOf(entry))
    return coalesce(this.table.region.view, pieces, MAX_CLUSTERS).filter((cluster) => cluster.entries.length > 1)
  }

  private pieceOf(entry: number): Piece {
    const words = this.words
    const range = this.ranges.ofEntry(entry)
    if (range === 0) {
      const name = words[entry + Entry.Name] * 4
      const length = words[entry + Entry.NameBytes]
      return { entry, low: name, lowBytes: length, high: name, highBytes: length, isKey: true }
    }
    const low = words[range + Interval.Low]
    const high = words[range + Interval.High]
    const highBytes = high === 0 ? -1 : words[high]
    return { entry, low: (low + 1) * 4, lowBytes: words[low], high: (high + 1) * 4, highBytes, isKey: false }
  }

  /** The oldest first, since keys often come in order and then sort at once. */
  private heldBy(locker: number): number[] {
    const entries = this.table.lockers.entries(locker, Locker.RecordLocks)
    return entries.filter((entry) => this.words[entry + Entry.Status] === Status.Held).reverse()
  }

  private isRange(entry: number, kind: RangeKind): boolean {
    const range = this.ranges.ofEntry(entry)
    return range !== 0 && this.ranges.kindOf(range) === kind
  }

  private isHalfFull(): boolean {
    const { locks, settings } = this.table
    return 2 * locks.read(false).count >= Math.min(settings.maxLocks, settings.maxLockObjects)
  }
}
