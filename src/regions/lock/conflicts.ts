import { Entry, Locker, Queue, Space, Status } from './lock-layout.js'
import type { LockModes } from './lock-modes.js'
import type { LockQueues } from './lock-queues.js'
import type { Lockers } from './lockers.js'

/** With no more holders than this, the queue is searched before the locker's own list. */
const FEW_HOLDERS = 4
/** Messages and profiles name a few of a request's obstacles, and look at no more holders, or waiters, than this. */
export const MAX_OBSTACLES = 64

/** Says who stands in whose way. The caller holds the mutex of the object's partition. */
export class Conflicts {
  /** How many locks the last call of `anyHolderBlocks` went past. */
  passed = 0
  private readonly words: Int32Array
  private readonly modes: LockModes
  private readonly lockers: Lockers
  private readonly queues: LockQueues

  constructor(words: Int32Array, modes: LockModes, lockers: Lockers, queues: LockQueues) {
    this.words = words
    this.modes = modes
    this.lockers = lockers
    this.queues = queues
  }

  /** Whether `other`, held or queued earlier, conflicts with this locker's request. */
  between(other: number, locker: number, mode: number): boolean {
    const words = this.words
    return (
      (this.modes.conflictsOf(words[other + Entry.Space], mode) & (1 << words[other + Entry.Mode])) !== 0 &&
      !this.lockers.isSelfOrAncestor(words[other + Entry.Locker], locker)
    )
  }

  /** Whether a held lock keeps the request waiting. If the locker passes it instead, it depends on that commit. */
  blocks(held: number, locker: number, mode: number): boolean {
    if (!this.between(held, locker, mode)) return false
    if (this.words[held + Entry.Space] === Space.Own || !this.lockers.pass(locker, this.words[held + Entry.Locker]))
      return true
    this.passed++
    return false
  }

  anyHolderBlocks(queue: number, locker: number, mode: number): boolean {
    const { queues, words } = this
    const conflicting = this.modes.conflictsOf(words[queue + Entry.Space], mode)
    this.passed = 0
    let left = queues.countHolders(queue, conflicting)
    let held = queues.first(queue, Queue.Holders)
    for (; left > 0 && held !== 0; held = queues.next(queue, Queue.Holders, held)) {
      if ((conflicting & (1 << words[held + Entry.Mode])) === 0) continue
      if (this.blocks(held, locker, mode)) return true
      left--
    }
    return false
  }

  anyWaiterConflicts(queue: number, locker: number, mode: number): boolean {
    const { queues } = this
    for (
      let other = queues.first(queue, Queue.Waiters);
      other !== 0;
      other = queues.next(queue, Queue.Waiters, other)
    ) {
      if (this.between(other, locker, mode)) return true
    }
    return false
  }

  /**
   * The locks that a locker and its ancestors hold on an object. It searches the shorter of
   * their lists and the object's. It must run on the locker's thread, or for the caller's own objects under its mutex.
   */
  heldByLineOf(queue: number, locker: number): number[] {
    const { queues, words } = this
    const holders = queues.holderCount(queue)
    const own = holders > FEW_HOLDERS ? this.searchLockers(queue, locker, holders) : undefined
    if (own) return own
    const found = []
    for (let held = queues.first(queue, Queue.Holders); held !== 0; held = queues.next(queue, Queue.Holders, held)) {
      if (this.lockers.isSelfOrAncestor(words[held + Entry.Locker], locker)) found.push(held)
    }
    return found
  }

  /** The first few holders and waiters of an object, given by its queue or its lone entry, as far as `waiter`. */
  before(object: number, waiter = 0): number[] {
    const { queues } = this
    if (this.words[object + Entry.Status] !== Status.Queue) return [object]
    const entries = []
    for (const list of [Queue.Holders, Queue.Waiters] as const) {
      let other = queues.first(object, list)
      for (let left = MAX_OBSTACLES; left > 0 && other !== 0 && other !== waiter; left--) {
        entries.push(other)
        other = queues.next(object, list, other)
      }
    }
    return entries
  }

  /** The first few holders that a waiter conflicts with, and the first few waiters ahead of it. */
  obstaclesOf(waiter: number): number[] {
    const words = this.words
    return this.before(words[waiter + Entry.Queue], waiter).filter(
      (other) =>
        words[other + Entry.Status] !== Status.Held ||
        this.between(other, words[waiter + Entry.Locker], words[waiter + Entry.Mode]),
    )
  }

  /** Undefined if that would take more than `steps`, or needs another locker's mutex. */
  private searchLockers(queue: number, locker: number, steps: number): number[] | undefined {
    const { lockers, words } = this
    const found = []
    const isOwn = words[queue + Entry.Space] === Space.Own
    if (isOwn && lockers.parentOf(locker) !== 0) return undefined
    for (let slot = locker; slot !== 0; slot = lockers.parentOf(slot)) {
      let entry = lockers.first(slot, isOwn ? Locker.OwnLocks : Locker.RecordLocks)
      for (; entry !== 0; entry = words[entry + Entry.NextOfLocker]) {
        if (steps-- === 0) return undefined
        if (words[entry + Entry.Queue] === queue && words[entry + Entry.Status] === Status.Held) found.push(entry)
      }
    }
    return found
  }
}
