import { Bytes, commonPrefixLength, commonSuffixLength, copyBytes } from '../../common/bytes.js'
import { ClowderError, codeOf } from '../../common/errors.js'
import { quote } from '../../common/printable.js'
import { PageField } from '../../regions/buffer/page-header.js'
import { describeKey } from '../../common/codecs/index.js'
import type { Locks } from '../../regions/lock/locks.js'
import { RecordType, UndoneField } from '../../regions/log/record-layout.js'
import type { LogRecord } from '../../regions/log/record.js'
import { applyChange, ChangeField, changeField, ChangeFlag, fileOfRecord, revertValue } from '../btree/change-record.js'
import type { Forest } from '../btree/forest.js'
import { sweepTombstones } from '../btree/merge.js'
import { bytesNeeded, freeBytes } from '../btree/node-edit.js'
import {
  LeafField,
  OverflowField,
  payloadOf,
  stampLsn,
  stampWriter,
  Tag,
  tagOf,
  valueLength,
} from '../btree/node-layout.js'
import { search } from '../btree/node-search.js'
import { malformedRecord } from '../btree/record-check.js'
import { splitToward } from '../btree/split.js'
import type { Tree } from '../btree/tree.js'
import type { Transactions } from '../../regions/txn/transactions.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { LeafHints } from './leaf-hints.js'
import type { TombstoneRuns } from './tombstone-runs.js'

export const enum Rule {
  Always = 0,
  IfAbsent = 1,
  IfPresent = 2,
  /**
   * Added for trees whose keys others lock and scan: it brings the checks for scanned ranges and snapshot conflicts.
   */
  Isolated = 4,
}

/** Changes records, and undoes changes. The caller holds the key's write lock. */
export class TreeWriter {
  /** Where the value that the last change replaced is, if it was a large one. */
  readonly oldOverflow = new Bytes(OverflowField.Size)
  /** Where in its leaf the last change added a cell; negative if the key had one. */
  addedIndex = -1
  private readonly forest: Forest
  private readonly locks: Locks
  private readonly runs: TombstoneRuns
  private readonly hints: LeafHints
  private readonly transactions: Transactions
  private readonly undoKey = new Bytes()
  private readonly undoValue = new Bytes()

  constructor(forest: Forest, locks: Locks, runs: TombstoneRuns, hints: LeafHints, transactions: Transactions) {
    this.hints = hints
    this.forest = forest
    this.locks = locks
    this.runs = runs
    this.transactions = transactions
  }

  /**
   * A step: gives the key a value of this tag, or deletes it, if the rule allows. Returns the tag that it had, which
   * is `Tombstone` if it had no value.
   */
  change(tree: Tree, txn: Txn, key: Bytes, value: DataView, valueStart: number, tag: number, rule: Rule): number {
    const { path, pool, log } = this.forest
    const { scans } = this.locks
    log.recoveryLimit.admit()
    const { feedsChanges } = tree
    for (let hinted = this.hints.follow(tree, key); ; hinted = -1) {
      if (hinted < 0 && !tree.descend(key, false)) {
        if (rule & Rule.IfPresent) return Tag.Tombstone
        tree.plantRoot()
        continue
      }
      const { view, offset, frame } = path
      const found = hinted < 0 ? search(view, offset, key) : hinted
      const payload = found < 0 ? 0 : payloadOf(view, offset, found)
      const oldTag = found < 0 ? Tag.Tombstone : tagOf(view, payload)
      if (found >= 0 && rule & Rule.Isolated && !this.passesSnapshot(tree, txn, key, payload)) continue
      if (rule & (oldTag === Tag.Tombstone ? Rule.IfPresent : Rule.IfAbsent)) {
        if (path.isLeafUnchanged()) return oldTag
        continue
      }
      const writer = this.transactions.writerOf(txn)
      this.transactions.table.writers.noteFiles(writer, tree.fileBit)
      // A split needs the pages above the leaf.
      if (hinted >= 0 && valueLength(tag) - valueLength(oldTag) > freeBytes(view, offset)) continue
      if (!this.latchWithRoom(tree, key, found, oldTag, tag)) continue
      if (oldTag === Tag.Tombstone) this.runs.cut(tree, key)
      if (rule & Rule.Isolated && scans.exist(tree.fileId) && scans.isScanned(txn, tree.fileId, key)) {
        pool.unlatchUnchanged(frame)
        scans.awaitScanners(txn, tree.fileId, key)
        continue
      }
      if (oldTag === Tag.Overflow) {
        this.oldOverflow.length = 0
        this.oldOverflow.append(view, payload + LeafField.Value, OverflowField.Size)
      }
      const parts = this.draft(RecordType.Change, writer, tree, key, found, oldTag, tag)
      const { words } = log.draft
      if (feedsChanges) log.draft.addFlags(ChangeFlag.WholeValues)
      words[ChangeField.Stamp >> 2] = found < 0 ? 0 : view.getInt32(payload, true)
      words[(ChangeField.Stamp >> 2) + 1] = found < 0 ? 0 : view.getInt32(payload + 4, true)
      this.endDraft(parts, payload + LeafField.Value, valueLength(oldTag), value, valueStart, tag)
      pool.markDirty(frame)
      const lsn = this.transactions.append(txn)
      this.applyDraft()
      this.addedIndex = ~found
      txn.changes?.add(lsn, log.draft.previous)
      txn.changeCount++
      if (!txn.isExpiring) txn.root.revision++
      if (tag === Tag.Tombstone) txn.root.madeTombstones = true
      return oldTag
    }
  }

