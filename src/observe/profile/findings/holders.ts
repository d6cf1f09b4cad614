import { groupBy, sumOf, worstOf } from '../../../common/lists.js'
import type { Blocker, Charge, Finding, HoldParts, Profile } from '../../../api/types/profile.js'
import { INCIDENTAL_PARTS, partsOf } from '../blockers.js'
import {
  codeLabel,
  countOf,
  durationLabel,
  entriesOf,
  objectLabel,
  partsLabel,
  percentLabel,
  prefixLabel,
} from '../labels.js'
import { narrowestWithMost } from '../prefixes.js'
import { NO_TRANSACTION } from '../recording.js'
import { boundsLabel, capitalise, heldLabel } from './wording.js'

/** Waiting is worth a finding once it has cost this share of the profile's duration, and this long. */
const NOTABLE_SHARE = 0.1
const NOTABLE_MS = 10
/** Transactions feel their waits once those take this share of their time. */
const FELT_SHARE = 0.15
/** A transaction that only reads and writes a few records takes less than this for each part of a hold. */
const SLOW_MS = { await: 0, work: 1, eventLoop: 15, database: 5, otherProcess: 3, unknown: 2 }
const FEWEST_WAITS = 20
const FEWEST_KEYS_IN_A_PREFIX = 4

type Wording = Pick<Finding, 'kind' | 'title' | 'remedy'>

/** What is left if the machine had been idle, and nothing had deadlocked. */
const ownMsOf = (parts: HoldParts): number =>
  sumOf(entriesOf(parts), ([part, ms]) => (INCIDENTAL_PARTS.includes(part) ? 0 : ms))

const meanSyncMs = ({ causes: { logSync } }: Profile): number => logSync.waitMs / Math.max(1, logSync.waits)

/** Judges an amount of waiting against the whole profile. */
function notabilityIn({
  transactions,
  totalWaitMs,
  durationMs,
  blockers,
}: Profile): (ms: number, share: number) => boolean {
  const leastMs = Math.max(NOTABLE_MS, durationMs * NOTABLE_SHARE)
  const unfelt = transactions.filter(({ waitMs, totalMs, timeouts }) => waitMs < totalMs * FELT_SHARE && timeouts === 0)
  const isFelt = totalWaitMs - sumOf(unfelt, ({ waitMs }) => waitMs) > leastMs
  const wholeMs = sumOf(blockers, ({ parts }) => ownMsOf(parts))
  return (ms, share) => isFelt && ms > leastMs && ms > wholeMs * share
}

function isSlow({ largest: { part, typicalMs } }: Blocker, profile: Profile): boolean {
  // A commit may keep its locks until the log is synced, and a slow disk is not to be taken for slow code.
  const allowanceMs = part === 'unknown' ? 2 * meanSyncMs(profile) : 0
  return part in SLOW_MS && typicalMs >= SLOW_MS[part as keyof typeof SLOW_MS] + allowanceMs
}

const scans = ({ scanMs, blockedMs }: Blocker): boolean => scanMs > blockedMs / 2

const SNAPSHOT = "give it `isolation: 'snapshot'`, which takes no locks and still reads one consistent state"

