import type { Bytes } from '../../common/bytes.js'
import { corrupt, type ErrorCode } from '../../common/errors.js'
import { databaseRemoved } from '../../regions/buffer/file-table.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { perform, Procedure, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import type { Action } from '../btree/action.js'
import { META_PAGE } from '../btree/meta-layout.js'
import { maxCellBytes, OverflowField, RECORD_OVERHEAD_BYTES, Tag } from '../btree/node-layout.js'
import type { Tree } from '../btree/tree.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { Visibility } from '../../regions/txn/visibility.js'
import type { Call } from './call.js'
import { readOverflowRef, StreamedValue, writeOverflowRef, type OverflowRef } from './overflow-layout.js'
import { Overflow } from './overflow.js'
import { keysOnly, MAX_BATCH_RECORDS, Span, type Batch, type Reading } from './span.js'
import type { StorageAccess } from './storage-access.js'
import type { KeyLocker } from './tree-scanner.js'
import { Rule } from './tree-writer.js'

export interface KeyspaceOptions {
  /** A record that would take more than this share of a page has its value moved out. At least 3. */
  minRecordsPerPage?: number
  /** How much of a record's key names its lock. All of it by default. */
  lockLength?: (key: Bytes) => number
  /** False for a tree whose writers exclude each other by some other lock. */
  locksKeys?: boolean
}

/** Holds a reference for the one step that stores it. */
const refView = new DataView(new ArrayBuffer(OverflowField.Size))

/**
 * An ordered, transactional map from bytes to bytes of any size: a tree with its locks, versions and large values.
 * Every kind of database is built on it. Methods that are not generators are steps.
 */
export class Keyspace {
  readonly storage: StorageAccess
  readonly tree: Tree
  readonly fileId: number
  readonly overflow: Overflow
  private readonly maxInlineBytes: number
  private readonly lockLength: ((key: Bytes) => number) | undefined
  private readonly isolated: Rule
  private readonly lockScanned: KeyLocker | undefined

  constructor(
    storage: StorageAccess,
    tree: Tree,
    { minRecordsPerPage = 3, lockLength, locksKeys = true }: KeyspaceOptions = {},
  ) {
    this.storage = storage
    this.tree = tree
    this.fileId = tree.fileId
    this.overflow = new Overflow(storage, tree.fileId)
    this.maxInlineBytes = (maxCellBytes(tree.pageBytes) * 3) / Math.max(3, minRecordsPerPage) - RECORD_OVERHEAD_BYTES
    this.lockLength = lockLength
    this.isolated = locksKeys ? Rule.Isolated : Rule.Always
    this.lockScanned = locksKeys ? (...args) => this.lockForScan(...args) : undefined
  }

  /** Each step checks again, since the transaction that it waited for may have removed the database. */
  checkLive(code: ErrorCode = 'EINVAL'): void {
    if (!this.storage.pool.files.isLive(this.fileId)) throw databaseRemoved(code)
  }

  lock(txn: Txn, key: Bytes, mode: Mode): void {
    if (this.isolated !== Rule.Always) {
      this.storage.locks.records.lock(txn, this.fileId, key, this.lockLength?.(key) ?? key.length, mode)
    }
    // The check comes after the lock, because only the lock keeps the database from being removed afterwards.
    this.checkLive()
  }

  /**
   * A step: changes the file for a caller that holds no lock on it. A removal waits for the meta page's latch instead.
   */
  actUnlocked(work: (action: Action) => void): void {
    this.tree.act((action) => {
      action.latch(META_PAGE)
      this.checkLive()
      work(action)
    })
  }

  /** How a transaction, or a caller with none, reads at this moment. */
  readingOf(txn: Txn | undefined, forUpdate: boolean): Reading {
    return { txn, visibility: this.visibilityOf(txn, forUpdate), forUpdate }
  }

  /** How a `get` reads. */
  readingFor({ txn, forUpdate, snapshot }: Call): Reading {
    return { txn, visibility: snapshot ?? this.visibilityOf(txn, forUpdate), forUpdate }
  }

  /** `get` for the call's key, into the call's value. */
  lookUp({ txn, key, value, forUpdate, skipsValue, snapshot }: Call): Outcome<boolean> {
    return snapshot
      ? this.read(snapshot, txn, key, value, skipsValue)
      : this.get(txn, key, forUpdate, value, skipsValue)
  }

