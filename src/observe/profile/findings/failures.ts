import { groupBy, sumOf, worstOf } from '../../../common/lists.js'
import type { Deadlock, DeadlockStep, Finding, Party, Profile } from '../../../api/types/profile.js'
import { codeLabel, countLabel, countOf, durationLabel, objectLabel, percentLabel, siteLabel } from '../labels.js'
import { NO_TRANSACTION } from '../recording.js'
import { placeOf } from './holders.js'
import { capitalise, listOf } from './wording.js'

/** Retries make a rare deadlock harmless. These are shares of the attempts of the transactions that take part. */
const NOTABLE_DEADLOCKS = 0.005
/** From here on, deadlocks and their retries are what the queues consist of. */
const FREQUENT_DEADLOCKS = 0.05
const NOTABLE_CONFLICTS = 0.1
const FEWEST_CONFLICTS = 5

export function missingTransactions({ selfWaits, blockers }: Profile): Finding[] {
  return selfWaits.map((selfWait) => {
    const { transaction, site, holder, count, waitMs, outcome } = selfWait
    const isLone = transaction === NO_TRANSACTION
    const call = site ? `The call at ${siteLabel(site)}` : capitalise(codeLabel(selfWait))
    const endings: Partial<Record<string, string>> = {
      timeout: 'Only the lock timeout ends that',
      deadlock: 'It blocks its thread, so it fails at once with DB_SELF_DEADLOCK',
    }
    const blocked = blockers.filter((blocker) => blocker.transaction === holder.transaction)
    return {
      kind: 'missing-txn',
      title: `${call} ${outcome === 'waiting' ? 'probably ' : ''}lacks ${isLone ? '{ txn }' : '{ parent }'}: it waits for the transaction that is awaiting it`,
      detail:
        `${capitalise(codeLabel(holder))} holds ${objectLabel(selfWait)}, and cannot end before this call does. ` +
        `${endings[outcome] ?? 'Both were still waiting when the profile stopped'}. It happened ${count === 1 ? 'once' : countOf(count, 'time')}, and took ${durationLabel(waitMs)}.`,
      remedy: isLone
        ? 'Pass `{ txn }` to that call. Or open the environment with `ambient: true`, so that calls join the transaction around them.'
        : 'Use the outer transaction there, or nest this one with `{ parent: txn }`. With `ambient: true` it nests by itself.',
      waitMs: Math.max(
        waitMs,
        sumOf(blocked, ({ parts }) => parts.deadlock ?? 0),
      ),
      ...placeOf({ ...selfWait, transaction: holder.transaction }),
    }
  })
}

export function snapshotConflicts({ transactions, conflicts }: Profile): Finding[] {
  return transactions
    .filter(
      (counts) => counts.conflicts >= Math.max(FEWEST_CONFLICTS, (counts.commits + counts.aborts) * NOTABLE_CONFLICTS),
    )
    .map(({ name, commits, aborts, conflicts: count, lostMs }) => {
      const own = conflicts.filter(({ transaction }) => transaction === name)
      const countIn = (some: typeof own): number => sumOf(some, (conflict) => conflict.count)
      const [onKey] = worstOf([...groupBy(own, objectLabel).values()], countIn, 1) as Array<typeof own | undefined>
      const [placed] = worstOf(
        [
          ...groupBy(
            own.filter(({ site }) => site),
            ({ site }) => site,
          ).values(),
        ],
        countIn,
        1,
      ) as Array<typeof own | undefined>
      const place = placed?.[0] ?? { transaction: name, site: undefined, stack: [] }
      const share = onKey && countIn(onKey) / countIn(own)
      const key = onKey
        ? `, ${share === 1 ? 'on' : share! > 0.5 ? 'mostly on' : 'on keys such as'} ${objectLabel(onKey[0])}`
        : ''
      return {
        kind: 'snapshot-conflicts',
        title: `${capitalise(transactionLabel(name, place.site))} loses ${percentLabel(count, Math.max(count, commits + aborts))} of its attempts to snapshot conflicts`,
        detail:
          `${countLabel(count)} failed with DB_SNAPSHOT_CONFLICT${key}: another transaction had changed the key since their snapshot. ` +
          `${countLabel(commits)} committed, and ${durationLabel(lostMs)} of work was thrown away.`,
        remedy:
          'Make the change with `db.update` or `db.increment` in a serializable transaction, or read with `forUpdate: true` in one: ' +
          'those wait their turn instead of failing. Keep snapshots for work that only reads, or writes keys that seldom change.',
        waitMs: lostMs,
        ...placeOf(place),
      }
    })
}

/** An entry of the table of transactions is a name, or else a line. */
const transactionLabel = (transaction: string, site: string | undefined): string =>
  codeLabel(/:\d+$|^\(unnamed\)$/.test(transaction) ? { transaction, site } : { name: transaction, site })

/** Two transactions have read the same keys, and each waits for the other to leave so that it can write. */
function isUpgrade({ cycle }: Deadlock): boolean {
  const objects = cycle.map(objectLabel)
  const sharesObject = (index: number): boolean => objects.some((other, at) => at !== index && other === objects[index])
  return cycle.some(
    (step, index) => step.upgrade && (step.scanned || cycle.at(index - 1)!.scanned || sharesObject(index)),
  )
}

function shareOfDeadlocks(some: Deadlock[], { deadlocks, deadlockCount }: Profile): string {
  if (deadlockCount <= deadlocks.length) return countOf(some.length, 'deadlock')
  return `about ${percentLabel(some.length, deadlocks.length)} of ${countOf(deadlockCount, 'deadlock')}`
}

function commonestOf<T>(items: T[], keyOf: (item: T) => unknown): T | undefined {
  return worstOf([...groupBy(items, keyOf).values()], (group) => group.length, 1).at(0)?.[0]
}

