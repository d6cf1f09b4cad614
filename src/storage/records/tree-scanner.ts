import { Bytes } from '../../common/bytes.js'
import { corrupt } from '../../common/errors.js'
import { sizeClassOf } from '../../regions/buffer/file-id.js'
import type { ScanLocks } from '../../regions/lock/scan-locks.js'
import {
  childOf,
  countOf,
  LeafField,
  payloadOf,
  stampLsn,
  stampWriter,
  Tag,
  tagOf,
  valueLength,
} from '../btree/node-layout.js'
import { appendKey, lowerBound, readKey } from '../btree/node-search.js'
import { Fence } from '../btree/path.js'
import type { Tree } from '../btree/tree.js'
import type { Writers } from '../../regions/txn/writers.js'
import type { Batch, Reading, Span } from './span.js'
import type { TombstoneRuns } from './tombstone-runs.js'
import { copyVisibleRun } from './visible-run.js'
import { READ_AGAIN, type TreeReader } from './tree-reader.js'

/** A scan that asks for this many records at a time has the actor read the leaves this far ahead of it. */
const LONG_SCAN_RECORDS = 64
const READ_AHEAD_TRIGGER = 8
const READ_AHEAD_LEAVES = 24
/**
 * A step goes on into further leaves only up to these, so that it stays short and its batch in the processor's cache.
 */
const MAX_STEP_LEAVES = 16
const MAX_STEP_BYTES = 24 * 1024

/** A step: locks a key that a scan has come to. `isHidden` says that the reader's snapshot is older than the record. */
export type KeyLocker = (reading: Reading, key: Bytes, isHidden: boolean) => void

/** Where a try at a leaf has left the span. */
const enum Reach {
  Stale,
  NextKey,
  /** The next key is the first of the next leaf. */
  NextLeaf,
  End,
}

/** Copies runs of records out of leaves. It holds nothing between steps: each one finds its place again by key. */
export class TreeScanner {
  private readonly reader: TreeReader
  private readonly scans: ScanLocks
  private readonly writers: Writers
  private readonly runs: TombstoneRuns
  private readonly next = new Bytes()
  /** Of the last run: where in its leaf it began, and how many tombstones it met before any record. */
  private firstCell = 0
  private leadingTombstones = 0

  constructor(reader: TreeReader, scans: ScanLocks, writers: Writers, runs: TombstoneRuns) {
    this.runs = runs
    this.reader = reader
    this.scans = scans
    this.writers = writers
  }

  /**
   * A step: fills the batch with up to `max` records, perhaps with none, and moves the span past them. Only a
   * snapshot that takes no locks gets records of more than one leaf.
   * `lockKey` is given for trees whose keys are locked; a serializable reader then also locks the range it has passed.
   */
  scan(tree: Tree, reading: Reading, span: Span, batch: Batch, max: number, lockKey: KeyLocker | undefined): void {
    const { txn } = reading
    const next = this.next
    const locksRanges = lockKey !== undefined && txn !== undefined && txn.locksReads
    this.runs.skip(tree, reading, span, locksRanges)
    if (span.isDone) return batch.clear()
    // If a leaf changes faster than it can be copied, each try copies fewer records.
    for (let bite = max; ; bite = (bite + 1) >> 1) {
      batch.clear()
      const hasRoot = tree.descend(span.reverse ? span.high : span.low, span.reverse)
      const reach = hasRoot ? this.copyRun(tree, reading, span, batch, bite, txn && lockKey) : Reach.End
      if (reach === Reach.Stale) continue
      if (locksRanges) {
        const low = span.reverse && reach !== Reach.End ? next : span.low
        this.scans.cover(txn, tree.fileId, low, !span.reverse && reach !== Reach.End ? next : span.high)
        if (hasRoot ? !tree.path.isLeafUnchanged() : tree.root !== 0) continue
      }
      if (hasRoot && this.leadingTombstones + span.tombstones > 0) {
        const fence = batch.count === 0 && reach === Reach.NextLeaf ? next : undefined
        this.runs.note(tree, reading, span, this.firstCell, this.leadingTombstones, fence)
      }
      this.pass(tree, span, reach)
      let last: Reach = reach
      if (reading.visibility.snapshot && !reading.forUpdate && !txn?.locksReads) {
        last = this.copyNextLeaves(tree, reading, span, batch, bite, reach)
      }
      if (last !== Reach.End && max >= LONG_SCAN_RECORDS) this.readAhead(tree, span.reverse ? -1 : 1)
      return
    }
  }

  private pass(tree: Tree, span: Span, reach: Reach): void {
    if (reach === Reach.End) span.isDone = true
    else if (span.isPassedBy(this.next)) span.moveTo(this.next)
    else throw corrupt(`${tree.pool.placeOf(tree.fileId, tree.path.pages[tree.path.depth])} has keys out of order`)
  }

  /** The span has moved, so this must not wait: it stops at whatever needs more than copying. */
  private copyNextLeaves(tree: Tree, reading: Reading, span: Span, batch: Batch, max: number, first: Reach): Reach {
    let reach = first
    for (let leaves = 1; reach === Reach.NextLeaf && leaves < MAX_STEP_LEAVES; leaves++) {
      const { count, bytes } = batch
      if (count === 0 || bytes.length >= MAX_STEP_BYTES || !tree.stepAside(span.reverse ? -1 : 1)) break
      reach = this.copyRun(tree, reading, span, batch, max, undefined)
      if (reach === Reach.Stale) batch.cutTo(count)
      else this.pass(tree, span, reach)
    }
    return reach
  }

