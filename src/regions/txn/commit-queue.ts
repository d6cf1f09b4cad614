import { ClowderError, codeOf } from '../../common/errors.js'
import { Stall } from '../../runtime/memory/observer.js'
import { fence } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Procedure, type Steps } from '../../runtime/memory/wait.js'
import type { Lockers } from '../lock/lockers.js'
import type { Log } from '../log/log.js'
import { Role } from './group-layout.js'
import type { Group } from './group.js'
import { Need, TxnSlot, txnSlotWord, TxnState, TxnWord } from './txn-layout.js'
import type { TxnTable } from './txn-table.js'
import type { Txn } from './txn.js'

/** How far the log must be written, synced and acknowledged before a commit is as safe as its writer asked. */
export interface Needs {
  written: number
  durable: number
  acknowledged: number
}

/** The rest of a commit that has entered the queue. */
export class QueuedCommit extends Procedure<void> {
  readonly txn: Txn
  readonly needs: Needs

  constructor(steps: Steps<void>, txn: Txn, needs: Needs) {
    super(steps)
    this.txn = txn
    this.needs = needs
  }
}

/**
 * The commits that are logged but not yet final, in order. Others may pass their locks, and then depend on them: such a
 * transaction joins the queue too, even if it only read. `txn-layout.ts` has the invariants.
 */
export class CommitQueue {
  private readonly table: TxnTable
  private readonly lockers: Lockers
  private readonly log: Log
  private readonly group: Group
  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly doubles: Float64Array

  constructor(table: TxnTable, lockers: Lockers, log: Log, group: Group, thread: Thread) {
    this.table = table
    this.lockers = lockers
    this.log = log
    this.group = group
    this.thread = thread
    this.words = table.region.words
    this.doubles = table.region.doubles
  }

  isFinal(ticket: number): boolean {
    return ticket === 0 || ticket <= this.doubles[TxnWord.FinalTicket >> 1]
  }

  /** Adds to `needs` what the commits before it need. A prepared transaction's locks are never passed. */
  enter({ slot, writer, madeTombstones, isPrepared }: Txn, needs: Needs): void {
    const { table, words } = this
    const base = txnSlotWord(slot)
    table.lock()
    const ticket = ++this.doubles[TxnWord.LastTicket >> 1]
    this.raise(needs)
    this.store(TxnWord.Needs, needs)
    this.store(base + TxnSlot.Needs, needs)
    words[base + TxnSlot.MadeTombstones] = Number(madeTombstones)
    words[base + TxnSlot.Next] = 0
    words[
      words[TxnWord.FirstCommit] === 0 ? TxnWord.FirstCommit : txnSlotWord(words[TxnWord.LastCommit]) + TxnSlot.Next
    ] = slot
    words[TxnWord.LastCommit] = slot
    table.setState(slot, TxnState.Committing)
    if (!isPrepared) this.lockers.setTicket(slot, ticket)
    if (!isPrepared && writer !== 0) table.writers.setTicket(writer, ticket)
    table.unlock()
    fence()
  }

  /** Where the group has to acknowledge the log, the replication actor syncs it here while the others sync theirs. */
  *awaitSafe({ written, durable, acknowledged }: Needs, sinceMs?: number): Steps<void> {
    const { group, log, thread } = this
    log.write(written)
    if (!group.hasAcknowledged(acknowledged)) yield* group.awaitAcknowledgement(acknowledged, sinceMs)
    if (log.durable >= durable) return
    const startMs = thread.beginStall()
    for (let wait; (wait = log.syncOrWait(durable));) yield wait
    thread.endStall(Stall.LogSync, startMs)
  }

  /** For a transaction that is not in the queue: waits until the commit with this ticket is final. */
  *awaitFinal(ticket: number): Steps<void> {
    if (this.isFinal(ticket)) return
    const needs = { written: 0, durable: 0, acknowledged: 0 }
    this.table.lock()
    this.raise(needs)
    this.table.unlock()
    try {
      yield* this.awaitSafe(needs)
    } catch (error) {
      // Later commits may be all that the group has failed to answer.
      if (codeOf(error) !== 'DB_REP_UNKNOWN_OUTCOME') throw error
    }
    this.advance()
    if (!this.isFinal(ticket)) throw unconfirmedRead()
  }