  /** Puts the value in `out`, after taking whatever lock the transaction's isolation asks for. */
  get(txn: Txn | undefined, key: Bytes, forUpdate: boolean, out: Bytes, skipsValue = false): Outcome<boolean> {
    if (txn && (forUpdate || txn.locksReads)) this.lock(txn, key, forUpdate ? Mode.Write : Mode.Read)
    return this.getLocked(txn, key, forUpdate, out, skipsValue)
  }

  /** `get`, for a caller that holds that lock. */
  getLocked(txn: Txn | undefined, key: Bytes, forUpdate: boolean, out: Bytes, skipsValue: boolean): Outcome<boolean> {
    const { reader, writer } = this.storage
    const found = this.read(this.visibilityOf(txn, forUpdate), txn, key, out, skipsValue)
    if (forUpdate && txn && reader.wentBack) throw writer.snapshotConflict(txn, this.fileId, key)
    return found
  }

  /** `get`, for one of several reads that share a reading. */
  getAs({ txn, visibility, forUpdate }: Reading, key: Bytes, out: Bytes, skipsValue: boolean): Outcome<boolean> {
    const takesLock = txn !== undefined && (forUpdate || txn.locksReads)
    return takesLock ? this.get(txn, key, forUpdate, out, skipsValue) : this.read(visibility, txn, key, out, skipsValue)
  }

  /** The same, with no lock. */
  read(visibility: Visibility, txn: Txn | undefined, key: Bytes, out: Bytes, skipsValue = false): Outcome<boolean> {
    this.checkLive()
    out.length = 0
    const tag = this.storage.reader.read(this.tree, visibility, key, out, skipsValue)
    if (tag !== Tag.Overflow || skipsValue) return tag !== Tag.Tombstone
    const ref = readOverflowRef(out.view, 0)
    if (out instanceof StreamedValue) {
      out.ref = ref
      return true
    }
    out.length = 0
    return this.overflow.readAtOnce(ref, out) || new Procedure(this.readLarge(visibility, txn, key, ref, out))
  }

  /** False if the rule forbade it. */
  put(txn: Txn, key: Bytes, value: Bytes, rule = Rule.Always): Outcome<boolean> {
    this.lock(txn, key, Mode.Write)
    return this.store(txn, key, value, rule)
  }

  /** `put`, for a caller that has locked the key in this step, or has kept it since. */
  store(txn: Txn, key: Bytes, value: Bytes, rule: Rule): Outcome<boolean> {
    if (value instanceof StreamedValue) {
      return this.change(txn, key, writeOverflowRef(value.ref!, refView), Tag.Overflow, rule, undefined)
    }
    if (key.length + value.length <= this.maxInlineBytes || value.length <= OverflowField.Size) {
      return this.change(txn, key, value.view, value.length, rule, undefined)
    }
    const ref = { id: this.storage.transactions.table.takeBlobId(), length: value.length }
    const pieces = this.overflow.write(txn, ref.id, value)
    return this.change(txn, key, writeOverflowRef(ref, refView), Tag.Overflow, rule, pieces)
  }

  delete(txn: Txn, key: Bytes): Outcome<boolean> {
    this.lock(txn, key, Mode.Write)
    return this.erase(txn, key)
  }

  /** The same for `delete`. */
  erase(txn: Txn, key: Bytes): Outcome<boolean> {
    return this.change(txn, key, key.view, Tag.Tombstone, Rule.IfPresent, undefined)
  }

