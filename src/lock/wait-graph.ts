import type { Graph } from './cycles.js'
import { Entry, PerThread, perThreadWord } from './lock-layout.js'
import type { LockTable } from './lock-table.js'

function appendTo(map: Map<number, number[]>, key: number, value: number): void {
  const list = map.get(key)
  if (list) list.push(value)
  else map.set(key, [value])
}

/**
 * Which waiting requests must end before which. The caller holds the mutex of every partition that has one of them.
 *
 * A request waits for the requests of each locker in its way, and of that locker's family as far as the two are not
 * related, since a child's locks pass to its parent. With `withQueues` it also waits for the request ahead of it, and
 * for whatever request has a holder's thread parked. A request needs no thread to be granted.
 */
export class WaitGraph implements Graph {
  readonly nodes: readonly number[]
  readonly has: (entry: number) => boolean
  readonly #table: LockTable
  readonly #words: Int32Array
  readonly #withQueues: boolean
  /** For each locker, its own requests and its descendants'. */
  readonly #requestsUnder = new Map<number, number[]>()
  readonly #places = new Map<number, { holders: number[]; ahead: number | undefined }>()
  readonly #edges = new Map<number, number[]>()

  constructor(
    table: LockTable,
    waiters: readonly number[],
    stillWaits: (entry: number) => boolean,
    withQueues: boolean,
  ) {
    this.nodes = waiters.filter(stillWaits)
    this.has = stillWaits
    this.#table = table
    this.#words = table.region.words
    this.#withQueues = withQueues
    for (const waiter of this.nodes) {
      for (let slot = this.lockerOf(waiter); slot !== 0; slot = table.lockers.parentOf(slot)) {
        appendTo(this.#requestsUnder, slot, waiter)
      }
      if (!this.#places.has(waiter)) this.#place(table.queueOf(waiter))
    }
  }

  lockerOf(entry: number): number {
    return this.#words[entry + Entry.Locker]
  }

  edgesOf(waiter: number): number[] {
    let edges = this.#edges.get(waiter)
    if (!edges) {
      const { ahead } = this.#places.get(waiter)!
      const holders = this.#holdersInTheWay(waiter)
      edges = holders.flatMap((holder) => this.#familyRequests(holder, waiter))
      if (this.#withQueues) {
        if (ahead !== undefined) edges.push(ahead)
        const threads = new Set(holders.map((holder) => this.#table.lockers.threadOf(holder)))
        for (const thread of threads) edges.push(...[this.parkedRequestOf(thread)].filter((r) => this.#places.has(r)))
      }
      this.#edges.set(waiter, edges)
    }
    return edges
  }

  /** Whether `waiter` waits for `next` only because that request has a thread parked. */
  isThroughParkedThread(waiter: number, next: number): boolean {
    if (this.#places.get(waiter)!.ahead === next) return false
    return !this.#holdersInTheWay(waiter).some((holder) => this.#familyRequests(holder, waiter).includes(next))
  }

  parkedRequestOf(thread: number): number {
    const entry = Atomics.load(this.#words, perThreadWord(thread) + PerThread.BlockedOn)
    return entry !== 0 && this.#words[entry + Entry.Thread] === thread ? entry : 0
  }

  #place(queue: number[]): void {
    const holders = queue.filter((entry) => !this.has(entry))
    let ahead
    for (const entry of queue.filter((entry) => this.has(entry))) {
      this.#places.set(entry, { holders, ahead })
      ahead = entry
    }
  }

  #holdersInTheWay(waiter: number): number[] {
    const mode = this.#words[waiter + Entry.Mode]
    const { holders } = this.#places.get(waiter)!
    return holders
      .filter((held) => this.#table.conflicts(held, this.lockerOf(waiter), mode))
      .map((h) => this.lockerOf(h))
  }

  #familyRequests(holder: number, waiter: number): number[] {
    const { lockers } = this.#table
    let top = holder
    for (let parent; (parent = lockers.parentOf(top)) !== 0; top = parent) {
      if (lockers.isSelfOrAncestor(parent, this.lockerOf(waiter))) break
    }
    return this.#requestsUnder.get(top) ?? []
  }
}
