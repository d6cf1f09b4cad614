import type { Bytes } from '../../common/bytes.js'
import { Direction, LogReader } from '../../regions/log/log-reader.js'
import type { Log } from '../../regions/log/log.js'
import { RecordType } from '../../regions/log/record-layout.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { ChangeField, changeField, revertValue } from '../btree/change-record.js'
import { LeafField, payloadOf, stampLsn, stampWriter, Tag, tagOf, valueLength } from '../btree/node-layout.js'
import { search } from '../btree/node-search.js'
import { isWellFormed, malformedRecord } from '../btree/record-check.js'
import type { Tree } from '../btree/tree.js'
import type { Snapshots } from '../../regions/txn/snapshots.js'
import type { Visibility } from '../../regions/txn/visibility.js'

/**
 * What `olderVersion` returns if the log no longer has the old version, because the newer one has been committed
 * meanwhile.
 */
export const READ_AGAIN = -1

/** Reads single records, in the version that a reader should see. It takes no lock and writes nothing shared. */
export class TreeReader {
  /** Whether the last `read` had to go past the version in the page. */
  wentBack = false
  private readonly log: Log
  private readonly snapshots: Snapshots
  private readonly versions: LogReader

  constructor(log: Log, snapshots: Snapshots, thread: Thread) {
    this.log = log
    this.snapshots = snapshots
    this.versions = new LogReader(log, Direction.Scattered)
    thread.onNewEpoch.push(() => this.versions.forget())
  }

  /** A step: appends what the cell holds to `out` and returns its tag, which is `Tombstone` if there is no value. */
  read(tree: Tree, visibility: Visibility, key: Bytes, out: Bytes): number {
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
        out.append(view, payload + LeafField.Value, valueLength(tag))
      }
      if (path.isLeafUnchanged()) {
        if (hiddenLsn < 0) break
        this.wentBack = (tag = this.olderVersion(hiddenLsn, visibility, out, start)) !== READ_AGAIN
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
   */
  olderVersion(hiddenLsn: number, visibility: Visibility, out: Bytes, start: number): number {
    for (let lsn = hiddenLsn; ;) {
      let record
      try {
        record = this.versions.read(lsn)
      } catch (error) {
        if (visibility.snapshot) this.snapshots.check(visibility.snapshot)
        else if (lsn < this.log.start) return READ_AGAIN
        throw error
      }
      const stamp = record.at + ChangeField.Stamp
      lsn = stampLsn(record.view, stamp)
      const isSound = record.type === RecordType.Change && lsn < record.lsn && isWellFormed(record)
      if (!isSound || !revertValue(record, out, start)) throw malformedRecord(this.log, record.lsn)
      if (!visibility.hidesEarlier(lsn, stampWriter(record.view, stamp))) return changeField(record, ChangeField.OldTag)
    }
  }
}
