import { ClowderError, codeOf } from '../../common/errors.js'
import { nowMs } from '../../runtime/clock.js'
import type { Locks } from '../lock/locks.js'
import { Direction, LogReader } from '../log/log-reader.js'
import type { Log } from '../log/log.js'
import { CommitField, CommitFlag, RecordField, RecordType } from '../log/record-layout.js'
import type { LogRecord } from '../log/record.js'
import { Counter } from '../../runtime/memory/control-layout.js'
import { LockerFlag } from '../lock/lock-layout.js'
import { Polls } from '../../runtime/memory/pacing.js'
import { fence } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { perform, Procedure, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import { CommitBatch } from './commit-batch.js'
import { CommitQueue, QueuedCommit, unconfirmedRead, type Needs } from './commit-queue.js'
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
/** In place of a commit record's end, while a master hands over. */
const HELD = -1

/** Begins, commits, aborts and prepares transactions, on the caller's thread. */
export class Transactions {
  readonly table: TxnTable
  /** Set by whoever awaits this thread's async commits. It finishes those that are final. */
  onWritten: () => void = () => {}
  readonly commits: CommitQueue
  readonly batch: CommitBatch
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
    this.batch = new CommitBatch(thread)
    this.commits = new CommitQueue(this.table, locks.table.lockers, log, group, thread)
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

  /** `isRepeatable` says that the work has no effects outside the database, so that it may pass commits' locks. */
  begin(settings: TxnSettings, parent?: Txn, earlier?: Attempt, isRepeatable = false): Txn {
    if (!isRepeatable || settings.noWait || settings.isolation === 'snapshot') this.writePutOff()
    const slot = this.table.open(parent?.slot ?? 0, parent?.age ?? earlier?.age ?? 0, settings.name)
    const txn = this.adopt(slot, settings, parent)
    txn.isRepeatable = parent ? parent.isRepeatable : isRepeatable && !this.group.blocksTransport
    if (txn.isRepeatable && !settings.noWait) this.locks.table.lockers.set(slot, LockerFlag.MayPass)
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
      txn.visibility = new Visibility(
        writers,
        Sees.Snapshot,
        parent?.visibility.snapshot ?? this.snapshots.take(slot),
        txn,
      )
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
    this.writePutOff()
    return new Visibility(this.table.writers, Sees.Snapshot, this.snapshots.take(txn?.slot), txn)
  }

  /** The transaction tree's writer slot, taken with its first change. */
  writerOf(txn: Txn): number {
    return (txn.root.writer ||= this.table.openWriter(txn.root.slot))
  }

  /** Appends the log's draft to the transaction tree's chain. */
  append(txn: Txn): number {
    return this.log.append(this.table.writers.chainWord(txn.root.writer))
  }

  /**
   * Its unresolved children commit first. A commit that is safe at once ends in this step. Any other enters the commit
   * queue in this step, since its committed work would be rolled back were the thread to die before the next.
   */
  commit(txn: Txn): Outcome<void> {
    const { commits, group } = this
    const { lockers } = this.locks.table
    this.commitChildren(txn)
    if (txn.parent) return this.commitIntoParent(txn, txn.parent)
    const deadlock = txn.writer !== 0 && group.selfDeadlock()
    if (deadlock) return new Procedure(this.refuseCommit(txn, deadlock))
    const end = txn.writer === 0 ? 0 : this.logCommit(txn)
    if (end === HELD) return new Procedure(this.commitAfterHold(txn))
    const { durability } = txn
    const isPutOff = durability === 'write' && end !== 0 && commits.onlyAwaitsWrites && this.batch.putsOffWrite(end)
    if (durability === 'write' && !isPutOff) this.log.write(end)
    const isSafe = end === 0 || (durability !== 'sync' && !isPutOff && group.hasAcknowledged(end))
    if (isSafe && commits.isFinal(lockers.dependencyOf(txn.slot))) return this.finish(txn, Counter.Commits)
    const needs = {
      written: isPutOff ? end : 0,
      durable: durability === 'sync' ? end : 0,
      acknowledged: group.role === Role.None ? 0 : end,
    }
    commits.enter(txn, needs)
    if (!txn.isPrepared) this.locks.records.letPass(txn.slot)
    // From here on any thread may release its locks.
    fence()
    lockers.setThread(txn.slot, 0)
    // It may wait its turn behind the thread's other commits, and that counts toward its timeout.
    const sinceMs = needs.acknowledged === 0 ? undefined : nowMs()
    return new QueuedCommit(this.finishWhenSafe(txn, needs, sinceMs), txn, needs)
  }

  /** Plays the changes of the transaction and its children backward, then releases its locks. */
  *abort(txn: Txn): Steps<void> {
    for (const child of [...(txn.children ?? [])].reverse()) yield* this.abort(child)
    const { root, changes } = txn
    root.revision++
    if (changes) {
      const hasChanged = changes.last !== 0
      for (let count = 1; changes.last !== 0;) {
        changes.dropLast(yield* perform(() => this.undoAt(changes.last)))
        root.madeTombstones = true
        if (count++ % UNDO_BATCH === 0) yield
      }
      if (hasChanged) this.table.noteChildAbort()
    } else if (txn.writer !== 0) {
      if (txn.isPrepared) this.unprepare(txn)
      const end = yield* this.rollBack(txn.writer)
      txn.madeTombstones = true
      // Otherwise a crash would bring it back as prepared, after its coordinator has been told that it is gone.
      if (txn.isPrepared) yield* perform(() => this.log.makeDurable(end))
      if (this.group.role !== Role.None) this.group.ship()
    }
    const dependency = txn.parent || txn.willRunAgain ? 0 : this.locks.table.lockers.dependencyOf(txn.slot)
    this.finish(txn, Counter.Aborts)
    // Its caller may throw an error that tells what it has read.
    yield* this.commits.awaitFinal(dependency)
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
    if (txn.isReplica) yield* perform(() => this.group.refuseWrite())
    const isShipped = this.group.role !== Role.None
    const deadlock = this.group.selfDeadlock()
    if (deadlock) throw deadlock
    while (!this.group.beginLogging()) yield* this.group.awaitEndOfHold()
    let end
    try {
      end = this.logPrepare(txn, xid)
    } finally {
      this.group.endLogging()
    }
    if (this.group.waits === Waits.OtherSites) txn.sharedPrepareEnd = end
    this.table.markPrepared(txn.slot, xid)
    txn.isPrepared = true
    this.releaseSnapshot(txn)
    if (isShipped) this.group.ship()
    yield* this.commits.awaitSafe({ written: 0, durable: end, acknowledged: 0 })
    yield* this.group.awaitAcknowledgement(end)
    yield* this.commits.awaitFinal(this.locks.table.lockers.dependencyOf(txn.slot))
  }

  /** Releases the locks of a commit in the queue, if it is final and no other thread does. */
  finishCommit(slot: number, id: number): void {
    if (this.commits.claim(slot, id)) this.release(slot, Counter.Commits)
  }

  /** Finishes the leading ones that are final, among this thread's own commits from `start` on, and counts them. */
  finishLeading(commits: readonly QueuedCommit[], start: number): number {
    const count = this.commits.claimLeading(commits, start)
    for (let index = start; index < start + count; index++) {
      this.close(commits[index].txn)
      this.release(commits[index].txn.slot, Counter.Commits)
    }
    return count
  }

  /**
   * Ends this thread's commits that only wait for a write which it has put off. It comes before whatever could tell the
   * difference, so a caller finds its own earlier calls done although it has not awaited them. False if there are none.
   */
  writePutOff(): boolean {
    const { unwritten } = this.batch
    if (unwritten === 0) return false
    this.thread.harden()
    this.batch.unwritten = 0
    this.log.write(unwritten)
    this.commits.advance()
    this.onWritten()
    return true
  }

  /** For a transaction whose thread has ended, once its changes are undone. */
  finishOrphan(slot: number): void {
    this.table.finish(slot, true)
    this.release(slot, Counter.Aborts)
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

  /** Returns where the record ends. */
  private logPrepare(txn: Txn, xid: Uint8Array): number {
    const { draft } = this.log
    this.commitChildren(txn)
    const writer = this.writerOf(txn)
    for (const group of saveLocks(this.locks, txn.slot)) {
      draft.begin(RecordType.Locks, writer).endWithJson(group)
      this.append(txn)
    }
    const name = this.locks.table.lockers.nameOf(txn.slot)
    const body: PrepareBody = { id: txn.id, xid: Buffer.from(xid).toString('base64'), name }
    draft.begin(RecordType.Prepare, writer).endWithJson(body)
    return this.append(txn) + draft.length
  }

  /** Returns where the record ends, or HELD. */
  private logCommit(txn: Txn): number {
    const { group } = this
    if (group.role === Role.None) return this.appendCommit(txn)
    if (!group.beginLogging()) return HELD
    try {
      return this.appendCommit(txn)
    } finally {
      group.endLogging()
    }
  }

  private *commitAfterHold(txn: Txn): Steps<void> {
    yield* this.group.awaitEndOfHold()
    const rest = this.commit(txn)
    if (rest instanceof Procedure) yield* rest.steps
  }

  private appendCommit(txn: Txn): number {
    const { group } = this
    txn.awaitsGroup = group.waits === Waits.OtherSites
    const flags = (txn.awaitsGroup ? CommitFlag.AwaitsGroup : 0) | (txn.hasOnlyExpired ? CommitFlag.OnlyExpiry : 0)
    this.log.draft.begin(RecordType.Commit, txn.writer, flags).endCommit()
    txn.commitEnd = this.append(txn) + CommitField.Size
    if (group.role !== Role.None) group.ship()
    return txn.commitEnd
  }

  private *refuseCommit(txn: Txn, error: ClowderError): Steps<void> {
    if (txn.isPrepared) this.locks.table.lockers.handOver(txn.slot, 0)
    else yield* this.abort(txn)
    throw error
  }

  /** If the group does not answer in time, the slot stays, with its locks, for the actor to finish when it does. */
  private *finishWhenSafe(txn: Txn, needs: Needs, sinceMs: number | undefined): Steps<void> {
    const { lockers } = this.locks.table
    try {
      yield* this.commits.awaitSafe(needs, sinceMs)
    } catch (error) {
      throw txn.writer === 0 && codeOf(error) === 'DB_REP_UNKNOWN_OUTCOME' ? unconfirmedRead() : error
    }
    this.close(txn)
    // The actor may be finishing it instead. The caller must not go on while it still holds locks.
    for (this.finishCommit(txn.slot, txn.id); lockers.idOf(txn.slot) === txn.id; this.finishCommit(txn.slot, txn.id)) {
      const wait = new Wait(() => lockers.idOf(txn.slot) !== txn.id)
      wait.deadlineMs = nowMs() + Polls.UnannouncedMs
      yield wait
    }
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
  }

  /** Ends a transaction that is not in the commit queue. */
  private finish(txn: Txn, outcome: Counter.Commits | Counter.Aborts): void {
    const { lockers } = this.locks.table
    this.close(txn)
    if (txn.parent) lockers.dependOn(txn.parent.slot, lockers.dependencyOf(txn.slot))
    if (txn.writer !== 0) this.table.finish(txn.slot, txn.madeTombstones)
    this.release(txn.slot, outcome)
  }

  private close(txn: Txn): void {
    txn.isOpen = false
    txn.parent?.children!.delete(txn)
    this.releaseSnapshot(txn)
  }

  private release(slot: number, outcome: Counter): void {
    this.locks.records.releaseAll(slot)
    const lines = this.queues.linesOf(slot)
    // A child's abort frees records although their writer has not finished.
    if (lines !== 0)
      this.queues.announce(lines, outcome === Counter.Aborts && this.locks.table.lockers.parentOf(slot) !== 0)
    this.thread.counters[outcome]++
    this.table.close(slot)
    this.locks.turns.giveBack()
  }

  releaseSnapshot(txn: Txn): void {
    const { snapshot } = txn.visibility
    if (snapshot && snapshot !== txn.parent?.visibility.snapshot) this.snapshots.release(snapshot)
  }
}
