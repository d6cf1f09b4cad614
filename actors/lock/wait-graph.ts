import { Entry, Queue, Space } from '../../src/regions/lock/lock-layout.js'
import type { LockTable } from '../../src/regions/lock/lock-table.js'
import type { Graph } from './cycles.js'
import type { KnownWaiters } from './known-waiters.js'

/**
 * Which waiting requests must end before which. It pins each request as the search comes to it, so no cycle is a
 * phantom.
 *
 * A request waits for the requests of each locker in its way, and of that locker's transaction tree as far as the two
 * are not related, since a child's locks pass to its parent. With `withQueues` it also waits for the requests ahead of
 * it, and for whatever request has a holder's thread parked, here or in another process. A request needs no thread to be granted.
 */
export class WaitGraph implements Graph {
  private readonly table: LockTable
  private readonly waiters: KnownWaiters
  private readonly words: Int32Array
  private readonly withQueues: boolean

  constructor(table: LockTable, waiters: KnownWaiters, withQueues: boolean) {
    this.table = table
    this.waiters = waiters
    this.words = table.region.words
    this.withQueues = withQueues
  }

  has(entry: number): boolean {
    return this.waiters.pin(entry)
  }

  lockerOf(entry: number): number {
    return this.words[entry + Entry.Locker]
  }

  *edgesOf(waiter: number): Generator<number, void> {
    yield* this.edgesToHolders(waiter)
    if (!this.withQueues) return
    const ahead = this.aheadOf(waiter)
    if (ahead !== 0) yield ahead
    const freezers = new Set<number>()
    for (const holder of this.holdersInTheWay(waiter)) {
      freezers.add(this.waiters.freezerOf(holder, this.table.lockers.threadOf(holder)))
    }
    freezers.delete(0)
    yield* freezers
  }

  /** Whether `waiter` waits for `next` only because that request has a thread parked. */
  isThroughParkedThread(waiter: number, next: number): boolean {
    if (this.aheadOf(waiter) === next) return false
    for (const request of this.edgesToHolders(waiter)) if (request === next) return false
    return true
  }

  private *edgesToHolders(waiter: number): Generator<number, void> {
    const { lockers } = this.table
    for (let top of this.holdersInTheWay(waiter)) {
      for (let parent; (parent = lockers.parentOf(top)) !== 0; top = parent) {
        if (lockers.isSelfOrAncestor(parent, this.lockerOf(waiter))) break
      }
      yield* this.waiters.under(top)
    }
  }

  private *holdersInTheWay(waiter: number): Generator<number, void> {
    const { conflicts, modes, queues } = this.table
    const queue = this.words[waiter + Entry.Queue]
    const mode = this.words[waiter + Entry.Mode]
    let left = queues.countHolders(queue, modes.conflictsOf(this.words[waiter + Entry.Space], mode))
    for (
      let held = queues.first(queue, Queue.Holders);
      left > 0 && held !== 0;
      held = queues.next(queue, Queue.Holders, held)
    ) {
      if (!conflicts.between(held, this.lockerOf(waiter), mode)) continue
      left--
      yield this.lockerOf(held)
    }
  }

  /**
   * A request that stands for all those ahead of this one, or 0. They wait for the same holders, so they add nothing
   * if every holder is in its way. Among records' two modes, the first waits for whoever any of them waits for.
   */
  private aheadOf(waiter: number): number {
    const { conflicts, queues } = this.table
    const queue = this.words[waiter + Entry.Queue]
    const first = queues.first(queue, Queue.Waiters)
    if (first === waiter) return 0
    let held = queues.first(queue, Queue.Holders)
    const mode = this.words[waiter + Entry.Mode]
    while (held !== 0 && conflicts.between(held, this.lockerOf(waiter), mode))
      held = queues.next(queue, Queue.Holders, held)
    if (held === 0) return 0
    const space = this.words[waiter + Entry.Space]
    const firstMeetsAll = space !== Space.Own || this.table.modes.excludesAll(this.words[first + Entry.Mode])
    return firstMeetsAll ? first : this.words[waiter + Entry.Previous]
  }
}
