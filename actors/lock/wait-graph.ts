import type { Graph } from './cycles.js'
import { Entry, PerThread, perThreadWord, Status } from '../../src/regions/lock/lock-layout.js'
import type { LockTable } from '../../src/regions/lock/lock-table.js'

/** Once a wait has ended, its entry may be freed and used again at any moment. */
export interface Waiter {
  entry: number
  generation: number
}

interface Place {
  holders: number[]
  ahead: number | undefined
}

const hasStatus = (words: Int32Array, { entry, generation }: Waiter, status: Status): boolean =>
  Atomics.load(words, entry + Entry.Status) === status && words[entry + Entry.Generation] === generation

export const stillWaits = (words: Int32Array, waiter: Waiter): boolean => hasStatus(words, waiter, Status.Waiting)

function appendTo(map: Map<number, number[]>, key: number, value: number): void {
  const list = map.get(key)
  if (list) list.push(value)
  else map.set(key, [value])
}

/**
 * Which waiting requests must end before which. The caller holds the mutex of every partition that has one of them.
 *
 * A request waits for the requests of each locker in its way, and of that locker's transaction tree as far as the two are not
 * related, since a child's locks pass to its parent. With `withQueues` it also waits for the request ahead of it, and
 * for whatever request has a holder's thread parked. A request needs no thread to be granted.
 */
export class WaitGraph implements Graph {
  /** Every cycle has a request that keeps some holder from letting go, so the search starts from those alone. */
  readonly nodes: readonly number[]
  private readonly table: LockTable
  private readonly words: Int32Array
  private readonly withQueues: boolean
  /** The requests that a search can reach. */
  private readonly waiters = new Map<number, Waiter>()
  /** For each locker, its own requests and its descendants'. */
  private readonly requestsUnder = new Map<number, number[]>()
  private readonly places = new Map<number, Place>()
  private readonly edges = new Map<number, number[]>()

  constructor(table: LockTable, holders: readonly number[], waiters: readonly Waiter[], withQueues: boolean) {
    const { lockers } = table
    const words = table.region.words
    this.table = table
    this.words = words
    this.withQueues = withQueues
    const left = waiters.filter((waiter) => stillWaits(words, waiter))
    const granted =
      left.length === waiters.length ? [] : waiters.filter((waiter) => hasStatus(words, waiter, Status.Held))
    const trees = new Set(
      [...holders, ...granted.map(({ entry }) => entry)].map((entry) => lockers.rootOf(this.lockerOf(entry))),
    )
    const suspects = left.filter(
      ({ entry }) =>
        trees.has(lockers.rootOf(this.lockerOf(entry))) || this.parkedRequestOf(words[entry + Entry.Thread]) === entry,
    )
    this.nodes = suspects.map(({ entry }) => entry)
    for (const waiter of withQueues ? left : suspects) this.waiters.set(waiter.entry, waiter)
    for (const entry of this.nodes) {
      for (let slot = this.lockerOf(entry); slot !== 0; slot = lockers.parentOf(slot)) {
        appendTo(this.requestsUnder, slot, entry)
      }
    }
  }

  has(entry: number): boolean {
    const waiter = this.waiters.get(entry)
    return waiter !== undefined && stillWaits(this.words, waiter)
  }

  lockerOf(entry: number): number {
    return this.words[entry + Entry.Locker]
  }

  edgesOf(waiter: number): number[] {
    let edges = this.edges.get(waiter)
    if (!edges) {
      const { ahead } = this.placeOf(waiter)
      const holders = this.holdersInTheWay(waiter)
      edges = []
      for (const holder of holders) for (const request of this.requestsOfTree(holder, waiter)) edges.push(request)
      if (this.withQueues) {
        if (ahead !== undefined) edges.push(ahead)
        const threads = new Set(holders.map((holder) => this.table.lockers.threadOf(holder)))
        for (const thread of threads) edges.push(...[this.parkedRequestOf(thread)].filter((entry) => this.has(entry)))
      }
      this.edges.set(waiter, edges)
    }
    return edges
  }

  /** Whether `waiter` waits for `next` only because that request has a thread parked. */
  isThroughParkedThread(waiter: number, next: number): boolean {
    if (this.placeOf(waiter).ahead === next) return false
    return !this.holdersInTheWay(waiter).some((holder) => this.requestsOfTree(holder, waiter).includes(next))
  }

  parkedRequestOf(thread: number): number {
    const entry = Atomics.load(this.words, perThreadWord(thread) + PerThread.BlockedOn)
    return entry !== 0 && this.words[entry + Entry.Thread] === thread ? entry : 0
  }

  private placeOf(waiter: number): Place {
    if (!this.places.has(waiter)) {
      const holders = []
      let ahead
      for (const entry of this.table.queueOf(waiter)) {
        if (this.words[entry + Entry.Status] === Status.Held) {
          holders.push(entry)
        } else {
          if (this.waiters.has(entry) && !this.places.has(entry)) this.places.set(entry, { holders, ahead })
          ahead = entry
        }
      }
    }
    return this.places.get(waiter)!
  }

  private holdersInTheWay(waiter: number): number[] {
    const mode = this.words[waiter + Entry.Mode]
    const { holders } = this.placeOf(waiter)
    return holders
      .filter((held) => this.table.conflicts(held, this.lockerOf(waiter), mode))
      .map((h) => this.lockerOf(h))
  }

  private requestsOfTree(holder: number, waiter: number): number[] {
    const { lockers } = this.table
    let top = holder
    for (let parent; (parent = lockers.parentOf(top)) !== 0; top = parent) {
      if (lockers.isSelfOrAncestor(parent, this.lockerOf(waiter))) break
    }
    return this.requestsUnder.get(top) ?? []
  }
}
