import { Bytes } from '../../common/bytes.js'
import { Direction, LogReader } from '../../regions/log/log-reader.js'
import type { Log } from '../../regions/log/log.js'
import { RecordType } from '../../regions/log/record-layout.js'
import { nowMs } from '../../runtime/clock.js'
import { EventLoop } from '../../runtime/memory/pacing.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { pause, type Wait } from '../../runtime/memory/wait.js'
import { ChangeField, changeField, revertValue } from '../btree/change-record.js'
import { LeafField, payloadOf, stampLsn, stampWriter, Tag, tagOf, valueLength } from '../btree/node-layout.js'
import { search } from '../btree/node-search.js'
import { isWellFormed, malformedRecord } from '../btree/record-check.js'
import type { Tree } from '../btree/tree.js'
import type { Snapshots } from '../../regions/txn/snapshots.js'
import type { Transactions } from '../../regions/txn/transactions.js'
import type { TxnTable } from '../../regions/txn/txn-table.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import { ChainMarks, type Mark } from './chain-marks.js'
import { LeafHints } from './leaf-hints.js'

/** A shorter walk costs less than finding its mark. */
const HOPS_PER_MARK = 64

/**
 * What `olderVersion` returns if the log no longer has the old version, because the newer one has been committed
 * meanwhile.
 */
export const READ_AGAIN = -1

/** Reads single records, in the version that a reader should see. It takes no lock and writes nothing shared. */
export class TreeReader {
  /** Whether the last `read` had to go past the version in the page. */
  wentBack = false
  readonly hints = new LeafHints()
  private readonly log: Log
  private readonly snapshots: Snapshots
  private readonly transactions: Transactions
  private readonly table: TxnTable
  private readonly thread: Thread
  private readonly versions: LogReader
  private readonly marks: ChainMarks

  constructor(log: Log, transactions: Transactions, thread: Thread) {
    const { snapshots, table } = transactions
    this.transactions = transactions
    this.table = table
    this.thread = thread
    this.marks = new ChainMarks(table)
    this.log = log
    this.snapshots = snapshots
    this.versions = new LogReader(log, Direction.Scattered)
    thread.onNewEpoch.push(
      () => this.versions.forget(),
      () => this.marks.forgetAll(),
      () => this.hints.forget(),
    )
  }

  /**
   * A step: appends what the cell holds to `out` and returns its tag, which is `Tombstone` if there is no value.
   * `skipsValue` leaves it uncopied, unless an older version must be made from it.
   */
  read(tree: Tree, visibility: Visibility, key: Bytes, out: Bytes, skipsValue = false): number {
    const { path } = tree
    const start = out.length
    let tag: number = Tag.Tombstone
    this.wentBack = false
    while (tree.descend(key, false)) {
      const { view, offset } = path
      const found = search(view, offset, key)
      let hiddenLsn = -1
      tag = Tag.Tombstone
      if (found >= 0) {
        const payload = payloadOf(view, offset, found)
        const lsn = stampLsn(view, payload)
        if (visibility.hides(lsn, stampWriter(view, payload))) hiddenLsn = lsn
        tag = tagOf(view, payload)
        if (hiddenLsn >= 0 || !skipsValue) out.append(view, payload + LeafField.Value, valueLength(tag))
        // That is how a reader with a lock sees, which often goes on to write.
        if (visibility === this.transactions.everything && tag !== Tag.Tombstone) this.hints.note(tree, key, found)
      }
      if (path.isLeafUnchanged()) {
        if (hiddenLsn < 0) break
        this.wentBack = (tag = this.olderVersion(tree, key, hiddenLsn, visibility, out, start)) !== READ_AGAIN
        if (this.wentBack) break
      }
      // The next descent may have to wait, and the step then runs again on the same `out`.
      out.length = start
    }
    if (visibility.snapshot) this.snapshots.check(visibility.snapshot)
    return tag
  }

  /**
   * Takes the value of a hidden change, which `out` holds from `start` on, back through the log, a change at a time.
   * On a long way it marks its place, and lets an async caller's event loop turn.
   */
  olderVersion(tree: Tree, key: Bytes, hiddenLsn: number, visibility: Visibility, out: Bytes, start: number): number {
    if (!visibility.snapshot && this.transactions.writePutOff()) return READ_AGAIN
    let { childAborts } = this.table
    // An abort that is counted already may have undone the change since the caller saw it.
    if (!tree.path.isLeafUnchanged()) childAborts--
    let mark: Mark | undefined
    let pauseAtMs = Infinity
    for (let lsn = hiddenLsn, hops = 1; ; hops++) {
      let record
      try {
        record = this.versions.read(lsn)
      } catch (error) {
        if (visibility.snapshot) this.snapshots.check(visibility.snapshot)
        else if (lsn < this.log.start) return READ_AGAIN
        throw error
      }
      const stamp = record.at + ChangeField.Stamp
      const writer = stampWriter(record.view, stamp)
      lsn = stampLsn(record.view, stamp)
      const isSound = record.type === RecordType.Change && lsn < record.lsn && isWellFormed(record)
      if (!isSound || !revertValue(record, out, start)) throw malformedRecord(this.log, record.lsn)
      if (!visibility.hidesEarlier(lsn, writer)) return changeField(record, ChangeField.OldTag)
      if (hops % HOPS_PER_MARK !== 0) continue
      if (!mark) {
        const name = this.marks.nameOf(tree, key)
        const earlier = this.marks.find(visibility, name)
        const holds = earlier !== undefined && this.marks.holds(visibility, earlier)
        // A walk that has lost its place once might never end if it paused again.
        if (!this.thread.parks && (holds || earlier?.reader !== visibility)) pauseAtMs = nowMs() + EventLoop.SliceMs
        mark = holds
          ? { ...earlier, reader: visibility, value: earlier.value.clone() }
          : { name, reader: visibility, lsn: Infinity, writer, value: new Bytes(), childAborts }
        this.marks.keep(mark)
      }
      if (mark.lsn < lsn) {
        lsn = mark.lsn
        out.length = start
        out.append(mark.value.view, 0, mark.value.length)
        continue
      }
      mark.value.length = 0
      mark.value.append(out.view, start, out.length - start)
      Object.assign(mark, { lsn, writer })
      if (nowMs() < pauseAtMs) continue
      out.length = start
      throw this.pauseAt(mark)
    }
  }

  private pauseAt(mark: Mark): Wait {
    const wait = pause()
    // Other walks may have crowded it out meanwhile.
    wait.onReady = () => this.marks.keep(mark)
    return wait
  }
}