function codeOf(parties: Party[], { charges }: Profile): Pick<Finding, 'transaction' | 'site' | 'stack'> {
  const placed = parties.filter(({ site }) => site)
  const { transaction, site } = commonestOf(placed.length > 0 ? placed : parties, codeLabel)!
  const stack = charges.find((charge) => site && charge.site === site && charge.transaction === transaction)?.stack
  return { transaction, site, stack }
}

function upgradeWording(deadlocks: Deadlock[], profile: Profile): Omit<Finding, 'waitMs'> {
  const upgrades = deadlocks.flatMap(({ cycle }) => cycle.filter((step) => step.upgrade))
  // A member's own read is the lock that the member before it waits for.
  const reads = deadlocks.flatMap(({ cycle }) =>
    cycle.filter(
      ({ holder }, index) => cycle[(index + 1) % cycle.length].upgrade && holder?.mode === 'read' && !holder.queued,
    ),
  )
  const holders = reads.map(({ holder }) => holder!)
  const readers = holders.length > 0 ? holders : upgrades
  const isScan = reads.filter((step) => step.scanned).length > reads.length / 2
  const key = objectLabel(commonestOf(upgrades, objectLabel)!)
  return {
    kind: 'upgrade-deadlock',
    title: `${isScan ? 'Scanning a range and then writing in it' : 'Reading a key and then writing it'} caused ${shareOfDeadlocks(deadlocks, profile)}`,
    detail:
      `Two transactions ${isScan ? 'scanned' : 'read'} the same keys, such as ${key}, and then each waited for the other's read ` +
      `lock in order to write. The ${isScan ? 'scans' : 'reads'} are in ${listOf(readers.map(codeLabel))}.`,
    remedy: isScan
      ? 'Scan with `forUpdate: true`, which takes the write lock on each key that it finds. If the transactions add keys to the ' +
        'range, have each first read one key that stands for it with `forUpdate: true`.'
      : 'Read and write in one call, with `db.update` or `db.increment`. Or take the write lock when you read: `db.get(key, { txn, forUpdate: true })`.',
    ...codeOf(readers, profile),
  }
}

function orderWording(deadlocks: Deadlock[], profile: Profile): Omit<Finding, 'waitMs'> {
  const { cycle } = deadlocks[0]
  const steps = cycle.slice(0, 4).map((step, index) => {
    const before = cycle.at(index - 1)!
    const claim = before.holder?.queued ? 'was ahead in the queue for' : before.scanned ? 'had scanned' : 'had'
    return `${codeLabel(step)} ${claim} ${objectLabel(before)} and wanted ${objectLabel(step)}`
  })
  const scanner = cycle.find((step) => step.scanned)?.holder
  const onlyReads = profile.transactions.some(
    ({ name, commits, writes }) => name === scanner?.transaction && commits > 0 && writes === 0,
  )
  return {
    kind: 'lock-order',
    title: `Taking keys in opposite orders caused ${shareOfDeadlocks(deadlocks, profile)}`,
    detail: `${capitalise(steps.join('; '))}${cycle.length > steps.length ? '; and so on' : ''}.`,
    remedy:
      (onlyReads
        ? `${capitalise(codeLabel(scanner!))} only reads, so give it \`isolation: 'snapshot'\`. Or take`
        : 'Take') +
      ' keys in one order everywhere: sort them, then read each with `forUpdate: true` before changing any. ' +
      '`env.transaction` retries a victim, but its work up to then is wasted.',
    ...codeOf(stepsOf(deadlocks), profile),
  }
}

const stepsOf = (deadlocks: Deadlock[]): DeadlockStep[] => deadlocks.flatMap(({ cycle }) => cycle)

/** Also returns the labels of the objects whose queues these findings explain. */
export function deadlockFindings(profile: Profile): { findings: Finding[]; objects: Set<string> } {
  const findings: Finding[] = []
  const objects = new Set<string>()
  for (const [upgrades, deadlocks] of groupBy(profile.deadlocks, isUpgrade)) {
    const steps = stepsOf(deadlocks)
    const names = new Set(steps.map((step) => step.transaction))
    const count =
      (deadlocks.length * Math.max(profile.deadlockCount, profile.deadlocks.length)) / profile.deadlocks.length
    const counts = profile.transactions.filter(({ name }) => names.has(name))
    // A rare transaction that often deadlocks with a common one counts too.
    const rate = Math.max(
      count /
        Math.max(
          1,
          sumOf(counts, ({ commits, aborts }) => commits + aborts),
        ),
      ...counts.map(
        ({ name, commits, aborts }) =>
          deadlocks.filter(({ cycle }) => cycle.some((step) => step.transaction === name)).length /
          Math.max(1, commits + aborts),
      ),
    )
    if (rate < NOTABLE_DEADLOCKS) continue
    const victims = new Set(deadlocks.map((deadlock) => deadlock.victim))
    const victimsMs = sumOf(profile.waits, (wait) =>
      wait.outcome === 'deadlock' && victims.has(wait.locker) ? wait.waitMs : 0,
    )
    const isCause =
      count /
        Math.max(
          1,
          sumOf(counts, ({ commits, aborts }) => commits + aborts),
        ) >=
      FREQUENT_DEADLOCKS
    const own = new Set(steps.map(objectLabel))
    const queuesMs = isCause
      ? sumOf(profile.blockers, ({ transaction, blockedMs }) => (names.has(transaction) ? blockedMs : 0))
      : 0
    if (isCause || upgrades) for (const object of own) objects.add(object)
    findings.push({
      ...(upgrades ? upgradeWording : orderWording)(deadlocks, profile),
      waitMs: Math.max(victimsMs, queuesMs),
    })
  }
  return { findings, objects }
}
