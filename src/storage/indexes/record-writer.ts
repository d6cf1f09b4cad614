import type { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { perform, type Steps } from '../../runtime/memory/wait.js'
import { hasPassed, momentOf, type ExpiryTimes } from '../expiry/expiry-times.js'
import type { IndexableMethod } from '../methods/access-method.js'
import type { DatabaseFile } from '../methods/database-file.js'
import { Call, Expiry } from '../records/call.js'
import { Rule } from '../records/tree-writer.js'
import { entryChanges, type EntryChange } from './entry-changes.js'
import type { IndexSet } from './index-set.js'
import { IndexedRecord } from './indexed-record.js'
import type { SecondaryIndex } from './secondary-index.js'
import { giveBytes, takeBytes } from './spare-bytes.js'

/** Entries between two chances for other work to run. */
const ENTRIES_PER_TURN = 64

/** What is stored under a key, for a caller that holds its lock. */
interface Stored {
  readonly record: IndexedRecord
  readonly time: number
  readonly isExpired: boolean
}

/**
 * Changes a record together with its index entries and its expiry time. Whatever can refuse a write, short of a lock
 * that is not granted, is found before the first change. The caller has locked the key through the access method.
 */
export class RecordWriter {
  private readonly method: IndexableMethod
  private readonly file: DatabaseFile
  private readonly indexes: IndexSet
  private readonly times: ExpiryTimes | undefined

  constructor(method: IndexableMethod, indexes: IndexSet, times: ExpiryTimes | undefined) {
    this.method = method
    this.file = method.file
    this.indexes = indexes
    this.times = times
  }

  /** False if the rule forbade it. To the rule, an expired record is absent. */
  *put(call: Call, rule: Rule): Steps<boolean> {
    const { method } = this
    const { key, expiresAt } = call
    const txn = call.txn!
    const indexes = this.indexes.current()
    const old = yield* this.read(txn, key, true, indexes)
    const isLive = old !== undefined && !old.isExpired
    if (rule & (isLive ? Rule.IfAbsent : Rule.IfPresent)) {
      if (old?.isExpired && txn.locksReads) yield* this.expire(txn, key)
      return false
    }
    const changes = entryChanges(indexes, old?.record, new IndexedRecord(this.file, key, call.value))
    if (old) giveBytes(old.record.value)
    if (changes.some(isUniqueClaim)) yield* this.claim(txn, key, changes)
    yield* perform(() => (old ? method.update(call) : method.put(call)))
    const oldTime = old?.time ?? Expiry.Never
    const time = expiresAt !== Expiry.Keep ? expiresAt : isLive ? oldTime : Expiry.Never
    if (time !== oldTime) yield* this.times!.change(txn, key, oldTime, time)
    yield* this.apply(txn, key, changes)
    return true
  }

  /** Removes an expired record too, but returns false for it. */
  *delete(call: Call): Steps<boolean> {
    const old = yield* this.read(call.txn!, call.key, true, this.indexes.current())
    if (old) yield* this.remove(call, old)
    return old !== undefined && !old.isExpired
  }

  /** It takes the lock itself. */
  private *deleteIfExpired(txn: Txn, key: Bytes): Steps<boolean> {
    const call = new Call()
    call.txn = txn
    call.key.assign(key)
    yield* perform(() => this.method.lock(call))
    const old = yield* this.read(txn, key, true, this.indexes.current())
    if (old?.isExpired) yield* this.remove(call, old)
    return old?.isExpired === true
  }

  /**
   * For the sweep, and for a serializable transaction that has found the record expired. Each has a time of its own, so
   * it must wait for those that have seen the record alive, and keep the rest from seeing it later. A delete does both.
   */
  *expire(txn: Txn, key: Bytes): Steps<boolean> {
    const { changeCount } = txn
    txn.isExpiring = txn.root.hasExpired = true
    try {
      const isRemoved = yield* this.deleteIfExpired(txn, key)
      // The removal is whole by itself, so a call that fails after it is not half done.
      txn.changeCount = changeCount
      return isRemoved
    } finally {
      txn.isExpiring = false
    }
  }

  /** For a build: gives a record the entries that it lacks in one index. It takes the lock itself. */
  *addTo(index: SecondaryIndex, txn: Txn, key: Bytes): Steps<void> {
    yield* perform(() => this.file.records.lock(txn, key, Mode.Read))
    const stored = yield* this.read(txn, key, false, [index])
    if (!stored || (stored.isExpired && (yield* this.deleteIfExpired(txn, key)))) return
    const changes = entryChanges([index], undefined, stored.record)
    if (changes.some(isUniqueClaim)) yield* this.claim(txn, key, changes)
    yield* this.apply(txn, key, changes)
  }

  /** The caller holds the lock that `forUpdate` asks for. */
  private *read(
    txn: Txn,
    key: Bytes,
    forUpdate: boolean,
    indexes: readonly SecondaryIndex[],
  ): Steps<Stored | undefined> {
    const { file, times } = this
    const value = takeBytes()
    const skipsValue = !indexes.some(readsValues)
    if (!(yield* perform(() => file.records.getLocked(txn, key, forUpdate, value, skipsValue))))
      return void giveBytes(value)
    const record = new IndexedRecord(file, key, value)
    if (!times) return { record, time: Expiry.Never, isExpired: false }
    const reading = file.records.readingOf(txn, forUpdate)
    const time = yield* perform(() => times.timeOf(reading.visibility, key))
    return { record, time, isExpired: hasPassed(time, momentOf(reading)) }
  }

  private *remove(call: Call, { record, time }: Stored): Steps<void> {
    const txn = call.txn!
    const changes = entryChanges(this.indexes.current(), record, undefined)
    giveBytes(record.value)
    yield* perform(() => this.method.delete(call))
    if (time !== Expiry.Never) yield* this.times!.change(txn, call.key, time, Expiry.Never)
    yield* this.apply(txn, call.key, changes)
  }

  /**
   * Locks the unique entries that a record is to get, and throws if a live record has one. An expired record that has
   * one is removed, since it would be visible again if the clock were set back.
   */
  private *claim(txn: Txn, key: Bytes, changes: EntryChange[]): Steps<void> {
    const expired = []
    let count = 0
    for (const change of changes) {
      if (!isUniqueClaim(change)) continue
      const { index, entry } = change
      const rival = yield* perform(() => index.rivalFor(txn, entry, key))
      if (rival && !(yield* perform(() => this.isExpired(txn, rival)))) throw index.conflict(entry, key, rival)
      if (rival) expired.push(rival)
      if (++count % ENTRIES_PER_TURN === 0) yield
    }
    for (const rival of expired) yield* this.deleteIfExpired(txn, rival)
  }

  /** A step. */
  private isExpired(txn: Txn, key: Bytes): boolean {
    const { records } = this.file
    if (!this.times) return false
    records.lock(txn, key, Mode.Read)
    const reading = { txn, visibility: this.file.storage.transactions.everything, forUpdate: false }
    return hasPassed(this.times.timeOf(reading.visibility, key), momentOf(reading))
  }

  private *apply(txn: Txn, key: Bytes, changes: EntryChange[]): Steps<void> {
    let done = 0
    // An entry always fits in its leaf, so each change is one step.
    const applySome = (): void => {
      for (const end = Math.min(changes.length, done + ENTRIES_PER_TURN); done < end; done++) {
        const { index, entry, isAdded } = changes[done]
        if (isAdded) index.add(txn, entry, key)
        else index.remove(txn, entry, key)
      }
    }
    for (yield* perform(applySome); done < changes.length; yield* perform(applySome)) yield
    for (const { entry } of changes) giveBytes(entry.key)
  }
}

const isUniqueClaim = ({ isAdded, entry }: EntryChange): boolean => isAdded && entry.isUnique

const readsValues = (index: SecondaryIndex): boolean => index.maker.readsValues