  /**
   * A step: puts back the version before a change, stamp and all. The record has the change's stamp only while the
   * change is in effect, so undoing it twice does no harm, and recovery need not know how far an abort had come.
   */
  undo(change: LogRecord): void {
    if (this.forest.pool.files.wasRemoved(fileOfRecord(change))) return
    try {
      this.restore(change)
    } catch (error) {
      // An aborted child's changes stay in the chain of its transaction tree, but its locks are gone, so their database
      // may have been removed.
      const isUnreadable = codeOf(error) === 'DB_CORRUPT' || codeOf(error) === 'EINVAL'
      if (!isUnreadable || !this.forest.pool.isDeleted(fileOfRecord(change))) throw error
    }
  }

  private restore(change: LogRecord): void {
    const { path, pool, log } = this.forest
    const key = this.undoKey
    const value = this.undoValue
    const tree = this.forest.treeOf(change, key)
    const tag = changeField(change, ChangeField.OldTag)
    log.recoveryLimit.admit()
    while (tree.descend(key, false)) {
      const found = search(path.view, path.offset, key)
      const payload = found < 0 ? 0 : payloadOf(path.view, path.offset, found)
      if (found < 0 || stampLsn(path.view, payload) !== change.lsn) {
        if (path.isLeafUnchanged()) return
        continue
      }
      if (!this.latchWithRoom(tree, key, found, tagOf(path.view, payload), tag)) continue
      if (tagOf(path.view, payload) === Tag.Tombstone) this.runs.cut(tree, key)
      value.length = 0
      value.append(path.view, payload + LeafField.Value, valueLength(tagOf(path.view, payload)))
      if (!revertValue(change, value, 0)) {
        pool.unlatchUnchanged(path.frame)
        throw malformedRecord(log, change.lsn)
      }
      const parts = this.draft(RecordType.Restore, 0, tree, key, found, Tag.Tombstone, tag)
      copyBytes(change.view, change.at + ChangeField.Stamp, log.draft.view, ChangeField.Stamp, LeafField.StampBytes)
      this.endDraft(parts, 0, 0, value.view, 0, tag)
      pool.markDirty(path.frame)
      log.append()
      this.applyDraft()
      if (change.flags & ChangeFlag.WholeValues) this.logUndone(change)
      return
    }
  }

  /** An aborted child's changes stay in the chain of a transaction tree that may yet commit. */
  private logUndone({ lsn, writer }: LogRecord): void {
    const { log } = this.forest
    log.draft.begin(RecordType.Undone, writer).end(UndoneField.Size).view.setFloat64(UndoneField.Change, lsn, true)
    log.append(this.transactions.table.writers.chainWord(writer))
  }

