import type { Call } from '../records/call.js'
import type { Keyspace } from '../records/keyspace.js'
import type { Batch, Reading, Span } from '../records/span.js'
import type { StorageAccess } from '../records/storage-access.js'
import { Rule } from '../records/tree-writer.js'
import { Bytes } from '../../common/bytes.js'
import { Mode } from '../../regions/lock/lock-layout.js'
import { REFUSED } from '../../regions/lock/lock-table.js'
import { lockersInTheWay, tryLock } from '../../regions/lock/try-lock.js'
import { Topic } from '../../runtime/memory/control-layout.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { TreeId } from '../btree/meta-layout.js'
import { numberKey, readNumberKey } from '../btree/number-key.js'
import type { QueueTree } from '../btree/queue-tree.js'
import { queueLineOf, queueWord, type QueueSignals } from '../../regions/txn/queue-signals.js'
import { QueueLine, TxnState } from '../../regions/txn/txn-layout.js'
import type { Txn } from '../../regions/txn/txn.js'
import type { KeyedMethod, MethodCursor, RangeReader } from './access-method.js'
import type { DatabaseFile } from './database-file.js'
import { KeyRanges } from './key-ranges.js'
import { KeyedCursor } from './keyed-cursor.js'
import { QueueHead } from './queue-head.js'
import { numberAfter } from './record-number.js'

const discarded = new Bytes()

/** A scan may lock records, so its transaction enlists first. */
class EnlistedRanges extends KeyRanges {
  private readonly enlist: (txn: Txn | undefined) => void

  constructor(records: Keyspace, enlist: (txn: Txn | undefined) => void) {
    super(records)
    this.enlist = enlist
  }

  override fill(reading: Reading, span: Span, batch: Batch, max: number): Steps<void> {
    this.enlist(reading.txn)
    return super.fill(reading, span, batch, max)
  }
}

/**
 * Records under numbers that are used once. Appends insert in order, so a consumer that has passed a number need not
 * come back; a put that breaks that order rewinds the consumers. Whoever locks a record enlists, so that its end wakes
 * them.
 */
export class Queue implements KeyedMethod {
  readonly file: DatabaseFile
  readonly ranges: RangeReader
  private readonly storage: StorageAccess
  private readonly records: Keyspace
  private readonly tree: QueueTree
  private readonly signals: QueueSignals
  private readonly line: number
  private readonly tailMutex: number
  private readonly head: QueueHead
  /** The epoch and the count of rewinds for which `head` is valid. */
  private epoch = 0
  private rewinds = 0

  constructor(file: DatabaseFile) {
    const { storage, descriptor, records } = file
    this.file = file
    this.ranges = new EnlistedRanges(records, (txn) => this.enlistReader(txn))
    this.storage = storage
    this.records = records
    this.tree = this.records.tree as QueueTree
    this.signals = storage.transactions.queues
    this.line = queueLineOf(descriptor.fileId)
    this.tailMutex = queueWord(this.line, QueueLine.TailMutex)
    this.head = new QueueHead(this.tree, storage.transactions)
  }

  /** Changes whenever a record may have become available. Read it before looking for one. */
  get news(): number {
    return this.signals.read(this.line, QueueLine.News)
  }

  append(call: Call): Outcome<number> {
    const { mutexes } = this.storage.transactions.table
    this.prepareInsert(call.txn!)
    mutexes.lock(this.tailMutex)
    try {
      const number = numberAfter(this.tree.highestNumber())
      numberKey(number, call.key)
      const outcome = this.insertLast(call)
      return outcome instanceof Procedure ? new Procedure(returning(outcome.steps, number)) : number
    } finally {
      mutexes.unlock(this.tailMutex)
    }
  }

  /** Leaves the record in the call's key and value. */
  consume(call: Call): Outcome<boolean> {
    const { locks } = this.storage
    const { fileId } = this.records
    const txn = call.txn!
    const { news } = this
    const head = this.currentHead()
    for (let number = head.first(txn); number !== 0; number = head.skip(txn, number)) {
      const key = numberKey(number, call.key)
      if (locks.scans.exist(fileId) && locks.scans.isScanned(txn, fileId, key)) continue
      const entry = tryLock(locks, txn, fileId, key)
      if (entry !== REFUSED) return this.take(call, entry)
      // A holder that has committed is about to release its lock. Skipping its record would take records out of order.
      const holders = lockersInTheWay(locks, txn.slot)
      if (holders.length === 0) return this.consume(call)
      if (holders.every((slot) => this.isFinishing(slot))) throw new Wait(() => this.news !== news, Topic.Queues)
    }
    return false
  }