  /** Makes the safe commits final. */
  advance(): void {
    this.table.lock()
    this.makeFinal()
    this.table.unlock()
  }

  /** Does the same. True if this one is among them and it falls to the caller to release its locks. */
  claim(slot: number, id: number): boolean {
    const { lockers, table } = this
    table.lock()
    this.makeFinal()
    const isOurs = lockers.idOf(slot) === id && table.stateOf(slot) === TxnState.Final && lockers.threadOf(slot) === 0
    if (isOurs) table.setState(slot, TxnState.Finishing)
    table.unlock()
    return isOurs
  }

  /** The same for the leading ones among several of this thread's own. Returns how many are the caller's to release. */
  claimLeading(commits: readonly QueuedCommit[], start: number): number {
    const { lockers, table } = this
    let end = start
    table.lock()
    this.makeFinal()
    for (; end < commits.length; end++) {
      const { slot, id, epoch } = commits[end].txn
      if (epoch !== this.thread.epoch || lockers.idOf(slot) !== id || table.stateOf(slot) !== TxnState.Final) break
      table.setState(slot, TxnState.Finishing)
    }
    table.unlock()
    return end - start
  }

  get lastTicket(): number {
    return this.doubles[TxnWord.LastTicket >> 1]
  }

  /** Whether a commit that entered now would wait for no sync and no other site. */
  get onlyAwaitsWrites(): boolean {
    return this.group.role === Role.None && this.doubles[(TxnWord.Needs + Need.Durable) >> 1] <= this.log.durable
  }

  /** The slots whose commits probably need no more than the log up to this position. */
  within(position: number): number[] {
    return this.table.slots().filter((slot) => {
      const state = this.table.stateOf(slot)
      const needs = (txnSlotWord(slot) + TxnSlot.Needs) >> 1
      const end = Math.max(
        ...[Need.Written, Need.Durable, Need.Acknowledged].map((need) => this.doubles[needs + need / 2]),
      )
      return (state === TxnState.Committing || state === TxnState.Final) && end <= position
    })
  }

  private makeFinal(): void {
    const { doubles, group, log, words } = this
    for (let slot; (slot = words[TxnWord.FirstCommit]) !== 0;) {
      const base = txnSlotWord(slot)
      const needs = (base + TxnSlot.Needs) >> 1
      if (log.written < doubles[needs + Need.Written / 2] || log.durable < doubles[needs + Need.Durable / 2]) return
      if (!group.hasAcknowledged(doubles[needs + Need.Acknowledged / 2])) return
      words[TxnWord.FirstCommit] = words[base + TxnSlot.Next]
      this.table.closeWriter(slot, TxnState.Final, words[base + TxnSlot.MadeTombstones] === 1)
      // Whoever sees the ticket final must see the changes too.
      fence()
      doubles[TxnWord.FinalTicket >> 1]++
    }
  }

  private raise(needs: Needs): void {
    const { doubles } = this
    needs.written = Math.max(needs.written, doubles[(TxnWord.Needs + Need.Written) >> 1])
    needs.durable = Math.max(needs.durable, doubles[(TxnWord.Needs + Need.Durable) >> 1])
    needs.acknowledged = Math.max(needs.acknowledged, doubles[(TxnWord.Needs + Need.Acknowledged) >> 1])
  }

  private store(word: number, needs: Needs): void {
    this.doubles[(word + Need.Written) >> 1] = needs.written
    this.doubles[(word + Need.Durable) >> 1] = needs.durable
    this.doubles[(word + Need.Acknowledged) >> 1] = needs.acknowledged
  }
}

export const unconfirmedRead = (): ClowderError =>
  new ClowderError(
    'DB_REP_UNAVAIL',
    'this transaction changed nothing, but it read a commit that too few sites have acknowledged. Run it again when the group answers.',
  )
