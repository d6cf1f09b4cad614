import { groupBy, sumOf, worstOf } from '../../common/lists.js'
import { bytesLabel, codeLabel, countOf, durationLabel, objectLabel, percentLabel } from './labels.js'
import type { Blocker, Deadlock, Finding, Profile } from '../../api/types/profile.js'

/** A cause is worth a finding once it has cost this share of the profile's duration. */
const NOTABLE_SHARE = 0.02
/** No transaction that only reads and writes a few records keeps a lock for this long. */
const SLOW_HOLD_MS = 2
const MAX_FINDINGS_PER_KIND = 3

const isNotable = (waitMs: number, profile: Profile): boolean => waitMs > profile.durationMs * NOTABLE_SHARE
const meanSyncMs = ({ causes: { logSync } }: Profile): number => logSync.waitMs / Math.max(1, logSync.waits)
const capitalise = (text: string): string => text[0].toUpperCase() + text.slice(1)
const listOf = (items: string[]): string => new Intl.ListFormat('en').format([...new Set(items)].slice(0, 4))

/** Derived from the rest of the profile alone, so that a redacted profile gets redacted findings. */
export function findingsOf(profile: Profile): Finding[] {
  const rules = [slowHolders, hotKeys, upgradeDeadlocks, lockOrder, smallCache, logSyncs, regionContention]
  const findings = rules.flatMap((rule) => rule(profile).slice(0, MAX_FINDINGS_PER_KIND))
  return worstOf(findings, (finding) => finding.waitMs)
}

/** A commit keeps its locks until the log is synced, so a slow disk is not taken for slow code. */
const isSlow = ({ meanHoldMs }: Blocker, profile: Profile): boolean =>
  meanHoldMs >= SLOW_HOLD_MS + 2 * meanSyncMs(profile)

function slowHolders(profile: Profile): Finding[] {
  const isCostly = ({ blockedMs }: Blocker) => isNotable(blockedMs, profile) && blockedMs > profile.totalWaitMs / 10
  const slow = profile.blockers.filter((blocker) => isSlow(blocker, profile) && isCostly(blocker))
  // Locks taken before the profile began have no site, but are most likely the same code's.
  return slow
    .filter(({ name, site }) => site !== undefined || !slow.some((other) => other.name === name && other.site))
    .map((blocker) => ({
      kind: 'slow-holder',
      title: `${capitalise(codeLabel(blocker))} holds a lock across ${blocker.awaited ? 'a slow await' : 'a slow await or long work'}`,
      detail:
        `It had a lock that others wanted ${countOf(blocker.holds, 'time')}, mostly ${objectLabel(blocker.object)}, and ` +
        `kept it for ${durationLabel(blocker.meanHoldMs)} on average. That caused ${durationLabel(blocker.blockedMs)} of waiting, ` +
        `${percentLabel(blocker.blockedMs, profile.totalWaitMs)} of all lock waits.`,
      remedy:
        'A lock is kept until its transaction ends. Do the slow call before the transaction or after it, or touch ' +
        "this key last. If the transaction only reads, give it `isolation: 'snapshot'`, which takes no locks.",
      waitMs: blocker.blockedMs,
    }))
}

function hotKeys(profile: Profile): Finding[] {
  const slowMs = sumOf(profile.blockers, (blocker) => (isSlow(blocker, profile) ? blocker.blockedMs : 0))
  if (slowMs > profile.totalWaitMs / 2) return []
  const reason =
    meanSyncMs(profile) > SLOW_HOLD_MS
      ? `A commit keeps its locks while the log is synced, which took ${durationLabel(meanSyncMs(profile))} on average.`
      : 'Its holders are quick, but there are many.'
  return profile.objects
    .filter(({ waits, waitMs }) => waits >= 20 && isNotable(waitMs, profile) && waitMs > profile.totalWaitMs / 4)
    .map((object) => ({
      kind: 'hot-key',
      title: `Transactions queue for ${objectLabel(object)}`,
      detail:
        `It had ${countOf(object.waits, 'wait')}, ${durationLabel(object.waitMs)} in all and ` +
        `${percentLabel(object.waitMs, profile.totalWaitMs)} of all lock waits. ${reason}`,
      remedy:
        'Spread the load: split a counter over several keys and add them up when reading, or append a record ' +
        'instead of updating one. Otherwise touch this key last, so that it is held for the shortest time.',
      waitMs: object.waitMs,
    }))
}

/** Two readers of one object, each waiting for the other to leave so that it can write. */
function isUpgrade({ cycle }: Deadlock): boolean {
  const objects = cycle.map(objectLabel)
  return cycle.some(
    (step, index) => step.upgrade && objects.some((other, at) => at !== index && other === objects[index]),
  )
}

function deadlockCost(deadlocks: Deadlock[], { waits }: Profile): number {
  const victims = new Set(deadlocks.map((deadlock) => deadlock.victim))
  return sumOf(waits, (wait) => (wait.outcome === 'deadlock' && victims.has(wait.locker) ? wait.waitMs : 0))
}

