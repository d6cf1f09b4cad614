import type { IndexStat } from '../../api/types/database-stats.js'
import type { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import { Sees } from '../../regions/txn/visibility.js'
import { eagerly } from '../../runtime/memory/eagerly.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { numberKey } from '../btree/number-key.js'
import { ExpiryTimes, hasPassed, momentOf } from '../expiry/expiry-times.js'
import { UnexpiredRanges } from '../expiry/unexpired-ranges.js'
import type {
  AccessMethod,
  ExtraStat,
  IndexableMethod,
  KeyedMethod,
  MethodCursor,
  RangeReader,
} from '../methods/access-method.js'
import type { DatabaseFile } from '../methods/database-file.js'
import { KeyedCursor } from '../methods/keyed-cursor.js'
import { lockNumbering } from '../methods/numbering-lock.js'
import { numberAfter } from '../methods/record-number.js'
import { Expiry, type Call } from '../records/call.js'
import type { Reading } from '../records/span.js'
import { Rule } from '../records/tree-writer.js'
import { IndexSet } from './index-set.js'
import { RecordWriter } from './record-writer.js'

/**
 * Adds indexes and expiry to an access method. Any such database may get an index at any time, so all are opened
 * through this class. With neither, a write costs one more load from shared memory.
 */
export class IndexedMethod implements KeyedMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
  readonly indexes: IndexSet
  readonly times: ExpiryTimes | undefined
  readonly writer: RecordWriter
  readonly getAt: AccessMethod['getAt']
  readonly keptCount: AccessMethod['keptCount']
  private readonly inner: IndexableMethod

  constructor(inner: IndexableMethod) {
    const { file } = inner
    this.file = file
    this.indexes = new IndexSet(file)
    this.times = file.descriptor.expiry ? new ExpiryTimes(file) : undefined
    this.writer = new RecordWriter(inner, this.indexes, this.times)
    this.ranges = this.times ? new UnexpiredRanges(file, this.times, this.writer) : inner.ranges
    this.getAt = inner.getAt?.bind(inner)
    this.keptCount = inner.keptCount?.bind(inner)
    this.inner = inner
  }

  get(call: Call): Outcome<boolean> {
    if (!this.times) return this.inner.get(call)
    const reading = this.file.records.readingFor(call)
    return reading.visibility.sees === Sees.Committed
      ? this.getInSnapshot(call, reading)
      : this.getUnexpired(call, reading)
  }

  /** For a database with expiry, and a caller whose snapshot or lock keeps the record from changing. */
  expiryOf(call: Call): number {
    return this.times!.timeOf(this.file.records.readingFor(call).visibility, call.key)
  }

  put(call: Call): Outcome<boolean> {
    this.inner.lock(call)
    if (this.isBare) return this.inner.put(call)
    return eagerly(this.writer.put(call, call.noOverwrite ? Rule.IfAbsent : Rule.Always))
  }

  update(call: Call): Outcome<boolean> {
    this.inner.lock(call)
    call.expiresAt = Expiry.Keep
    return this.isBare ? this.inner.update(call) : eagerly(this.writer.put(call, Rule.IfPresent))
  }

  delete(call: Call): Outcome<boolean> {
    this.inner.lock(call)
    return this.isBare ? this.inner.delete(call) : eagerly(this.writer.delete(call))
  }

  /** For a recno database. */
  append(call: Call): Outcome<number> {
    lockNumbering(this.file.records, call.txn!, Mode.Write)
    return this.isBare ? this.inner.append!(call) : new Procedure(this.putLast(call))
  }

  *truncate(call: Call): Steps<number> {
    const { times, file } = this
    const txn = call.txn!
    const count = yield* this.inner.truncate(call)
    for (const index of this.indexes.current()) yield* index.entries.clear(txn)
    if (!times) return count
    const moment = momentOf(file.records.readingOf(txn, true))
    const expired = yield* times.countUntil(file.storage.transactions.everything, moment)
    yield* times.clear(txn)
    return count - expired
  }

  cursor(): MethodCursor {
    return new KeyedCursor(this)
  }

  *extraStat(reading: Reading): Steps<ExtraStat> {
    const { times } = this
    const { visibility } = reading
    const stat: ExtraStat = {}
    if (times) {
      stat.expiredRecords = yield* times.countUntil(visibility, momentOf(reading))
      stat.expiringRecords = (yield* times.countUntil(visibility, Infinity)) - stat.expiredRecords
    }
    const indexes: Array<[string, IndexStat]> = []
    for (const index of this.indexes.current()) {
      const found = yield* index.stat(reading)
      if (found) indexes.push([index.descriptor.name, found])
    }
    return indexes.length > 0 ? { ...stat, indexes: Object.fromEntries(indexes) } : stat
  }

  *check(reading: Reading): Steps<string | undefined> {
    const { inner, times } = this
    return (inner.check && (yield* inner.check(reading))) ?? (times && (yield* times.check(reading)))
  }

  /** It holds only while the caller has a write lock in the database. */
  private get isBare(): boolean {
    return this.times === undefined && this.indexes.current().length === 0
  }

  /** A step, for a reader whose lock or snapshot keeps the record and its time together. */
  private getUnexpired({ key, value, skipsValue }: Call, reading: Reading): Outcome<boolean> {
    const { records } = this.file
    const { txn, forUpdate, visibility } = reading
    if (txn && (forUpdate || txn.locksReads)) records.lock(txn, key, forUpdate ? Mode.Write : Mode.Read)
    const isExpired = hasPassed(this.times!.timeOf(visibility, key), momentOf(reading))
    if (isExpired && txn?.locksReads) return new Procedure(this.missExpired(txn, key))
    if (!forUpdate) return !isExpired && records.read(visibility, txn, key, value, skipsValue)
    // A snapshot must learn that it is behind, also for a record that it takes to be expired.
    const found = records.getLocked(txn, key, true, value, skipsValue || isExpired)
    return !isExpired && found
  }

  private *missExpired(txn: Txn, key: Bytes): Steps<boolean> {
    yield* this.writer.expire(txn, key)
    return false
  }

  /** A step, for a reader with neither. Only a large value needs its snapshot for longer than this step. */
  private getInSnapshot(call: Call, reading: Reading): Outcome<boolean> {
    const { file } = this
    const { transactions } = file.storage
    const visibility = transactions.takeSnapshot(call.txn)
    try {
      const found = this.getUnexpired(call, { txn: call.txn, visibility, forUpdate: false })
      if (!(found instanceof Procedure)) return found
    } catch (error) {
      // A long walk to an old version keeps its place only in a snapshot that lasts.
      if (!(error instanceof Wait)) throw error
    } finally {
      transactions.snapshots.release(visibility.snapshot!)
    }
    return new Procedure(file.steadily(reading, (steady) => perform(() => this.getUnexpired(call, steady))))
  }

  private *putLast(call: Call): Steps<number> {
    let number = yield* this.inner.highestNumber!(call.txn!)
    // A put may have taken the next number since.
    do {
      numberKey((number = numberAfter(number)), call.key)
      yield* perform(() => this.inner.lock(call))
    } while (!(yield* this.writer.put(call, Rule.IfAbsent)))
    return number
  }
}
