import type { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import type { Thread } from '../../runtime/memory/thread.js'
import { Procedure, until, Wait, type Outcome, type Steps } from '../../runtime/memory/wait.js'
import {
  Entry,
  Locker,
  LockerFlag,
  LockLimit,
  partitionOf,
  PerThread,
  perThreadWord,
  Space,
  Status,
} from './lock-layout.js'
import type { LockTable, Requester } from './lock-table.js'
import type { LockWaits } from './lock-waits.js'

/** A granted lock. It is plain numbers, so it stays good when it is posted to another thread. */
export interface LockHandle {
  readonly entry: number
  readonly generation: number
  readonly epoch: number
  readonly instance: number
}

export interface OwnRequester extends Requester {
  readonly id: number
}

export const unknownLocker = (id: number): Error => invalid(`there is no locker ${id}: it was freed, or never created`)

/** The locks that callers take on objects of their own. Any thread may use any locker. */
export class OwnLocks {
  private readonly table: LockTable
  private readonly waits: LockWaits
  private readonly thread: Thread
  private readonly words: Int32Array
  private readonly instance: number

  constructor(table: LockTable, waits: LockWaits, thread: Thread, instance: number) {
    this.instance = instance
    this.table = table
    this.waits = waits
    this.thread = thread
    this.words = table.region.words
  }

  /** The request is granted or queued before this returns. */
  get(requester: OwnRequester, object: Bytes, mode: number): Outcome<LockHandle> {
    const table = this.table
    const { lockers } = table
    const { slot } = requester
    table.name.set(Space.Own, object.view, 0, object.length)
    this.lockLocker(slot, requester.id)
    if (slot >= LockLimit.FirstPlainLocker) lockers.setThread(slot, this.thread.slot)
    try {
      const result = table.request(requester, mode)
      const entry = Math.abs(result)
      const handle = {
        entry,
        generation: this.words[entry + Entry.Generation],
        epoch: this.thread.epoch,
        instance: this.instance,
      }
      if (result > 0) return handle
      const outcome = this.waits.outcomeOf(result, requester, mode)
      if (outcome instanceof Wait) return new Procedure(whenGranted(outcome, handle))
      throw outcome
    } finally {
      lockers.unlock(slot)
    }
  }

  /** False if the lock is not held. */
  put(entry: number, generation: number, all: boolean): boolean {
    const words = this.words
    const { lockers } = this.table
    for (;;) {
      if (words[entry + Entry.Generation] !== generation || words[entry + Entry.Space] !== Space.Own) return false
      const slot = words[entry + Entry.Locker]
      lockers.lock(slot)
      // A child's commit may have passed it up meanwhile.
      const isSameLocker = words[entry + Entry.Locker] === slot
      const isHeld = words[entry + Entry.Generation] === generation && words[entry + Entry.Status] === Status.Held
      if (isSameLocker && isHeld) this.table.release(entry, all)
      lockers.unlock(slot)
      if (isSameLocker) return isHeld
    }
  }

  putAll(slot: number, id: number): void {
    const { lockers } = this.table
    this.lockLocker(slot, id)
    const held = lockers.entries(slot, Locker.OwnLocks).filter((entry) => this.isHeld(entry))
    for (const entry of held) this.table.release(entry, true)
    lockers.unlock(slot)
  }

  /** Releases every locker's locks on the object. */
  putObject(object: Bytes): void {
    const table = this.table
    const partition = partitionOf(table.name.set(Space.Own, object.view, 0, object.length).hash)
    table.mutexes.lock(partition)
    const found = this.words[table.chains.linkOf(table.name)]
    const isQueue = this.words[found + Entry.Status] === Status.Queue
    const held = (found === 0 ? [] : isQueue ? table.queues.members(found) : [found])
      .filter((entry) => this.isHeld(entry))
      .map((entry) => [entry, this.words[entry + Entry.Generation]])
    table.mutexes.unlock(partition)
    for (const [entry, generation] of held) this.put(entry, generation, true)
  }

  /** With `force`, whatever the locker holds or waits for goes with it. */
  freeLocker(slot: number, id: number, force: boolean): void {
    const { lockers } = this.table
    this.lockLocker(slot, id)
    const entries = lockers.entries(slot, Locker.OwnLocks)
    const isRefused = entries.length > 0 && !force
    if (!isRefused) {
      for (const entry of entries) this.table.discard(entry)
      lockers.close(slot)
    }
    lockers.unlock(slot)
    if (isRefused) throw invalid(`locker ${id} still holds or waits for ${entries.length} locks. Release them first.`)
    lockers.recyclePlain(slot)
  }

  /** For a thread that has ended: withdraws what it waited for, and frees the lockers that it created. */
  forgetThread(threadSlot: number): void {
    const table = this.table
    const { lockers } = table
    const words = this.words
    const parked = Atomics.exchange(words, perThreadWord(threadSlot) + PerThread.BlockedOn, 0)
    if (parked !== 0 && words[parked + Entry.Thread] === threadSlot) table.withdraw(parked)
    for (const slot of lockers.plainSlots()) {
      lockers.lock(slot)
      const id = lockers.idOf(slot)
      for (const entry of lockers.entries(slot, Locker.OwnLocks)) {
        if (!this.isHeld(entry) && words[entry + Entry.Thread] === threadSlot) table.discard(entry)
      }
      if (lockers.threadOf(slot) === threadSlot) lockers.setThread(slot, lockers.creatorOf(slot))
      lockers.unlock(slot)
      if (id !== 0 && lockers.creatorOf(slot) === threadSlot) this.freeLocker(slot, id, true)
    }
  }

  private isHeld(entry: number): boolean {
    return this.words[entry + Entry.Status] === Status.Held
  }

  private lockLocker(slot: number, id: number): void {
    const { lockers } = this.table
    lockers.lock(slot)
    if (lockers.idOf(slot) === id && !lockers.has(slot, LockerFlag.IsEnding)) return
    lockers.unlock(slot)
    throw unknownLocker(id)
  }
}

function* whenGranted(wait: Wait, handle: LockHandle): Steps<LockHandle> {
  yield* until(wait)
  return handle
}
