import { groupBy } from '../../common/lists.js'
import type { HoldPart, HoldParts, LockedObject } from '../../api/types/profile.js'
import type { Claim, RangeLock, RecordedWait, Stretch } from './recording.js'

/** How far a chain of waiting holders is followed. */
const MAX_CHAIN = 12
/** Less waiting than this is not worth following further. */
const NEGLIGIBLE_MS = 0.001

/** One locker's hold of one object, for as long as others wanted it. */
export interface Hold {
  claim: Claim
  object: LockedObject
  /** For how long it held the object and was not itself waiting for a lock. */
  heldMs: number
  /** The waiting charged to it, which includes that of those stuck behind its waiters. */
  blockedMs: number
  parts: HoldParts
  /** When others first and last waited for it. */
  startMs: number
  endMs: number
  /** Another transaction of its thread began to wait meanwhile. */
  awaited: boolean
}

interface Interval {
  startMs: number
  endMs: number
}

/** A stretch of time in which neither an object's holders nor its waiters changed. */
interface Period extends Interval {
  holds: Hold[]
  waiters: number
}

/** A stretch of time in which a transaction tree waited for one object. */
interface Stall extends Interval {
  lock: Lock
}

export interface Blame {
  holds: Hold[]
  /** By a transaction tree's id: what it did, in order, and the waiting that each stretch caused. */
  stretches: Map<number, ChargedStretch[]>
}

export interface ChargedStretch extends Stretch {
  blockedMs: number
}

type Lock = LockedObject | RangeLock

const lockOf = (wait: RecordedWait): Lock => wait.range ?? wait.object

/**
 * Charges every moment of every wait to the holders of that moment, in equal shares. A holder that is itself waiting
 * passes its share on to whoever blocks it, so that a convoy is charged to its head. The charges add up to the waits.
 */
export function assignBlame(waits: readonly RecordedWait[], recorded: readonly Stretch[]): Blame {
  const stretches = new Map<number, ChargedStretch[]>()
  for (const [rootId, own] of groupBy(recorded, (stretch) => stretch.rootId)) stretches.set(rootId, inOrder(own))
  const periods = new Map<Lock, Period[]>()
  for (const [lock, queue] of groupBy(waits, lockOf)) periods.set(lock, periodsOf(queue))
  const stalls = new Map<number, Stall[]>()
  for (const [rootId, own] of groupBy(waits, (wait) => wait.waiter.rootId)) stalls.set(rootId, stallsOf(own))

  const chain: number[] = []
  const add = (hold: Hold, part: HoldPart, ms: number, waiters: number): void => {
    if (ms <= 0) return
    hold.parts[part] = (hold.parts[part] ?? 0) + ms * waiters
    hold.blockedMs += ms * waiters
    if (chain.length === 0) hold.heldMs += ms
  }
  const keep = (hold: Hold, startMs: number, endMs: number, waiters: number): void => {
    let restMs = endMs - startMs
    overlaps(stretches.get(hold.claim.rootId), startMs, endMs, (stretch, fromMs, toMs) => {
      const preemptedMs =
        stretch.preemptedMs && ((toMs - fromMs) * stretch.preemptedMs) / (stretch.endMs - stretch.startMs)
      restMs -= toMs - fromMs
      stretch.blockedMs += (toMs - fromMs - preemptedMs) * waiters
      add(hold, stretch.part, toMs - fromMs - preemptedMs, waiters)
      add(hold, 'preempted', preemptedMs, waiters)
    })
    add(hold, hold.claim.isTraced ? 'database' : 'unknown', restMs, waiters)
  }
  const charge = (hold: Hold, startMs: number, endMs: number, waiters: number): void => {
    const { rootId } = hold.claim
    if ((endMs - startMs) * waiters <= NEGLIGIBLE_MS) return keep(hold, startMs, endMs, waiters)
    // If a transaction tree comes up twice in the chain, it is deadlocked or its siblings block each other. The charge
    // then stays with it.
    const isCycle = chain.includes(rootId)
    let keptUntilMs = startMs
    if (isCycle || chain.length < MAX_CHAIN) {
      overlaps(stalls.get(rootId), startMs, endMs, (stall, stallStartMs, stallEndMs) =>
        overlaps(periods.get(stall.lock), stallStartMs, stallEndMs, ({ holds }, fromMs, toMs) => {
          keep(hold, keptUntilMs, fromMs, waiters)
          keptUntilMs = toMs
          if (isCycle) return add(hold, 'deadlock', toMs - fromMs, waiters)
          chain.push(rootId)
          for (const next of holds) charge(next, fromMs, toMs, waiters / holds.length)
          chain.pop()
        }),
      )
    }
    keep(hold, keptUntilMs, endMs, waiters)
  }

  const all = new Set<Hold>()
  for (const { holds, startMs, endMs, waiters } of [...periods.values()].flat()) {
    for (const hold of holds) {
      if (!all.has(hold)) hold.startMs = startMs
      hold.endMs = endMs
      all.add(hold)
      charge(hold, startMs, endMs, waiters / holds.length)
    }
  }
  return { holds: [...all], stretches }
}