function wordingOf(blocker: Blocker, profile: Profile): Wording {
  const { part, until } = blocker.largest
  const who = codeLabel(blocker)
  const counts = profile.transactions.find(({ name }) => name === blocker.transaction)
  const onlyReads = blocker.mode === 'read' && counts !== undefined && counts.commits > 0 && counts.writes === 0
  if (part === 'eventLoop' && isSlow(blocker, profile)) {
    return {
      kind: 'event-loop-stall',
      title: `Other code blocks the event loop while ${who} holds a lock`,
      remedy:
        'Move the code that blocks that thread to a worker, or cut it into pieces of a few milliseconds; ' +
        '`node --cpu-prof` shows which it is. Or run these transactions on a thread that does nothing else.',
    }
  }
  if (scans(blocker) && (part !== 'await' || !counts?.writes)) {
    return {
      kind: 'scan-blocks-writers',
      title: `A scan in ${who} keeps writers waiting`,
      remedy: counts?.writes
        ? 'Scan less: narrow the range or give it a `limit`. Or find the keys outside the transaction, where a range reads a ' +
          'snapshot, and read each again inside it with `forUpdate: true`.'
        : `${onlyReads ? 'It only reads, so' : 'If it only reads,'} ${SNAPSHOT}. A serializable scan locks its range until the transaction ends.`,
    }
  }
  const [what, cure] = {
    await: [
      'across a slow await',
      'Await the slow call before the transaction, or after it with `txn.afterCommit`, or take this lock after that call.',
    ],
    work: [
      'while it computes',
      'Compute before the transaction or after it, or take this lock once the result is ready.',
    ],
    otherProcess: [
      'across a slow await or long work in its own process',
      'Do the slow work before the transaction or after it. If its calls time out, check that none lacks `{ txn }`.',
    ],
    database: ['through long database calls', 'Split the work into shorter transactions, or touch these keys last.'],
    unknown: [
      blocker.awaited ? 'across a slow await' : 'across a slow await or long work',
      'Do the slow work before taking the lock or after releasing it. A profile that starts before the holder does tells more.',
    ],
  }[part as 'await' | 'work' | 'database' | 'otherProcess' | 'unknown']
  const isStuck =
    until === 'open' ||
    profile.waits.some(
      (wait) =>
        wait.outcome === 'waiting' &&
        wait.waitMs > profile.durationMs / 2 &&
        wait.blockedBy[0]?.transaction === blocker.transaction,
    )
  const remedies = [
    onlyReads
      ? `It only reads, so ${SNAPSHOT}.`
      : `${cure}${blocker.transaction === NO_TRANSACTION ? '' : ' A lock is kept until its transaction ends.'}`,
    ...(isStuck
      ? [
          'It had not ended when the profile stopped: check that something ends it, and that no call which it awaits lacks `{ txn }`.',
        ]
      : []),
  ]
  return { kind: 'slow-holder', title: `${capitalise(who)} holds a lock ${what}`, remedy: remedies.join(' ') }
}

function partsSentence(parts: HoldParts): string {
  const isOverloaded = (parts.preempted ?? 0) > sumOf(entriesOf(parts), ([, ms]) => ms) / 2
  return `The waiting was for: ${partsLabel(parts)}.${isOverloaded ? ' The machine has more busy threads than cores.' : ''}`
}

function largestPartSentence({ largest, parts }: Blocker): string {
  const [length, bounds] = [durationLabel(largest.typicalMs), boundsLabel(largest)]
  const subjects: Partial<Record<string, string>> = {
    await: 'The await',
    work: 'The computing',
    eventLoop: 'A stall',
    otherProcess: 'A pause',
  }
  const subject = subjects[largest.part]
  const place = bounds && largest.part !== 'eventLoop' ? `, ${bounds}` : ''
  return `${subject ? `${subject} takes about ${length}${place}. ` : ''}${partsSentence(parts)}`
}

/** The transactions that keep their locks for too long. The scans of `deadlocking` ones have a finding already. */
export function holderFindings(profile: Profile, deadlocking: Set<string | undefined>): Finding[] {
  const isNotable = notabilityIn(profile)
  return profile.blockers
    .filter((blocker) => isSlow(blocker, profile) || (scans(blocker) && !deadlocking.has(blocker.transaction)))
    .filter((blocker) => isNotable(ownMsOf(blocker.parts), 0.1))
    .map((blocker) => ({
      ...wordingOf(blocker, profile),
      detail:
        `It had a lock that others wanted ${countOf(blocker.holds, 'time')} (${heldLabel(blocker)}), and caused ` +
        `${durationLabel(blocker.blockedMs)} of waiting, ${percentLabel(blocker.blockedMs, profile.totalWaitMs)} of all lock waits. ` +
        largestPartSentence(blocker),
      waitMs: ownMsOf(blocker.parts),
      ...placeOf(blocker),
    }))
}

export const placeOf = ({ transaction, site, stack }: Pick<Charge, 'transaction' | 'site' | 'stack'>) => ({
  transaction,
  site,
  stack: stack.length > 0 ? stack : undefined,
})

const chargedMsOf = (charges: Charge[]): number => sumOf(charges, ({ parts }) => ownMsOf(parts))

/** The charge that stands for the code behind most of these. */
function mainCodeOf(charges: Charge[]): Charge {
  const [own] = worstOf([...groupBy(charges, (charge) => charge.transaction).values()], chargedMsOf, 1)
  const placed = [
    ...groupBy(
      own.filter(({ site }) => site),
      ({ site }) => site,
    ).values(),
  ]
  return (worstOf(placed, chargedMsOf, 1).at(0) ?? own)[0]
}

