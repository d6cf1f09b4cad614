import { LockerFlag } from '../lock/lock-layout.js'
import { limitReached, type Lockers } from '../lock/lockers.js'
import type { Log } from '../log/log.js'
import { Counter, Threads } from '../../runtime/memory/control-layout.js'
import { Mutexes } from '../../runtime/memory/mutexes.js'
import type { Region } from '../../runtime/memory/region.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { OldVersions } from './old-versions.js'
import { TxnSlot, txnSlotWord, TxnState, TxnWord } from './txn-layout.js'
import { Writers } from './writers.js'

/** The least that the change which stores a large value's id takes in the log. */
const MIN_BLOB_CHANGE_BYTES = 64

/** The shared table of transactions. `txn-layout.ts` has the invariants. */
export class TxnTable {
  readonly region: Region
  readonly writers: Writers
  readonly versions: OldVersions
  readonly mutexes: Mutexes
  private readonly words: Int32Array
  private readonly doubles: Float64Array
  private readonly log: Log
  private readonly lockers: Lockers
  private readonly limit: number
  private readonly threadSlot: number

  constructor(log: Log, lockers: Lockers, thread: Thread, maxTransactions: number) {
    this.region = log.region
    this.writers = new Writers(log, lockers)
    this.versions = new OldVersions(this.region, this.writers, thread)
    this.words = this.region.words
    this.doubles = this.region.doubles
    this.mutexes = new Mutexes(this.words, thread, Counter.TxnRegion)
    this.log = log
    this.lockers = lockers
    this.limit = maxTransactions
    this.threadSlot = thread.slot
  }

  lock(): void {
    this.mutexes.lock(TxnWord.Mutex)
  }

  unlock(): void {
    this.mutexes.unlock(TxnWord.Mutex)
  }

  get sizeBytes(): number {
    return (TxnWord.Size - TxnWord.Mutex) * 4
  }

  /** The last id of a transaction or a locker. Only recovery raises it this way. */
  get lastId(): number {
    return this.doubles[TxnWord.LastId >> 1]
  }

  set lastId(id: number) {
    this.doubles[TxnWord.LastId >> 1] = Math.max(id, this.lastId)
  }

  get lastTxnId(): number {
    return this.doubles[TxnWord.LastTxnId >> 1]
  }

  get lastIdBeforeRestart(): number {
    return this.doubles[TxnWord.LastIdBeforeRestart >> 1]
  }

  get lastCheckpoint(): { lsn: number; timeMs: number } {
    return { lsn: this.doubles[TxnWord.CheckpointLsn >> 1], timeMs: this.doubles[TxnWord.CheckpointTimeMs >> 1] }
  }

  set lastCheckpoint({ lsn, timeMs }) {
    this.doubles[TxnWord.CheckpointLsn >> 1] = lsn
    this.doubles[TxnWord.CheckpointTimeMs >> 1] = timeMs
  }

  /** The thread that held this writer's transaction at the last restart, or 0. */
  ownerBeforeRestart(writer: number): number {
    return this.words[TxnWord.PreparedOwners + writer]
  }

  forgetOwnersBeforeRestart(): void {
    this.words.fill(0, TxnWord.PreparedOwners, TxnWord.Size)
  }

  /** Returns the slot. `age` is 0 for a first attempt. Only recovery passes an `id`, and is above the limits. */
  open(parent: number, age: number, name: string | undefined, restoredId = 0): number {
    const words = this.words
    this.lockers.reserve(restoredId !== 0)
    this.lock()
    if (words[TxnWord.Active] >= this.limit && restoredId === 0) {
      this.unlock()
      this.lockers.gauge.lower()
      throw limitReached('maxTransactions', this.limit, 'open transactions')
    }
    if (++words[TxnWord.Active] > words[TxnWord.PeakActive]) words[TxnWord.PeakActive]++
    let slot = words[TxnWord.FreeSlots]
    if (slot !== 0) words[TxnWord.FreeSlots] = words[txnSlotWord(slot) + TxnSlot.Next]
    else slot = ++words[TxnWord.SlotsUsed]
    const id = restoredId || (this.doubles[TxnWord.LastTxnId >> 1] = ++this.doubles[TxnWord.LastId >> 1])
    const base = txnSlotWord(slot)
    words[base + TxnSlot.State] = TxnState.Running
    words[base + TxnSlot.Writer] = 0
    words[base + TxnSlot.QueueLines] = restoredId === 0 ? 0 : ~0
    this.doubles[(base + TxnSlot.BeginLsn) >> 1] = this.log.end
    this.lockers.open(slot, id, age || id, parent, name)
    this.mutexes.release(TxnWord.Mutex)
    return slot
  }