  snapshotConflict(txn: Txn, fileId: number, recordKey: Bytes): ClowderError {
    const key = recordKey.clone()
    key.length = this.locks.describer.naming.nameLength(fileId, key.content())
    txn.root.conflict = { fileId, key }
    const { database, key: decoded } = this.locks.describer.decode(fileId, Buffer.from(key.content()))
    return new ClowderError(
      'DB_SNAPSHOT_CONFLICT',
      `${describeKey(decoded)} in ${quote(database!)} has changed since this transaction's snapshot. Run it again.`,
    )
  }

  /** False if the leaf must be read again. */
  private passesSnapshot(tree: Tree, txn: Txn, key: Bytes, payload: number): boolean {
    const { view } = tree.path
    const { visibility } = txn
    if (!visibility.snapshot || !visibility.hides(stampLsn(view, payload), stampWriter(view, payload))) return true
    if (tree.path.isLeafUnchanged()) throw this.snapshotConflict(txn, tree.fileId, key)
    return false
  }

  /**
   * Latches the leaf of the last descent, if it is unchanged and has room. If it lacks room, this splits a page for the
   * next try.
   */
  private latchWithRoom(tree: Tree, key: Bytes, found: number, oldTag: number, tag: number): boolean {
    const { path, pool } = this.forest
    const { view, offset } = path
    const needed =
      found < 0
        ? bytesNeeded(view, offset, key.length, LeafField.Value + valueLength(tag))
        : valueLength(tag) - valueLength(oldTag)
    if (needed <= 0 || needed <= freeBytes(view, offset)) return pool.tryLatch(path.frame, path.version)
    if (sweepTombstones(tree, this.transactions.table.versions.oldestVisible) === 0) splitToward(tree, key)
    return false
  }

  /** Starts the log's draft for the leaf of the last descent, and returns where its values go. */
  private draft(
    type: RecordType,
    writer: number,
    tree: Tree,
    key: Bytes,
    found: number,
    oldTag: number,
    tag: number,
  ): number {
    const { path, log } = this.forest
    const { view, words } = log.draft.begin(type, writer, found < 0 ? tree.id : tree.id | ChangeFlag.Replaces)
    words[ChangeField.File >> 2] = tree.fileId
    words[ChangeField.Page >> 2] = path.pages[path.depth]
    words[ChangeField.Index >> 2] = (found < 0 ? ~found : found) | (key.length << 16)
    words[ChangeField.OldTag >> 2] = oldTag | (tag << 16)
    copyBytes(key.view, 0, view, ChangeField.Key, key.length)
    return ChangeField.Key + key.length
  }

  /** Ends the draft with the parts in which the old value, which is in the leaf, and the new one differ. */
  private endDraft(parts: number, old: number, oldLength: number, value: DataView, start: number, tag: number): void {
    const { view } = this.forest.path
    const { draft } = this.forest.log
    const length = valueLength(tag)
    // A large value's id is logged whole, since `takeBlobId` counts on the length of that record.
    const shorter = tag === Tag.Overflow || draft.flags & ChangeFlag.WholeValues ? 0 : Math.min(oldLength, length)
    const head = commonPrefixLength(view, old, value, start, shorter)
    const tail = commonSuffixLength(view, old + oldLength, value, start + length, shorter - head)
    const newPart = parts + oldLength - head - tail
    draft.words[ChangeField.SharedHead >> 2] = head | (tail << 16)
    copyBytes(view, old + head, draft.view, parts, newPart - parts)
    copyBytes(value, start + head, draft.view, newPart, length - head - tail)
    draft.end(newPart + length - head - tail)
  }

  private applyDraft(): void {
    const { path, pool, log } = this.forest
    applyChange(log.draft, path.view, path.offset)
    path.view.setFloat64(path.offset + PageField.Lsn, log.draft.lsn, true)
    pool.unlatch(path.frame)
  }
}
