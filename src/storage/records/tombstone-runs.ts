import { Bytes } from '../../common/bytes.js'
import type { Deleters, Gaps } from '../../regions/lock/gaps.js'
import type { Locks } from '../../regions/lock/locks.js'
import type { ScanLocks } from '../../regions/lock/scan-locks.js'
import type { Group } from '../../regions/txn/group.js'
import type { TxnTable } from '../../regions/txn/txn-table.js'
import type { Txn } from '../../regions/txn/txn.js'
import { TreeId } from '../btree/meta-layout.js'
import { payloadOf, stampLsn, stampWriter } from '../btree/node-layout.js'
import { readKey } from '../btree/node-search.js'
import type { Tree } from '../btree/tree.js'
import type { Reading, Span } from './span.js'

/** A shorter run is walked faster than it is looked up. */
const LONG_RUN = 32

/** A file has one tree of its users' records, and gaps are kept for that one. */
const holdsRecords = ({ id }: Tree): boolean => id === TreeId.Records || id === TreeId.Buckets || id === TreeId.Queue

/** The writer whose tombstones the transaction may pass without a look, or 0. A sibling's would need their locks. */
const ownWriterOf = (txn: Txn | undefined): number => (!txn || txn.hasSiblings ? 0 : txn.root.writer)

/**
 * Lets scans jump over the runs of tombstones that an earlier scan has walked. Taking the first record and deleting it
 * would otherwise be quadratic for as long as the purge cannot remove them.
 *
 * A scanner publishes a run as a gap and then checks that its leaf is unchanged; a writer cuts gaps while it holds the
 * leaf's latch, and looks for scan locks only after that.
 */
export class TombstoneRuns {
  private readonly gaps: Gaps
  private readonly scans: ScanLocks
  private readonly table: TxnTable
  private readonly group: Group

  constructor({ gaps, scans }: Locks, table: TxnTable, group: Group) {
    this.gaps = gaps
    this.scans = scans
    this.table = table
    this.group = group
  }

  /** A step: moves the span past the gaps that it starts in. A scan that locks ranges locks those too. */
  skip(tree: Tree, reading: Reading, span: Span, locksRanges: boolean): void {
    if (this.gaps.exist(tree.fileId) && holdsRecords(tree))
      while (!span.isDone && this.skipOne(tree, reading, span, locksRanges));
  }

  /**
   * For a scan that has just walked `count` tombstones from the cell `first` on, before any record. `fence` is where
   * the next leaf starts, if the run went that far.
   */
  note(tree: Tree, reading: Reading, span: Span, first: number, count: number, fence: Bytes | undefined): void {
    span.tombstones = fence ? span.tombstones + count : 0
    // Redo does not cut gaps, so a client keeps none.
    if (Math.max(count, span.tombstones) < LONG_RUN || !holdsRecords(tree) || !this.group.mayWrite) return
    const { path } = tree
    const { view, offset } = path
    const { writers } = this.table
    const { snapshot } = reading.visibility
    const step = span.reverse ? -1 : 1
    const deleters: Deleters = { writer: 0, first: 0, finished: 0 }
    let latest = 0
    let length = 0
    for (const own = ownWriterOf(reading.txn); length < count; length++) {
      const payload = payloadOf(view, offset, first + step * length)
      const [lsn, writer] = [stampLsn(view, payload), stampWriter(view, payload)]
      if (!writers.isUnfinished(lsn, writer)) latest = Math.max(latest, lsn)
      else if (writer === own) deleters.writer = own
      else break
    }
    if (deleters.writer !== 0) deleters.first = writers.firstOf(deleters.writer)
    deleters.finished = snapshot && latest < snapshot.oldestVisible ? snapshot.finishedWriters : writers.finishedCount
    let end = length === count ? fence : undefined
    if (!end && length === 0) return
    if (!end) {
      end = readKey(view, offset, first + step * (length - 1), new Bytes())
      if (!span.reverse) end.appendByte(0)
    }
    if (!path.isLeafUnchanged()) return
    const [low, high] = span.reverse ? [end, span.high] : [span.low, end]
    this.gaps.add(tree.fileId, low, high, deleters, this.group.appliedEnd, () => path.isLeafUnchanged())
  }

  /** For a writer that holds the leaf's latch, and is about to give a value to a key that has none. */
  cut(tree: Tree, key: Bytes): void {
    if (this.gaps.exist(tree.fileId) && holdsRecords(tree))
      this.gaps.cut(tree.fileId, key, this.table.versions.oldestVisible)
  }

  private skipOne({ fileId }: Tree, reading: Reading, span: Span, locksRanges: boolean): boolean {
    const { reverse } = span
    const find = (): { low: Bytes; high: Bytes | undefined } | undefined => {
      const gap = this.gaps.at(fileId, reverse ? span.high : span.low, reverse, (deleters) =>
        this.admits(reading, deleters),
      )
      if (!gap) return undefined
      if (reverse) return { low: gap.low.compare(span.low) > 0 ? gap.low : span.low, high: span.high }
      return { low: span.low, high: !gap.high || (span.high && span.high.compare(gap.high) < 0) ? span.high : gap.high }
    }
    const run = find()
    if (!run) return false
    if (locksRanges) {
      this.scans.cover(reading.txn!, fileId, run.low, run.high)
      const again = find()
      const isWhole =
        again && again.low.compare(run.low) <= 0 && (!again.high || (run.high && again.high.compare(run.high) >= 0))
      if (!isWhole) return true
    }
    const end = reverse ? run.low : run.high
    if (!end || end === (reverse ? span.low : span.high)) span.isDone = true
    else span.moveTo(end)
    span.tombstones = LONG_RUN
    return true
  }

  /** An abort has cut out every key that it brought back, so a gap outlives its writer however that has ended. */
  private admits({ txn, visibility: { snapshot } }: Reading, deleters: Deleters): boolean {
    const { writers } = this.table
    if (deleters.writer !== 0 && writers.firstOf(deleters.writer) !== deleters.first) {
      deleters.writer = deleters.first = 0
      deleters.finished = writers.finishedCount
    }
    if (deleters.writer !== 0 && deleters.writer !== ownWriterOf(txn)) return false
    return !snapshot || snapshot.finishedWriters >= deleters.finished
  }
}
