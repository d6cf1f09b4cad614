import { groupBy, numbering, sumOf, worstOf } from '../../common/lists.js'
import { assignBlame, type Hold } from './blame.js'
import { groupDeadlocks } from './deadlock-patterns.js'
import { findingsOf } from './findings.js'
import type {
  Blocker,
  Charge,
  Deadlock,
  Frame,
  HotObject,
  LockedObject,
  Party,
  Profile,
  Wait,
} from '../../api/types/profile.js'
import type { Claim, RecordedDeadlock, RecordedWait, Recording } from './recording.js'

const MAX_OBJECTS = 1000
const MAX_BLOCKERS = 1000
const MAX_CHARGES = 5000
const MAX_WAITS = 5000

const lengthOf = (wait: RecordedWait): number => wait.endMs - wait.startMs
const siteOf = ([frame]: Frame[]): string | undefined => frame && `${frame.file}:${frame.line}`

export function analyse({ waits, deadlocks, ...totals }: Recording): Profile {
  const holds = assignBlame(waits)
  const profile: Profile = {
    totalWaitMs: totals.causes.lock.waitMs,
    findings: [],
    objects: hotObjectsOf(waits),
    blockers: blockersOf(holds),
    deadlocks: groupDeadlocks(deadlocks.map(deadlockOf)).flat(),
    ...totals,
    regions: worstOf(totals.regions, (region) => region.waitMs),
    waits: worstOf(waits, lengthOf, MAX_WAITS).map(waitOf),
    charges: chargesOf(holds),
  }
  profile.findings = findingsOf(profile)
  return asPlainJson(profile)
}

/** Leaves out what is undefined, unshares objects, and rounds times to the microsecond. */
function asPlainJson(profile: Profile): Profile {
  const round = (name: string, value: unknown) =>
    typeof value === 'number' && name.endsWith('Ms') ? Math.round(value * 1000) / 1000 : value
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
  return worstOf(objects, (object) => object.waitMs, MAX_OBJECTS)
}

const blockedMsOf = (holds: Hold[]): number => sumOf(holds, (hold) => hold.blockedMs)

function blockersOf(holds: Hold[]): Blocker[] {
  const groups = groupBy(holds, ({ claim }) => `${siteOf(claim.stack)}\0${claim.name}`)
  const blockers = [...groups.values()].map((own) => {
    const [heaviest] = worstOf([...groupBy(own, (hold) => hold.object).values()], blockedMsOf, 1)
    return {
      name: own[0].claim.name,
      site: siteOf(own[0].claim.stack),
      blockedMs: blockedMsOf(own),
      holds: own.length,
      meanHoldMs: sumOf(own, (hold) => hold.heldMs) / own.length,
      awaited: own.some((hold) => hold.awaited),
      object: heaviest[0].object,
    }
  })
  return worstOf(blockers, (blocker) => blocker.blockedMs, MAX_BLOCKERS)
}

function chargesOf(holds: Hold[]): Charge[] {
  const idOf = numbering<LockedObject | Frame[]>()
  const groups = groupBy(holds, ({ claim, object }) => `${idOf(object)} ${idOf(claim.stack)} ${claim.name}`)
  const charges = [...groups.values()].map((own) => {
    const { claim, object } = own[0]
    return { ...object, name: claim.name, stack: claim.stack, holds: own.length, blockedMs: blockedMsOf(own) }
  })
  return worstOf(charges, (charge) => charge.blockedMs, MAX_CHARGES)
}

const partyOf = ({ locker, name, threadId, stack }: Claim): Party => ({ locker, name, threadId, site: siteOf(stack) })

export function waitOf(wait: RecordedWait): Wait {
  const { waiter, object, startMs, outcome } = wait
  const blockedBy = [
    ...wait.holders.map((claim) => ({ ...partyOf(claim), queued: false })),
    ...wait.queued.map((claim) => ({ ...partyOf(claim), queued: true })),
  ]
  return { ...partyOf(waiter), ...object, mode: waiter.mode, startMs, waitMs: lengthOf(wait), outcome, blockedBy }
}

function deadlockOf({ atMs, victim, cycle }: RecordedDeadlock): Deadlock {
  const steps = cycle.map(({ object, waiter, upgrade, holder, queued }) => ({
    ...partyOf(waiter),
    ...object,
    mode: waiter.mode,
    upgrade,
    holder: holder && { ...partyOf(holder), mode: holder.mode, queued },
  }))
  return { atMs, victim, cycle: steps }
}