  /** Refills the batch with up to `max` records. It stays empty only when the span is done. */
  *fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    for (;;) {
      yield* this.skim(reading, span, batch, max)
      if (batch.count === 0 || !batch.isOverflow) return
      const { bytes } = batch
      const ref = readOverflowRef(bytes.view, (bytes.length = batch.offsets[1]))
      const found =
        this.overflow.readAtOnce(ref, bytes) ||
        (yield* this.readLarge(reading.visibility, reading.txn, batch.key(0), ref, bytes))
      batch.count = 0
      if (found) return batch.endRecord()
      yield
    }
  }

  /** The same, but it leaves large values unread: for callers that want only keys, or have only small values. */
  *skim(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    const { scanner, transactions } = this.storage
    const { snapshot } = reading.visibility
    for (batch.clear(); !span.isDone; yield) {
      yield* perform(() => {
        this.checkLive(snapshot && 'DB_SNAPSHOT_TOO_OLD')
        scanner.scan(this.tree, reading, span, batch, max, this.lockScanned)
      })
      if (snapshot) transactions.snapshots.check(snapshot)
      if (batch.count > 0) return
    }
  }

  *count(reading: Reading, span: Span): Steps<number> {
    const batch = keysOnly()
    let count = 0
    for (; !span.isDone; count += batch.count, yield) yield* this.skim(reading, span, batch, MAX_BATCH_RECORDS)
    return count
  }

  /** Deletes every record, under a lock on the whole database, and returns how many there were. */
  *clear(txn: Txn): Steps<number> {
    const { locks, scanner, transactions } = this.storage
    yield* perform(() => {
      if (this.isolated) locks.zones.lockWhole(txn, this.fileId, Mode.Write)
      this.checkLive()
    })
    const reading = { txn, visibility: transactions.everything, forUpdate: false }
    const batch = keysOnly()
    let count = 0
    for (const span = new Span(undefined, undefined, false); !span.isDone; yield) {
      yield* perform(() => scanner.scan(this.tree, reading, span, batch, MAX_BATCH_RECORDS, undefined))
      for (let index = 0; index < batch.count; index++, count++) {
        const key = batch.key(index)
        yield* perform(() => this.change(txn, key, key.view, Tag.Tombstone, Rule.IfPresent, undefined))
      }
    }
    return count
  }

  /** A reader that holds the write lock needs no older version, unless it must learn that its snapshot is behind. */
  private visibilityOf(txn: Txn | undefined, forUpdate: boolean): Visibility {
    if (!txn) return this.storage.transactions.committed
    return forUpdate && !txn.visibility.snapshot ? this.storage.transactions.everything : txn.visibility
  }

  private lockForScan({ txn, forUpdate }: Reading, key: Bytes, isHidden: boolean): void {
    this.lock(txn!, key, forUpdate ? Mode.Write : Mode.Read)
    // If the change that hid it has been undone meanwhile, the scan finds the leaf changed and comes again.
    if (!isHidden || !this.tree.path.isLeafUnchanged()) return
    throw this.storage.writer.snapshotConflict(txn!, this.fileId, key)
  }

  /** The record goes first, since only it can be refused; the pieces of the new and the old value follow. */
  private change(
    txn: Txn,
    key: Bytes,
    value: DataView,
    tag: number,
    rule: Rule,
    pieces: Steps<unknown> | undefined,
  ): Outcome<boolean> {
    const { writer, transactions } = this.storage
    const { snapshot } = txn.visibility
    // An expired snapshot can no longer detect that a key has been deleted since it was taken.
    if (snapshot) transactions.snapshots.check(snapshot)
    const oldTag = writer.change(this.tree, txn, key, value, 0, tag, rule | this.isolated)
    if (rule & (oldTag === Tag.Tombstone ? Rule.IfPresent : Rule.IfAbsent)) return false
    if (oldTag !== Tag.Overflow && !pieces) return true
    const old = oldTag === Tag.Overflow ? readOverflowRef(writer.oldOverflow.view, 0) : undefined
    return new Procedure(this.changePieces(txn, pieces, old))
  }

  private *changePieces(txn: Txn, pieces: Steps<unknown> | undefined, old: OverflowRef | undefined): Steps<boolean> {
    if (pieces) yield* pieces
    if (old) yield* this.overflow.discard(txn, old)
    return true
  }

  /**
   * Appends the key's large value to `out`. A reader with neither lock nor snapshot may find that the value has been
   * replaced under it, and then reads the key again from a snapshot.
   */
  private *readLarge(
    visibility: Visibility,
    txn: Txn | undefined,
    key: Bytes,
    ref: OverflowRef,
    out: Bytes,
  ): Steps<boolean> {
    const { reader, transactions, pool } = this.storage
    const start = out.length
    const checkLive = (): void => this.checkLive(visibility.snapshot && 'DB_SNAPSHOT_TOO_OLD')
    // Every value has been in the log, so a length beyond the log's end is damage. No memory is reserved for it.
    if (ref.length < this.storage.log.end && (yield* this.overflow.read(visibility, ref, out, checkLive))) return true
    if (visibility.snapshot) throw corrupt(`a large value under ${pool.placeOf(this.fileId, META_PAGE)} lacks a piece`)
    const ownSnapshot = transactions.takeSnapshot(txn)
    try {
      out.length = start
      const tag = yield* perform(() => reader.read(this.tree, ownSnapshot, key, out))
      if (tag !== Tag.Overflow) return tag !== Tag.Tombstone
      return yield* this.readLarge(ownSnapshot, txn, key, readOverflowRef(out.view, (out.length = start)), out)
    } finally {
      transactions.snapshots.release(ownSnapshot.snapshot!)
    }
  }
}
