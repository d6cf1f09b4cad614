// Two steps commute if their footprints do not conflict. A footprint that is too large only costs orders; one that is
// too small would hide a race. So wherever a call's keys are not known, it touches its whole database.
import { cached } from '../../../common/lists.js'
import type { Descriptor } from '../../../storage/records/descriptor.js'
import { EVERY_KEY, intervalOfKey, overlap, rootOf } from '../trace/tracer.js'
import type { Interval, TracedCall, TracedTxn } from '../trace/tracer.js'
import type { ReusedCatalog } from './catalog.js'

export interface Touch extends Interval {
  /** A database's locks, its committed values, or something else that calls share. */
  readonly space: string
  readonly writes: boolean
  /**
   * For the lock of one key. A request that comes before the release waits for it, and ends as it would have had it come
   * after. So only the order of the requests matters.
   */
  role?: 'request' | 'release'
}

export type Footprint = readonly Touch[]

const ANY_SPACE = '*'
const LOCKS = 'locks of '
const VALUES = 'values of '

export const touch = (space: string, writes: boolean, { low, high }: Interval = EVERY_KEY): Touch => ({
  space,
  writes,
  low,
  high,
  role: undefined,
})

/** The same lock as it is released or granted. Its request has taken its place among the others before. */
export const asPassedOn = (lock: Touch): Touch => (lock.role ? { ...lock, role: 'release' } : lock)

export const EVERYTHING = touch(ANY_SPACE, true)

/** The order in which transactions begin, which decides who loses a deadlock. */
export const AGES = touch('ages', true)

function touchesConflict(a: Touch, b: Touch): boolean {
  if (a.role && b.role && (a.role === 'release' || b.role === 'release')) return false
  if (a.space === b.space) return (a.writes || b.writes) && overlap(a, b)
  return a.space === ANY_SPACE || b.space === ANY_SPACE
}

export const conflict = (a: Footprint, b: Footprint): boolean =>
  a.some((one) => b.some((other) => touchesConflict(one, other)))

/** Numbers and counts tie each record to the others. */
const isKeyed = ({ type, recordNumbers }: Descriptor): boolean =>
  (type === 'btree' || type === 'hash') && !recordNumbers

interface Holdings {
  readonly locks: Touch[]
  /** What its commit changes. */
  readonly values: Touch[]
}

/** The footprints of one order's calls. */
export class Footprints {
  readonly #holdings = new Map<TracedTxn, Holdings>()
  readonly #catalog: ReusedCatalog

  constructor(catalog: ReusedCatalog) {
    this.#catalog = catalog
  }

  /** It also notes what the call's transaction now holds. */
  of(call: TracedCall, task: number): Footprint {
    const { kind, txn, record } = call
    switch (kind) {
      case 'read':
      case 'write':
        return this.#ofAccess(call, task)
      case 'begin':
        return txn?.isolation === 'snapshot' ? [touch('commits', false)] : []
      case 'lockAhead':
        return this.#hold(txn, this.#ofLockAhead(txn!))
      case 'commit':
      case 'abort': {
        const { locks, values } = this.#holdingsOf(txn!)
        return kind === 'commit' && !txn!.parent ? [...locks, ...published(values, task)] : [...locks]
      }
      case 'lock':
      case 'unlock': {
        const object = record.subject === undefined ? EVERY_KEY : intervalOfKey(record.subject)
        return this.#hold(txn, [touch('objects', true, object)])
      }
      case 'sequence':
        return [touch('sequences', true, intervalOfKey(record.subject!))]
      case 'feed':
        return [touch('commits', true), ...this.#hold(txn, [touch('consumers', true)])]
      case 'schema':
        return [EVERYTHING]
      case 'open':
        if (record.database === undefined) return [touch('catalog', false)]
        return [touch('catalog', !this.#catalog.wasSetUp(record.database), intervalOfKey(record.database))]
      default:
        return []
    }
  }

  #ofAccess(call: TracedCall, task: number): Footprint {
    const { kind, txn, record, forUpdate = false } = call
    const { descriptor } = call.database!
    const { name } = descriptor
    const isBounded = isKeyed(descriptor) && !call.isUnbounded && record.index === undefined
    const intervals = !isBounded ? [EVERY_KEY] : record.range ? [record.range] : record.keys!.map(intervalOfKey)
    const touches = (space: string, writes: boolean): Touch[] =>
      intervals.map((interval) => touch(space + name, writes, interval))
    const isOneLock = isBounded && !record.range && intervals.length === 1 && !this.#catalog.hasIndex(descriptor)
    const requests = (writes: boolean): Touch[] => {
      const locks = touches(LOCKS, writes)
      if (isOneLock && txn && !txn.noWait) locks[0].role = 'request'
      return locks
    }
    if (kind === 'write') {
      const locks = requests(true)
      if (this.#catalog.hasUniqueIndex(descriptor)) locks.push(touch(`unique ${name}`, true))
      if (!txn) return [...locks, ...published(touches(VALUES, true), task)]
      this.#holdingsOf(txn).values.push(...touches(VALUES, true))
      return this.#hold(txn, locks)
    }
    if (!txn) return touches(VALUES, false)
    // A retry takes write locks at once on the keys that it has had to wait for.
    if (forUpdate || txn.isolation === 'serializable')
      return this.#hold(txn, requests(forUpdate || rootOf(txn).failed !== undefined))
    return txn.isolation === 'snapshot' ? [] : touches(txn.isolation === 'readCommitted' ? VALUES : LOCKS, false)
  }

  #ofLockAhead({ failed, isolation }: TracedTxn): Touch[] {
    const touches = failed?.failed ? [touch('turns', true)] : []
    if (isolation !== 'snapshot') return touches
    for (let earlier = failed; earlier; earlier = earlier.failed) touches.push(...this.#holdingsOf(earlier).locks)
    return [...touches, touch('commits', false)]
  }

  #hold(txn: TracedTxn | undefined, touches: Touch[]): Touch[] {
    const held = txn ? this.#holdingsOf(txn).locks : []
    const isHeld = (one: Touch): boolean =>
      held.some(
        ({ space, low, high, writes }) =>
          space === one.space && low === one.low && high === one.high && writes === one.writes,
      )
    for (const one of txn ? touches : []) {
      if (one.space !== 'commits' && !isHeld(one)) held.push(asPassedOn(one))
    }
    return touches
  }

  #holdingsOf(txn: TracedTxn): Holdings {
    return cached(this.#holdings, rootOf(txn), () => ({ locks: [], values: [] }))
  }
}

/** Commits of different tasks commute, but none commutes with the taking of a snapshot. */
const published = (values: Touch[], task: number): Touch[] =>
  values.length === 0 ? [] : [...values, touch('commits', true, intervalOfKey(String(task)))]
