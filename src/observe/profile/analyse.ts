import { groupBy, numbering, sumOf, worstOf } from '../../common/lists.js'
import { assignBlame } from './blame.js'
import { blockersOf, chargesOf, contendedHoldsOf } from './blockers.js'
import { groupDeadlocks } from './deadlock-patterns.js'
import { findingsOf } from './findings/index.js'
import type { Conflict, Deadlock, HotObject, Profile, Wait } from '../../api/types/profile.js'
import { PART_LABELS } from './labels.js'
import { lendStacks } from './lent-stacks.js'
import { hotPrefixesOf } from './prefixes.js'
import {
  partyOf,
  siteOf,
  type RecordedConflict,
  type RecordedDeadlock,
  type RecordedWait,
  type Recording,
} from './recording.js'
import { findSelfWaits } from './self-waits.js'

const MAX_OBJECTS = 1000
const MAX_PREFIXES = 100
const MAX_CONFLICTS = 1000
const MAX_WAITS = 5000

const lengthOf = (wait: RecordedWait): number => wait.endMs - wait.startMs

export function analyse({ waits, deadlocks, stretches, conflicts, awaited, ...totals }: Recording): Profile {
  lendStacks(waits, deadlocks)
  const selfWaits = findSelfWaits(waits, stretches, awaited)
  const blame = assignBlame(waits, selfWaits.stretches)
  const objects = hotObjectsOf(waits)
  const profile: Profile = {
    totalWaitMs: totals.causes.lock.waitMs,
    findings: [],
    objects: objects.slice(0, MAX_OBJECTS),
    prefixes: hotPrefixesOf(objects).slice(0, MAX_PREFIXES),
    blockers: blockersOf(blame),
    deadlocks: groupDeadlocks(deadlocks.map(deadlockOf)).flat(),
    ...totals,
    regions: worstOf(totals.regions, (region) => region.waitMs),
    waits: worstOf(waits, lengthOf, MAX_WAITS).map(waitOf),
    holds: contendedHoldsOf(blame.holds),
    charges: chargesOf(blame.holds),
    conflicts: conflictsOf(conflicts),
    selfWaits: selfWaits.found,
  }
  profile.findings = findingsOf(profile)
  return asPlainJson(profile)
}

/** Leaves out what is undefined, unshares objects, and rounds times to the microsecond. */
function asPlainJson(profile: Profile): Profile {
  const round = (name: string, value: unknown) =>
    typeof value === 'number' && (name.endsWith('Ms') || name in PART_LABELS) ? Math.round(value * 1000) / 1000 : value
  return JSON.parse(JSON.stringify(profile, round)) as Profile
}

function hotObjectsOf(waits: RecordedWait[]): HotObject[] {
  const objects = [...groupBy(waits, (wait) => wait.object)].map(([object, queue]) => {
    const lengths = Float64Array.from(queue, lengthOf).sort()
    return {
      ...object,
      waits: queue.length,
      waitMs: sumOf(queue, lengthOf),
      p99WaitMs: lengths[Math.ceil(lengths.length * 0.99) - 1],
      timeouts: queue.filter((wait) => wait.outcome === 'timeout').length,
    }
  })
  return worstOf(objects, (object) => object.waitMs)
}

function conflictsOf(recorded: RecordedConflict[]): Conflict[] {
  const idOf = numbering<object>()
  const groups = groupBy(recorded, ({ object, stack, transaction }) => `${idOf(object)} ${idOf(stack)} ${transaction}`)
  const conflicts = [...groups.values()].map((own) => {
    const { object, stack, transaction } = own[0]
    return { ...object, transaction, site: siteOf(stack), stack: stack.frames, count: own.length }
  })
  return worstOf(conflicts, (conflict) => conflict.count, MAX_CONFLICTS)
}

export function waitOf(wait: RecordedWait): Wait {
  const { waiter, object, startMs, outcome } = wait
  const blockedBy = [
    ...wait.holders.map((claim) => ({ ...partyOf(claim), queued: false })),
    ...wait.queued.map((claim) => ({ ...partyOf(claim), queued: true })),
  ]
  const range = wait.range?.object === object ? undefined : wait.range?.object
  return {
    ...partyOf(waiter),
    ...object,
    range,
    mode: waiter.mode,
    startMs,
    waitMs: lengthOf(wait),
    outcome,
    blockedBy,
  }
}

function deadlockOf({ atMs, victim, cycle }: RecordedDeadlock): Deadlock {
  const steps = cycle.map(({ object, waiter, upgrade, scanned, holder, queued }) => ({
    ...partyOf(waiter),
    ...object,
    mode: waiter.mode,
    upgrade,
    scanned,
    holder: holder && { ...partyOf(holder), mode: holder.mode, queued },
  }))
  return { atMs, victim, cycle: steps }
}