function holdersSentence(charges: Charge[], profile: Profile): string {
  const parts = partsOf(charges)
  const sync = entriesOf(parts)[0]?.[0] === 'commit' && meanSyncMs(profile) > 0
  return (
    `Its holders are quick, but there are many; the costliest is ${codeLabel(mainCodeOf(charges))}. ${partsSentence(parts)}` +
    (sync ? ` A sync of the log took ${durationLabel(meanSyncMs(profile))}.` : '')
  )
}

/** The keys for which quick transactions queue. `explained` are those whose queues have another cause. */
export function queueFindings(profile: Profile, explained: Set<string>): Finding[] {
  const { totalWaitMs } = profile
  const isNotable = notabilityIn(profile)
  const slow = profile.blockers.filter((blocker) => isSlow(blocker, profile) || scans(blocker))
  const isSlowCode = (charge: Charge): boolean => slow.some(({ transaction }) => transaction === charge.transaction)
  const quick = profile.charges.filter((charge) => !isSlowCode(charge) && !explained.has(objectLabel(charge)))
  const byObject = groupBy(quick, objectLabel)
  const hotKeys = profile.objects.flatMap((object): Finding[] => {
    const charges = byObject.get(objectLabel(object)) ?? []
    if (object.waits < FEWEST_WAITS || !isNotable(chargedMsOf(charges), 0.25)) return []
    const commits = entriesOf(partsOf(charges))[0][0] === 'commit' && meanSyncMs(profile) > 0
    return [
      {
        kind: 'hot-key',
        title: `Transactions queue for ${objectLabel(object)}`,
        detail:
          `It had ${countOf(object.waits, 'wait')}, ${durationLabel(object.waitMs)} in all and ` +
          `${percentLabel(object.waitMs, totalWaitMs)} of all lock waits. ${holdersSentence(charges, profile)}`,
        remedy:
          (commits
            ? 'If these use `env.begin`, use `env.transaction`, which goes on as soon as the commit before it is logged. '
            : '') +
          'If the key hands out numbers, take them from a sequence (`env.openSequence`), which locks nothing. If it is a total, ' +
          'make `db.increment` or `db.update` the last call of the transaction, or split it over several keys and add them up when reading.',
        waitMs: chargedMsOf(charges),
        ...placeOf(mainCodeOf(charges)),
      },
    ]
  })
  return hotKeys.length > 0 ? hotKeys : hotPrefix(profile, explained, isNotable)
}

function hotPrefix(
  profile: Profile,
  explained: Set<string>,
  isNotable: (ms: number, share: number) => boolean,
): Finding[] {
  const { totalWaitMs, objects, blockers } = profile
  const prefix = narrowestWithMost(profile.prefixes, totalWaitMs)
  if (
    !prefix ||
    prefix.keys < FEWEST_KEYS_IN_A_PREFIX ||
    prefix.waits < FEWEST_WAITS ||
    objects[0].waitMs > prefix.waitMs / 2
  )
    return []
  // Writers that wait for a scan wait for many keys, through no fault of those keys.
  const holders = blockers.filter((blocker) => !scans(blocker))
  const charges = profile.charges.filter(
    (charge) =>
      charge.database === prefix.database &&
      !explained.has(objectLabel(charge)) &&
      holders.some(({ transaction }) => transaction === charge.transaction),
  )
  const waitMs = Math.min(chargedMsOf(charges), prefix.waitMs)
  if (!isNotable(waitMs, 0.5)) return []
  // A slow holder is the cause of its queues, so it comes first.
  const slowMs = Math.max(
    0,
    ...holders.filter((blocker) => isSlow(blocker, profile)).map(({ parts }) => ownMsOf(parts)),
  )
  const main = mainCodeOf(charges)
  return [
    {
      kind: 'hot-prefix',
      title: `${capitalise(prefixLabel(prefix))} have ${percentLabel(prefix.waitMs, totalWaitMs)} of the waiting`,
      detail:
        `${countOf(prefix.keys, 'key')} there had ${countOf(prefix.waits, 'wait')}, ${durationLabel(prefix.waitMs)} in all, and no ` +
        `one key stands out. Their costliest holder is ${codeLabel(main)}. ${partsSentence(partsOf(charges))}`,
      remedy:
        'Too many transactions work on too few keys there. Split those records so that each transaction has its own, change them ' +
        'with `db.update` or `db.increment` at the end of the transaction, or let fewer run at once for that prefix.',
      waitMs: slowMs > waitMs / 4 ? Math.min(waitMs, slowMs) : waitMs,
      ...placeOf(main),
    },
  ]
}