/** A thread may end a stretch just as the end of the profile records it, so they are cut to be disjoint. */
function inOrder(stretches: Stretch[]): ChargedStretch[] {
  const ordered: ChargedStretch[] = []
  for (const stretch of stretches.toSorted((a, b) => a.startMs - b.startMs)) {
    const startMs = Math.max(stretch.startMs, ordered.at(-1)?.endMs ?? -Infinity)
    const preemptedMs = Math.min(stretch.preemptedMs, stretch.endMs - startMs)
    if (stretch.endMs > startMs) ordered.push({ ...stretch, startMs, preemptedMs, blockedMs: 0 })
  }
  return ordered
}

/**
 * Releases are not recorded, since that would tax every lock. Instead each new waiter tells who holds the object, and
 * each grant tells that those it conflicted with have left.
 */
function periodsOf(waits: RecordedWait[]): Period[] {
  const { object } = waits[0].range ?? waits[0]
  const events = waits.flatMap((wait) => [
    { atMs: wait.startMs, wait, begins: true },
    { atMs: wait.endMs, wait, begins: false },
  ])
  events.sort((a, b) => a.atMs - b.atMs)
  const periods: Period[] = []
  const waiting = new Set<number>()
  let holds: Hold[] = []
  let waiters = 0
  const holdOf = (claim: Claim): Hold =>
    holds.find((hold) => hold.claim.locker === claim.locker) ?? {
      claim,
      object,
      heldMs: 0,
      blockedMs: 0,
      parts: {},
      startMs: 0,
      endMs: 0,
      awaited: false,
    }

  events.forEach(({ atMs, wait, begins }, index) => {
    const { waiter } = wait
    waiters += begins ? 1 : -1
    if (begins) {
      waiting.add(waiter.locker)
      const inTheWay = wait.holders.length > 0 ? wait.holders : wait.queued
      if (inTheWay.length > 0) holds = inTheWay.map(holdOf)
      for (const hold of holds) {
        hold.awaited ||=
          hold.claim.threadId === waiter.threadId && waiter.pid === undefined && hold.claim.rootId !== waiter.rootId
      }
    } else {
      waiting.delete(waiter.locker)
      const sharers = waiter.mode === 'read' ? holds.filter((hold) => hold.claim.mode === 'read') : []
      if (wait.outcome === 'granted') holds = [...new Set([...sharers, holdOf(waiter)])]
    }
    const endMs = events[index + 1]?.atMs
    if (waiters === 0 || endMs === atMs || holds.length === 0) return
    // A holder that waits to upgrade is in the same queue as the rest.
    const running = holds.filter((hold) => !waiting.has(hold.claim.locker))
    periods.push({ startMs: atMs, endMs, holds: running.length > 0 ? running : holds, waiters })
  })
  return periods
}

/** Where siblings wait at the same time, only the earlier wait counts for their transaction tree. */
function stallsOf(waits: RecordedWait[]): Stall[] {
  const stalls: Stall[] = []
  for (const wait of waits.toSorted((a, b) => a.startMs - b.startMs)) {
    const { startMs, endMs } = wait
    const fromMs = Math.max(startMs, stalls.at(-1)?.endMs ?? startMs)
    if (endMs > fromMs) stalls.push({ lock: lockOf(wait), startMs: fromMs, endMs })
  }
  return stalls
}

/** Visits the part of each interval that lies between two times. The intervals are sorted and disjoint. */
function overlaps<T extends Interval>(
  intervals: T[] | undefined,
  startMs: number,
  endMs: number,
  visit: (interval: T, fromMs: number, toMs: number) => void,
): void {
  if (!intervals) return
  let [first, high] = [0, intervals.length]
  while (first < high) {
    const middle = (first + high) >>> 1
    if (intervals[middle].endMs <= startMs) first = middle + 1
    else high = middle
  }
  for (let index = first; index < intervals.length && intervals[index].startMs < endMs; index++) {
    const interval = intervals[index]
    visit(interval, Math.max(startMs, interval.startMs), Math.min(endMs, interval.endMs))
  }
}
