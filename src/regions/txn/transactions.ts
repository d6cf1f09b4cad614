import { ClowderError } from '../../common/errors.js'
import { nowMs } from '../../runtime/clock.js'
import type { Locks } from '../lock/locks.js'
import { Direction, LogReader } from '../log/log-reader.js'
import type { Log } from '../log/log.js'
import { CommitField, CommitFlag, RecordField, RecordType } from '../log/record-layout.js'
import type { LogRecord } from '../log/record.js'
import { Bell, Counter, Slot } from '../../runtime/memory/control-layout.js'
import { LockWord } from '../lock/lock-layout.js'
import { Stall } from '../../runtime/memory/observer.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { Role, Waits } from './group-layout.js'
import type { Group } from './group.js'
import { QueueSignals } from './queue-signals.js'
import { saveLocks } from './saved-locks.js'
import { Snapshots } from './snapshots.js'
import { TxnState } from './txn-layout.js'
import { TxnTable } from './txn-table.js'
import { Txn, type Attempt, type TxnSettings } from './txn.js'
import { Sees, Visibility } from './visibility.js'

/** A step that undoes one change, unless it has been undone already. The access methods provide it. */
export type Undo = (change: LogRecord) => void

/** The body of a `Prepare` record. */
export interface PrepareBody {
  id: number
  xid: string
  name?: string
}

/** Changes undone between two chances for other work to run. */
const UNDO_BATCH = 32

/** Begins, commits, aborts and prepares transactions, on the caller's thread. */
export class Transactions {
  readonly table: TxnTable
  readonly snapshots: Snapshots
  readonly queues: QueueSignals
  readonly everything: Visibility
  readonly committed: Visibility
  private readonly thread: Thread
  private readonly log: Log
  private readonly locks: Locks
  private readonly group: Group
  private readonly undo: Undo
  private readonly reader: LogReader

  constructor(thread: Thread, log: Log, locks: Locks, group: Group, maxTransactions: number, undo: Undo) {
    this.table = new TxnTable(log, locks.table.lockers, thread, maxTransactions)
    this.snapshots = new Snapshots(this.table, group, thread)
    this.queues = new QueueSignals(this.table.region.words, thread)
    this.everything = new Visibility(this.table.writers, Sees.Everything)
    this.committed = new Visibility(this.table.writers, Sees.Committed)
    this.thread = thread
    this.log = log
    this.locks = locks
    this.group = group
    this.undo = undo
    this.reader = new LogReader(log, Direction.Backward)
    thread.onNewEpoch.push(() => this.reader.forget())
  }

  begin(settings: TxnSettings, parent?: Txn, earlier?: Attempt): Txn {
    const slot = this.table.open(parent?.slot ?? 0, parent?.age ?? earlier?.age ?? 0, settings.name)
    const txn = this.adopt(slot, settings, parent)
    if (earlier) txn.history.contested = earlier.contested
    if (parent) (parent.children ??= new Set()).add(txn)
    this.thread.counters[Counter.Begins]++
    return txn
  }

  /** Makes this thread's view of a transaction that is in the table. */
  adopt(slot: number, settings: TxnSettings, parent?: Txn): Txn {
    const { lockers } = this.locks.table
    const { writers } = this.table
    const txn = new Txn(slot, lockers.idOf(slot), lockers.ageOf(slot), this.thread.epoch, parent, settings)
    txn.writer = this.table.writerOf(slot)
    txn.madeTombstones = txn.writer !== 0
    // Records from the master take no locks, so on a client only a snapshot is serializable.
    txn.isReplica = parent ? parent.isReplica : !this.group.mayWrite && txn.writer === 0
    if (settings.isolation === 'snapshot' || (txn.isReplica && settings.isolation === 'serializable')) {
      txn.visibility = new Visibility(writers, Sees.Snapshot, parent?.visibility.snapshot ?? this.snapshots.take(), txn)
    } else if (settings.isolation === 'readCommitted') {
      txn.visibility = new Visibility(writers, Sees.Committed, undefined, txn)
    } else {
      txn.visibility = this.everything
    }
    return txn
  }

  /** Finds a prepared transaction of an earlier epoch where recovery has put it. False if it has ended. */
  readopt(txn: Txn): boolean {
    // It is then for the next master to end.
    if (this.group.role === Role.Client) throw this.group.notMaster()
    const { lockers } = this.locks.table
    const slot = this.table.slots().find((slot) => lockers.idOf(slot) === txn.id)
    if (slot === undefined) return false
    txn.slot = slot
    txn.epoch = this.thread.epoch
    return true
  }