  get(call: Call): Outcome<boolean> {
    this.enlistReader(call.txn)
    return this.records.lookUp(call)
  }

  put(call: Call): Outcome<boolean> {
    const { transactions } = this.storage
    const { txn, key } = call
    this.prepareInsert(txn!)
    transactions.table.mutexes.lock(this.tailMutex)
    try {
      this.records.lock(txn!, key, Mode.Write)
      const isLast = readNumberKey(key.view, 0) > this.tree.highestNumber()
      const fillsHole = !isLast && !this.records.read(transactions.everything, txn, key, discarded)
      const outcome = this.records.put(txn!, key, call.value, call.noOverwrite ? Rule.IfAbsent : Rule.Always)
      if (fillsHole) this.signals.rewind(this.line)
      return outcome
    } finally {
      transactions.table.mutexes.unlock(this.tailMutex)
    }
  }

  update(call: Call): Outcome<boolean> {
    this.enlist(call.txn)
    return this.records.put(call.txn!, call.key, call.value, Rule.IfPresent)
  }

  delete(call: Call): Outcome<boolean> {
    this.enlist(call.txn)
    return this.records.delete(call.txn!, call.key)
  }

  truncate(call: Call): Steps<number> {
    this.enlist(call.txn)
    return this.records.clear(call.txn!)
  }

  cursor(): MethodCursor {
    return new KeyedCursor(this)
  }

  private enlistReader(txn: Txn | undefined): void {
    if (txn) txn.root.hasReadQueue = true
    this.enlist(txn)
  }

  private enlist(txn: Txn | undefined): void {
    if (txn) this.signals.enlist(txn, this.line)
  }

  /**
   * Roots cannot move, so the root for large values is created while the file is short. Later it would keep the file
   * from shrinking.
   */
  private prepareInsert(txn: Txn): void {
    this.records.checkLive()
    this.enlist(txn)
    if (this.tree.root !== 0) return
    const overflow = this.storage.forest.tree(this.records.fileId, TreeId.Overflow)
    this.records.actUnlocked((action) => overflow.plantRootIn(action))
  }

  /** If this has to wait, the next appender gets the number, so the lock on that number is released. */
  private insertLast({ txn, key, value }: Call): Outcome<boolean> {
    const { locks } = this.storage
    const entry = tryLock(locks, txn!, this.records.fileId, key)
    if (entry === REFUSED) this.records.lock(txn!, key, Mode.Write)
    try {
      return this.records.put(txn!, key, value)
    } catch (error) {
      if (error instanceof Wait && entry > 0) locks.table.release(entry, true)
      throw error
    }
  }

  /** It throws no `Wait`, since a search that began again might leave this record locked and not taken. */
  private take(call: Call, entry: number): Outcome<boolean> {
    const { locks, transactions } = this.storage
    const txn = call.txn!
    this.enlist(txn)
    try {
      const found = this.records.read(transactions.everything, txn, call.key, call.value)
      if (found === true) return this.records.delete(txn, call.key)
      if (found) return new Procedure(this.takeLarge(found.steps, call))
    } catch (error) {
      if (error instanceof Wait) return new Procedure(perform(() => this.take(call, entry), error))
      throw error
    }
    if (entry > 0) locks.table.release(entry, true)
    return new Procedure(perform(() => this.consume(call)))
  }

  private *takeLarge(read: Steps<boolean>, { txn, key }: Call): Steps<boolean> {
    return (yield* read) && (yield* perform(() => this.records.delete(txn!, key)))
  }

  private isFinishing(slot: number): boolean {
    const isEnlisted = (this.signals.linesOf(slot) & (1 << this.line)) !== 0
    return isEnlisted && this.storage.transactions.table.stateOf(slot) >= TxnState.Final
  }

  private currentHead(): QueueHead {
    const { epoch } = this.storage.thread
    const rewinds = this.signals.read(this.line, QueueLine.Rewinds)
    this.records.checkLive()
    if (epoch !== this.epoch || rewinds !== this.rewinds) this.head.forget()
    this.epoch = epoch
    this.rewinds = rewinds
    return this.head
  }
}

function* returning<T>(steps: Steps<unknown>, result: T): Steps<T> {
  yield* steps
  return result
}