  /** Its locks must be gone. */
  close(slot: number): void {
    const words = this.words
    this.lock()
    this.lockers.close(slot)
    words[txnSlotWord(slot) + TxnSlot.State] = TxnState.Free
    words[txnSlotWord(slot) + TxnSlot.Next] = words[TxnWord.FreeSlots]
    words[TxnWord.FreeSlots] = slot
    words[TxnWord.Active]--
    this.mutexes.release(TxnWord.Mutex)
  }

  takeLockerId(): number {
    this.lock()
    const id = ++this.doubles[TxnWord.LastId >> 1]
    this.unlock()
    return id
  }

  /**
   * For a change that is logged in the same step, or else never. That moves the log on, and no other thread has this
   * slot, so the id is unique for ever. It is exact for as many positions as a stamp can hold.
   */
  takeBlobId(): number {
    return Math.floor(this.log.end / MIN_BLOB_CHANGE_BYTES) * Threads.Max + this.threadSlot
  }

  openWriter(slot: number): number {
    this.lock()
    const writer = this.writers.open(this.log.end)
    this.setWriter(slot, writer)
    this.mutexes.release(TxnWord.Mutex)
    return writer
  }

  /** Ends a transaction that is not in the commit queue, for readers. Its locks and its slot are still to be freed. */
  finish(slot: number, madeTombstones: boolean): void {
    this.lock()
    this.closeWriter(slot, TxnState.Finishing, madeTombstones)
    this.mutexes.release(TxnWord.Mutex)
  }

  /** The caller holds the mutex. */
  closeWriter(slot: number, state: TxnState, madeTombstones: boolean): void {
    this.setState(slot, state)
    if (this.writerOf(slot) !== 0) this.writers.close(this.writerOf(slot))
    if (madeTombstones) this.versions.noteTombstones(this.log.end)
  }

  /** Raised whenever a child has undone changes, which frees keys although their writer has not finished. */
  get childAborts(): number {
    return Atomics.load(this.words, TxnWord.ChildAborts)
  }

  noteChildAbort(): void {
    Atomics.add(this.words, TxnWord.ChildAborts, 1)
  }

  stateOf(slot: number): TxnState {
    return this.words[txnSlotWord(slot) + TxnSlot.State]
  }

  setState(slot: number, state: TxnState): void {
    this.words[txnSlotWord(slot) + TxnSlot.State] = state
  }

  writerOf(slot: number): number {
    return this.words[txnSlotWord(slot) + TxnSlot.Writer]
  }

  setWriter(slot: number, writer: number): void {
    this.words[txnSlotWord(slot) + TxnSlot.Writer] = writer
  }

  beginLsnOf(slot: number): number {
    return this.doubles[(txnSlotWord(slot) + TxnSlot.BeginLsn) >> 1]
  }

  get logEnd(): number {
    return this.log.end
  }

  notePin(slot: number, oldestVisible: number): void {
    this.doubles[(txnSlotWord(slot) + TxnSlot.Pin) >> 1] = oldestVisible
    this.lockers.set(slot, LockerFlag.HasPin)
  }

  /** The slot of the transaction that has a thread's oldest snapshot. 0 if that is a range's or a cursor's own. */
  ownerOfPin(threadSlot: number): number {
    const { lockers } = this
    const pin = this.versions.pinOf(threadSlot)
    const owns = (slot: number): boolean =>
      lockers.creatorOf(slot) === threadSlot &&
      lockers.has(slot, LockerFlag.HasPin) &&
      this.doubles[(txnSlotWord(slot) + TxnSlot.Pin) >> 1] === pin
    const owners = this.slots().filter(owns)
    return owners.reduce((oldest, slot) => (lockers.idOf(slot) < lockers.idOf(oldest) ? slot : oldest), owners[0] ?? 0)
  }

  markPrepared(slot: number, xid: Uint8Array): void {
    const word = TxnWord.Xids + slot * TxnSlot.XidWords
    this.words[word] = xid.length
    this.region.bytes.set(xid, (word + 1) * 4)
    Atomics.store(this.words, txnSlotWord(slot) + TxnSlot.State, TxnState.Prepared)
  }

  xidOf(slot: number): Buffer {
    const word = TxnWord.Xids + slot * TxnSlot.XidWords
    return Buffer.from(this.region.bytes.subarray((word + 1) * 4, (word + 1) * 4 + this.words[word]))
  }

  get active(): number {
    return this.words[TxnWord.Active]
  }

  /** `clear` restarts the peak at the count. The caller holds the mutex. */
  activity(clear: boolean): { active: number; peakActive: number } {
    const activity = { active: this.words[TxnWord.Active], peakActive: this.words[TxnWord.PeakActive] }
    if (clear) this.words[TxnWord.PeakActive] = activity.active
    return activity
  }

  /** Exact under the mutex. */
  slots(): number[] {
    const slots = []
    for (let slot = this.words[TxnWord.SlotsUsed]; slot > 0; slot--) {
      if (this.stateOf(slot) !== TxnState.Free) slots.push(slot)
    }
    return slots
  }
}