  /** For a snapshot transaction that has read nothing yet. */
  renewSnapshot(txn: Txn): void {
    this.releaseSnapshot(txn)
    txn.visibility = this.takeSnapshot(txn)
  }

  /** The caller releases the snapshot of the result. */
  takeSnapshot(txn?: Txn): Visibility {
    return new Visibility(this.table.writers, Sees.Snapshot, this.snapshots.take(), txn)
  }

  /** The transaction tree's writer slot, taken with its first change. */
  writerOf(txn: Txn): number {
    return (txn.root.writer ||= this.table.openWriter(txn.root.slot))
  }

  /** Appends the log's draft to the transaction tree's chain. */
  append(txn: Txn): number {
    return this.log.append(this.table.writers.chainWord(txn.root.writer))
  }

  /** Its unresolved children commit first. */
  commit(txn: Txn): Outcome<void> {
    this.commitChildren(txn)
    if (txn.parent) return this.commitIntoParent(txn, txn.parent)
    if (txn.writer === 0) return this.finish(txn, Counter.Commits)
    if (this.group.role !== Role.None) return new Procedure(this.commitInGroup(txn))
    this.log.draft.begin(RecordType.Commit, txn.writer).endCommit()
    txn.commitEnd = this.append(txn) + CommitField.Size
    const { durability } = txn.settings
    if (durability === 'sync') {
      // In this very step: were the thread to die before the next, its committed work would be rolled back.
      this.table.markCommitting(txn.slot, txn.commitEnd)
      return new Procedure(this.commitDurably(txn))
    }
    if (durability === 'write') this.log.write(txn.commitEnd)
    return this.finish(txn, Counter.Commits)
  }

  /** Plays the changes of the transaction and its children backward, then releases its locks. */
  *abort(txn: Txn): Steps<void> {
    for (const child of [...(txn.children ?? [])].reverse()) yield* this.abort(child)
    const { root, changes } = txn
    root.revision++
    if (changes) {
      for (let count = 1; changes.last !== 0;) {
        changes.dropLast(yield* perform(() => this.undoAt(changes.last)))
        root.madeTombstones = true
        if (count++ % UNDO_BATCH === 0) yield
      }
    } else if (txn.writer !== 0) {
      if (txn.isPrepared) this.unprepare(txn)
      const end = yield* this.rollBack(txn.writer)
      txn.madeTombstones = true
      // Otherwise a crash would bring it back as prepared, after its coordinator has been told that it is gone.
      if (txn.isPrepared) yield* perform(() => this.log.makeDurable(end))
      if (this.group.role !== Role.None) this.group.ship()
    }
    this.finish(txn, Counter.Aborts)
  }

  /** Undoes a writer's whole chain and logs its end. Returns where that record ends. */
  *rollBack(writer: number): Steps<number> {
    let lsn = this.table.writers.lastOf(writer)
    const undoBatch = (): void => {
      for (let count = 0; count < UNDO_BATCH && lsn !== 0; count++) lsn = this.undoAt(lsn)
    }
    for (yield* perform(undoBatch); lsn !== 0; yield* perform(undoBatch)) yield
    this.log.draft.begin(RecordType.Abort, writer).end(RecordField.Body)
    return this.log.append(this.table.writers.chainWord(writer)) + RecordField.Body
  }

  /** Always durable, whatever the transaction's durability: the promise is to survive anything. */
  *prepare(txn: Txn, xid: Uint8Array): Steps<void> {
    const { draft } = this.log
    if (txn.isReplica) yield* perform(() => this.group.refuseWrite())
    const isShipped = this.group.role !== Role.None
    const deadlock = isShipped && this.group.selfDeadlock()
    if (deadlock) throw deadlock
    this.commitChildren(txn)
    const writer = this.writerOf(txn)
    for (const group of saveLocks(this.locks, txn.slot)) {
      draft.begin(RecordType.Locks, writer).endWithJson(group)
      this.append(txn)
    }
    const name = this.locks.table.lockers.nameOf(txn.slot)
    const body: PrepareBody = { id: txn.id, xid: Buffer.from(xid).toString('base64'), name }
    draft.begin(RecordType.Prepare, writer).endWithJson(body)
    const end = this.append(txn) + draft.length
    this.table.markPrepared(txn.slot, xid)
    txn.isPrepared = true
    this.releaseSnapshot(txn)
    if (isShipped) this.group.ship()
    yield* this.awaitDurable(end)
    if (isShipped) yield* this.group.awaitAcknowledgement(end)
  }