function shareOfDeadlocks(some: Deadlock[], { deadlocks, deadlockCount }: Profile): string {
  if (deadlockCount <= deadlocks.length) return countOf(some.length, 'deadlock')
  return `about ${percentLabel(some.length, deadlocks.length)} of ${countOf(deadlockCount, 'deadlock')}`
}

function upgradeDeadlocks(profile: Profile): Finding[] {
  const deadlocks = profile.deadlocks.filter(isUpgrade)
  if (deadlocks.length === 0) return []
  const upgrades = deadlocks.flatMap(({ cycle }) => cycle.filter((step) => step.upgrade))
  const [commonest] = worstOf([...groupBy(upgrades, objectLabel).values()], (steps) => steps.length, 1)
  const reads = deadlocks.flatMap(({ cycle }) => cycle.flatMap((step) => (step.upgrade && step.holder) || []))
  const readers = reads.filter((holder) => !holder.queued)
  return [
    {
      kind: 'upgrade-deadlock',
      title: `Reading a key and then writing it caused ${shareOfDeadlocks(deadlocks, profile)}`,
      detail:
        `Two transactions read the same key, most often ${objectLabel(commonest[0])}, and then each waited for the ` +
        `other's read lock in order to write. The reads are in ${listOf((readers.length > 0 ? readers : upgrades).map(codeLabel))}.`,
      remedy: 'Take the write lock when you read: `db.get(key, { txn, forUpdate: true })`.',
      waitMs: deadlockCost(deadlocks, profile),
    },
  ]
}

function lockOrder(profile: Profile): Finding[] {
  const deadlocks = profile.deadlocks.filter((deadlock) => !isUpgrade(deadlock))
  if (deadlocks.length === 0) return []
  const { cycle } = deadlocks[0]
  const steps = cycle.slice(0, 4).map((step, index) => {
    const before = cycle.at(index - 1)!
    const claim = before.holder?.queued ? 'was ahead in the queue for' : 'had'
    return `${codeLabel(step)} ${claim} ${objectLabel(before)} and wanted ${objectLabel(step)}`
  })
  return [
    {
      kind: 'lock-order',
      title: `Taking keys in opposite orders caused ${shareOfDeadlocks(deadlocks, profile)}`,
      detail: `${capitalise(steps.join('; '))}${cycle.length > steps.length ? '; and so on' : ''}.`,
      remedy:
        'Take keys in one order everywhere: sort them, then read each with `forUpdate: true` before changing any. ' +
        '`env.transaction` retries a victim, but its work up to then is wasted.',
      waitMs: deadlockCost(deadlocks, profile),
    },
  ]
}

/** Misses with no evictions are a cache that is still filling, which a larger one would not help. */
function smallCache(profile: Profile): Finding[] {
  const { sizeBytes, requests, misses, evictions } = profile.cache
  const { waitMs } = profile.causes.pageRead
  if (misses < 100 || misses < requests / 50 || evictions < misses / 2) return []
  return [
    {
      kind: 'small-cache',
      title: 'The cache is too small for the data in use',
      detail:
        `${percentLabel(misses, requests)} of page requests missed the ${bytesLabel(sizeBytes)} cache, which evicted ` +
        `${countOf(evictions, 'page')}. Reading pages in took ${durationLabel(waitMs)}.`,
      remedy: `Raise \`cacheSize\`, to ${bytesLabel(sizeBytes * 4)} for a start, until misses are rare.`,
      waitMs,
    },
  ]
}

function logSyncs(profile: Profile): Finding[] {
  const { waits, waitMs } = profile.causes.logSync
  if (waitMs < profile.durationMs / 2 || waitMs < profile.totalWaitMs / 4) return []
  return [
    {
      kind: 'log-sync',
      title: 'Commits spend their time waiting for the disk',
      detail: `${countOf(waits, 'commit')} waited ${durationLabel(waitMs / waits)} on average for the log to be synced.`,
      remedy:
        'Put more writes in each transaction, or commit concurrently: commits that wait together share one sync. ' +
        "If losing the last commits in a power cut is acceptable, use `durability: 'write'`.",
      waitMs,
    },
  ]
}

function regionContention(profile: Profile): Finding[] {
  return profile.regions
    .filter(({ waitMs }) => waitMs > profile.durationMs / 4 && waitMs > profile.totalWaitMs / 4)
    .map(({ region, wait, nowait, waitMs }) => ({
      kind: 'region-contention',
      title: `Threads wait for each other in the ${region} region`,
      detail: `${percentLabel(wait, wait + nowait)} of its mutex acquisitions had to wait, ${durationLabel(waitMs)} in all.`,
      remedy:
        'Run no more busy threads than there are cores: a thread that loses its core inside a mutex stops the rest.',
      waitMs,
    }))
}
