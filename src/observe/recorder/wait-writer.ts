import {
  Entry,
  Interval,
  LockerFlag,
  lockerNameWord,
  modeOfRange,
  Range,
  RangeWait,
  Status,
} from '../../regions/lock/lock-layout.js'
import type { LockTable } from '../../regions/lock/lock-table.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { ClaimRecord, NO_BYTES, Note, noteOf, WaitFlag, WaitRecord, wordAfterBytes } from './recorder-layout.js'
import type { SlotNotes } from './slot-notes.js'

/** Where a record is written. */
export interface Target {
  words: Int32Array
  doubles: Float64Array
}

/**
 * Copies a waiting request, and who stands in its way, out of the lock table. The caller holds its partition's mutex.
 */
export class WaitWriter {
  private readonly table: LockTable
  private readonly thread: Thread
  private readonly locks: Int32Array
  private readonly notes: Int32Array
  private readonly slots: SlotNotes
  /** The entries in the way of the request that was last written. */
  readonly others: number[] = []
  private holders = 0
  private isUpgrade = false

  constructor(table: LockTable, thread: Thread, notes: Int32Array, slots: SlotNotes) {
    this.slots = slots
    this.table = table
    this.thread = thread
    this.locks = table.region.words
    this.notes = notes
  }

  /** Writes less than a pending slot holds, and returns the word after it. With `only`, no other obstacle is named. */
  write(target: Target, record: number, entry: number, startMs: number, only?: number): number {
    const { words, doubles } = target
    const locks = this.locks
    const others = this.others
    this.findObstacles(entry)
    if (only !== undefined) {
      others.splice(0, others.length, only)
      this.holders = locks[only + Entry.Status] === Status.Held ? 1 : 0
    }
    doubles[(record + WaitRecord.StartMs) >> 1] = doubles[(record + WaitRecord.EndMs) >> 1] = startMs
    words[record + WaitRecord.Status] = Status.Waiting
    words[record + WaitRecord.Space] = locks[entry + Entry.Space]
    words[record + WaitRecord.Holders] = this.holders
    words[record + WaitRecord.Queued] = others.length - this.holders
    words[record + WaitRecord.Stack] = 0
    words[record + WaitRecord.Flags] = this.isUpgrade ? WaitFlag.Upgrade : 0
    let end = this.writeClaim(target, this.writeObject(words, record, entry), entry)
    for (const other of others) end = this.writeClaim(target, end, other)
    return end
  }

  stackOf(entry: number): number {
    const note = noteOf(entry)
    const isNoted = this.notes[note + Note.Generation] === ((this.locks[entry + Entry.Generation] + 1) | 0)
    return isNoted ? this.notes[note + Note.Stack] : 0
  }

  /** Holders first. One that the request does not conflict with counts only if none does: it then blocks the queue. */
  private findObstacles(entry: number): void {
    const table = this.table
    const locks = this.locks
    const others = this.others
    const locker = locks[entry + Entry.Locker]
    let sharer = 0
    others.length = this.holders = 0
    this.isUpgrade = false
    for (const other of table.conflicts.before(locks[entry + Entry.Queue], entry)) {
      const conflicts = table.conflicts.between(other, locker, locks[entry + Entry.Mode])
      if (locks[other + Entry.Status] !== Status.Held) {
        if (conflicts && others.length - this.holders < WaitRecord.MaxQueued) others.push(other)
      } else if (conflicts) {
        if (this.holders < WaitRecord.MaxHolders) this.addHolder(other)
      } else if (table.lockers.isSelfOrAncestor(locks[other + Entry.Locker], locker)) {
        this.isUpgrade = true
      } else {
        sharer ||= other
      }
    }
    if (this.holders === 0 && sharer !== 0) this.addHolder(sharer)
  }

  private addHolder(entry: number): void {
    if (this.holders === this.others.length) this.others.push(entry)
    else this.others.splice(this.holders, 0, entry)
    this.holders++
  }

  private writeObject(words: Int32Array, record: number, entry: number): number {
    const locks = this.locks
    const name = locks[entry + Entry.Name]
    let end = record + WaitRecord.Size
    if (locks[entry + Entry.Space] >= 0) {
      return this.copy(words, end, name, Math.min(locks[entry + Entry.NameBytes], WaitRecord.MaxNameBytes))
    }
    const range = locks[name + RangeWait.Range]
    const maxBytes = WaitRecord.MaxNameBytes >> 2
    const keyBytes = name === entry + Entry.InlineName ? NO_BYTES : locks[name + RangeWait.KeyBytes]
    end = this.copy(words, end, name + RangeWait.Key, Math.max(NO_BYTES, Math.min(keyBytes, maxBytes * 2)))
    words[record + WaitRecord.RangeKind] = locks[range + Range.Kind]
    words[record + WaitRecord.RangeSerial] = locks[name + RangeWait.Serial]
    // The scanner may be widening its range meanwhile, so a bound can be torn.
    for (const block of [locks[range + Interval.Low], locks[range + Interval.High]]) {
      const length = block === 0 ? NO_BYTES : Math.min(locks[block] >>> 0, maxBytes)
      end = this.copy(words, end, block + 1, length)
    }
    return end
  }

  private writeClaim({ words, doubles }: Target, claim: number, entry: number): number {
    const { lockers } = this.table
    const locks = this.locks
    const slot = locks[entry + Entry.Locker]
    doubles[(claim + ClaimRecord.Locker) >> 1] = lockers.idOf(slot)
    doubles[(claim + ClaimRecord.RootId) >> 1] = lockers.idOf(lockers.rootOf(slot))
    words[claim + ClaimRecord.ThreadId] = this.thread.nodeThreadId(lockers.threadOf(slot) || lockers.creatorOf(slot))
    words[claim + ClaimRecord.Pid] = lockers.processOf(slot) ?? 0
    words[claim + ClaimRecord.Mode] = this.modeOf(entry)
    words[claim + ClaimRecord.Stack] = this.stackOf(entry)
    words[claim + ClaimRecord.Row] = this.slots.rowOf(lockers.rootOf(slot))
    let named = slot
    while (named !== 0 && !lockers.has(named, LockerFlag.HasName)) named = lockers.parentOf(named)
    const name = lockerNameWord(named)
    return this.copy(words, claim + ClaimRecord.Size, name + 1, named === 0 ? NO_BYTES : locks[name])
  }

  /** An entry on a range's name has a mode that only serves the queue. This is what its locker does with the keys. */
  private modeOf(entry: number): number {
    const locks = this.locks
    const name = locks[entry + Entry.Name]
    if (locks[entry + Entry.Space] >= 0) return locks[entry + Entry.Mode]
    if (name !== entry + Entry.InlineName) return locks[name + RangeWait.Mode]
    return modeOfRange(locks, locks[name + RangeWait.Range])
  }

  private copy(words: Int32Array, to: number, from: number, lengthBytes: number): number {
    words[to] = lengthBytes
    for (let word = 0; word * 4 < lengthBytes; word++) words[to + 1 + word] = this.locks[from + word]
    return wordAfterBytes(to, lengthBytes)
  }
}
