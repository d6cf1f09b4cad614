import type { Bytes } from '../../common/bytes.js'
import { PageField, pageLsn } from '../../regions/buffer/page-header.js'
import type { PagePool } from '../../regions/buffer/page-pool.js'
import type { Log } from '../../regions/log/log.js'
import { isRecordLength, RecordField, RecordType } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Action } from './action.js'
import { applyChange, ChangeField, changeField, ChangeFlag, fileOfRecord, pageOfChange } from './change-record.js'
import { HashTree } from './hash-tree.js'
import { TreeId } from './meta-layout.js'
import { pageFault } from './page-check.js'
import { Path } from './path.js'
import { QueueTree } from './queue-tree.js'
import { changeFits, isWellFormed, malformedRecord } from './record-check.js'
import { formatFile } from './space-map.js'
import { Tree } from './tree.js'

/** All the trees that a thread has met, found by file and id, as log records name them. */
export class Forest {
  readonly pool: PagePool
  readonly log: Log
  readonly path: Path
  private readonly trees = new Map<number, Tree>()

  constructor(pool: PagePool, log: Log, thread: Thread) {
    this.pool = pool
    this.log = log
    this.path = new Path(pool)
    pool.faultOf = pageFault
    thread.onNewEpoch.push(() => this.trees.forEach((tree) => tree.forget()))
  }

  tree(fileId: number, id: TreeId): Tree {
    let tree = this.trees.get(fileId * TreeId.Count + id)
    if (!tree) {
      const Shape = id === TreeId.Buckets ? HashTree : id === TreeId.Queue ? QueueTree : Tree
      tree = new Shape(this.pool, this.log, this.path, fileId, id)
      this.trees.set(fileId * TreeId.Count + id, tree)
    }
    return tree
  }

  /** The tree that a change or restore is in. It puts the record's key in `key`. */
  treeOf(record: LogRecord, key: Bytes): Tree {
    if (!isWellFormed(record)) throw malformedRecord(this.log, record.lsn)
    key.length = 0
    key.append(record.view, record.at + ChangeField.Key, changeField(record, ChangeField.KeyLength))
    return this.tree(fileOfRecord(record), record.flags & ChangeFlag.TreeMask)
  }

  /** A step. The file itself appears when its first page is written back. */
  createFile(fileId: number): void {
    Action.run(this.pool, this.log, fileId, formatFile)
  }

  /** Prefetches the pages of this record and those after it in its buffer. They are unchecked, and only a hint. */
  prefetchFrom({ at, view }: LogRecord, count: number): void {
    for (let length = RecordField.Body; count > 0 && isRecordLength(length); count--, at += length) {
      if (at + ChangeField.Key > view.byteLength) return
      length = view.getInt32(at + RecordField.Length, true)
      if (view.getUint8(at + RecordField.Type) !== RecordType.Change) continue
      this.pool.prefetch(view.getInt32(at + ChangeField.File, true), view.getInt32(at + ChangeField.Page, true))
    }
  }

  /** A step: applies a record to whichever of its pages lack it. Records that touch no page are ignored. */
  redo(record: LogRecord): void {
    const { pool } = this
    if (!isWellFormed(record)) throw malformedRecord(this.log, record.lsn)
    if (record.type === RecordType.Structure) return Action.redo(pool, this.log, record)
    if (record.type !== RecordType.Change && record.type !== RecordType.Restore) return
    const frame = pool.latch(fileOfRecord(record), pageOfChange(record))
    const view = pool.viewOf(frame)
    const page = pool.offsetOf(frame)
    if (pageLsn(view, page) >= record.lsn) return pool.unlatchUnchanged(frame)
    if (!changeFits(record, view, page)) {
      pool.unlatchUnchanged(frame)
      throw malformedRecord(this.log, record.lsn)
    }
    pool.markDirty(frame)
    applyChange(record, view, page)
    view.setFloat64(page + PageField.Lsn, record.lsn, true)
    pool.unlatch(frame)
  }
}