  /** Ends a transaction whose outcome is in the log, unless another thread already does. */
  finishSlot(slot: number, id: number, madeTombstones: boolean, outcome: Counter.Commits | Counter.Aborts): void {
    if (!this.table.finish(slot, id, madeTombstones)) return
    this.release(slot, outcome)
  }

  /** Recovery restores a chain that ends in `Prepare`. One that may be half undone must end in something else. */
  private unprepare(txn: Txn): void {
    this.log.draft.begin(RecordType.Locks, txn.writer).endWithJson([])
    this.append(txn)
    this.table.setState(txn.slot, TxnState.Running)
  }

  /** A transaction that cannot be undone can never let go of its locks, so only recovery can go on from there. */
  private undoAt(lsn: number): number {
    try {
      const record = this.reader.read(lsn)
      const { previous } = record
      if (record.type === RecordType.Change) this.undo(record)
      return previous
    } catch (error) {
      if (error instanceof ClowderError && error.code !== 'DB_RESTARTED') this.thread.fail(error)
      throw error
    }
  }

  private *commitDurably(txn: Txn): Steps<void> {
    if (txn.settings.durability === 'sync') yield* this.awaitDurable(txn.commitEnd)
    this.finish(txn, Counter.Commits)
    // The actor may be finishing it instead. The caller must not go on while it still holds locks.
    const isGone = (): boolean => this.locks.table.lockers.idOf(txn.slot) !== txn.id
    while (!isGone()) yield Object.assign(new Wait(isGone), { deadlineMs: nowMs() + 1 })
  }

  private *awaitDurable(lsn: number): Steps<void> {
    const startMs = this.thread.beginStall()
    for (let wait; (wait = this.log.syncOrWait(lsn));) yield wait
    this.thread.endStall(Stall.LogSync, startMs)
  }

  /** If the group does not answer in time, the slot stays, with its locks, for the actor to finish when it does. */
  private *commitInGroup(txn: Txn): Steps<void> {
    const group = this.group
    const deadlock = group.selfDeadlock()
    if (deadlock) {
      if (txn.isPrepared) this.locks.table.lockers.handOver(txn.slot, 0)
      else yield* this.abort(txn)
      throw deadlock
    }
    txn.awaitsGroup = group.waits === Waits.OtherSites
    this.log.draft.begin(RecordType.Commit, txn.writer, txn.awaitsGroup ? CommitFlag.AwaitsGroup : 0)
    this.log.draft.endCommit()
    const end = (txn.commitEnd = this.append(txn) + CommitField.Size)
    this.table.markCommitting(txn.slot, end)
    group.ship()
    if (txn.settings.durability === 'write') this.log.write(end)
    // Where it waits for other sites, the replication actor syncs the log while they sync theirs.
    yield* group.awaitAcknowledgement(end)
    yield* this.commitDurably(txn)
  }

  private commitChildren(txn: Txn): void {
    if (!txn.children) return
    for (const child of txn.children) {
      this.commitChildren(child)
      this.commitIntoParent(child, txn)
    }
  }

  private commitIntoParent(txn: Txn, parent: Txn): void {
    parent.changes?.append(txn.changes!)
    this.locks.records.passToParent(txn.slot, parent.slot)
    this.finish(txn, Counter.Commits)
    // Those who waited for the child now wait for its whole transaction tree, which may close a cycle.
    if (this.locks.table.region.words[LockWord.Waiters] > 1) this.thread.ring(Slot.Locks, Bell.Detect)
  }

  private finish(txn: Txn, outcome: Counter.Commits | Counter.Aborts): void {
    txn.isOpen = false
    txn.parent?.children!.delete(txn)
    this.releaseSnapshot(txn)
    if (txn.writer === 0) this.release(txn.slot, outcome)
    else this.finishSlot(txn.slot, txn.id, txn.madeTombstones, outcome)
  }

  private release(slot: number, outcome: Counter): void {
    this.locks.records.releaseAll(slot)
    const lines = this.queues.linesOf(slot)
    // A child's abort frees records although their writer has not finished.
    if (lines !== 0)
      this.queues.announce(lines, outcome === Counter.Aborts && this.locks.table.lockers.parentOf(slot) !== 0)
    this.thread.counters[outcome]++
    this.table.close(slot)
  }

  releaseSnapshot(txn: Txn): void {
    const { snapshot } = txn.visibility
    if (snapshot && snapshot !== txn.parent?.visibility.snapshot) this.snapshots.release(snapshot)
  }
}