  /** A record that needs more than copying ends the run, unless it is the first of the leaf and of the batch. */
  private copyRun(
    tree: Tree,
    reading: Reading,
    span: Span,
    batch: Batch,
    max: number,
    lockKey: KeyLocker | undefined,
  ): Reach {
    const { path } = tree
    const { view, offset } = path
    const { visibility } = reading
    const { bytes, skipsValues } = batch
    const count = countOf(view, offset)
    const low = lowerBound(view, offset, span.low)
    const high = Math.max(low, span.high ? lowerBound(view, offset, span.high) : count)
    const step = span.reverse ? -1 : 1
    const first = span.reverse ? high - 1 : low
    const end = span.reverse ? low - 1 : high
    this.firstCell = first
    this.leadingTombstones = 0
    let index =
      visibility.snapshot && !reading.forUpdate
        ? copyVisibleRun(view, offset, first, end, visibility.snapshot.oldestVisible, batch, max)
        : first
    for (; index !== end && batch.count < max && !batch.isOverflow; index += step) {
      const payload = payloadOf(view, offset, index)
      const lsn = stampLsn(view, payload)
      const writer = stampWriter(view, payload)
      let tag = tagOf(view, payload)
      let isHidden = visibility.hides(lsn, writer)
      const needsLock = lockKey !== undefined && this.needsLock(reading, lsn, writer, tag, isHidden)
      if (isHidden || needsLock || (tag === Tag.Overflow && !skipsValues)) {
        if (index !== first) break
        if (batch.count > 0) return Reach.Stale
        readKey(view, offset, index, this.next)
        if (!path.isLeafUnchanged()) return Reach.Stale
        if (needsLock) {
          lockKey(reading, this.next, isHidden)
          isHidden = false
        }
      }
      if (tag === Tag.Tombstone && !isHidden) {
        if (batch.count === 0) this.leadingTombstones++
        continue
      }
      const valueStart = appendKey(view, offset, index, bytes).length
      batch.endKey()
      // An older version is made from the newer one.
      if (isHidden || !skipsValues) bytes.append(view, payload + LeafField.Value, valueLength(tag))
      if (isHidden && !path.isLeafUnchanged()) return Reach.Stale
      if (isHidden) tag = this.reader.olderVersion(tree, this.next, lsn, visibility, bytes, valueStart)
      if (tag === READ_AGAIN) return Reach.Stale
      if (skipsValues) bytes.length = valueStart
      if (tag === Tag.Tombstone) batch.clear()
      else batch.endRecord()
      batch.isOverflow = tag === Tag.Overflow && !skipsValues
      // Reading back through the log takes long, so the leaf may have changed meanwhile. The key was validated before,
      // so the scan can go on from it.
      if (isHidden) return this.beyondNext(span)
    }
    const isFull = batch.count === max || batch.isOverflow
    let reach
    if (index !== end || isFull) {
      readKey(view, offset, index - step, this.next)
      reach = this.beyondNext(span)
    } else {
      reach = (span.reverse ? low > 0 : high < count) ? Reach.End : this.toFence(tree, span)
    }
    return path.isLeafUnchanged() ? reach : Reach.Stale
  }

  private needsLock({ txn, forUpdate }: Reading, lsn: number, writer: number, tag: number, isHidden: boolean): boolean {
    if (forUpdate && (tag !== Tag.Tombstone || isHidden)) return true
    if (!forUpdate && !txn!.locksReads) return false
    if (!this.writers.isUnfinished(lsn, writer)) return false
    return writer === txn!.root.writer ? txn!.isSiblingsChange(lsn) : !this.writers.pass(txn!.slot, lsn, writer)
  }

  private beyondNext(span: Span): Reach {
    if (!span.reverse) this.next.appendByte(0)
    return Reach.NextKey
  }

  private toFence(tree: Tree, span: Span): Reach {
    const next = this.next
    const fence = tree.fence(tree.path.depth, !span.reverse, next)
    if (fence !== Fence.Found) return fence === Fence.Stale ? Reach.Stale : Reach.End
    const isPastSpan = span.reverse ? next.compare(span.low) <= 0 : span.high && next.compare(span.high) >= 0
    return isPastSpan ? Reach.End : Reach.NextLeaf
  }

  /** Has the actor read the leaves that follow the one of the last descent, or with a `step` of -1 precede it. */
  readAhead({ path, pool, fileId }: Tree, step: number): void {
    if (path.depth === 0) return
    const frame = path.frames[path.depth - 1]
    const view = pool.viewOf(frame)
    const parent = pool.offsetOf(frame)
    const leafAt = (distance: number): number => {
      const child = path.children[path.depth - 1] + step * distance
      return child < 0 || child > countOf(view, parent) ? 0 : childOf(view, parent, child)
    }
    const trigger = leafAt(READ_AHEAD_TRIGGER)
    if (trigger === 0 || pool.frames.lookup(fileId, trigger) !== 0) return
    const farthest = Math.min(READ_AHEAD_LEAVES, pool.frames.freeTarget(sizeClassOf(fileId)))
    for (let distance = 2; distance <= farthest; distance++) {
      const leaf = leafAt(distance)
      if (leaf === 0 || !pool.isUnchanged(frame, path.versions[path.depth - 1])) return
      pool.readAhead(fileId, leaf)
    }
  }
}
