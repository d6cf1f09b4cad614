import type { Finding, Profile } from '../../../api/types/profile.js'
import { bytesLabel, codeLabel, countOf, durationLabel, percentLabel } from '../labels.js'
import { capitalise } from './wording.js'

/** Commits that share their syncs with this many others already do what can be done about the disk. */
const COMMITS_TO_A_SYNC = 2
/** A few long waits for a mutex are a thread that was preempted, and no pattern. */
const FEWEST_MUTEX_WAITS = 50
const FEWEST_LOG_FILES = 2
/** A snapshot is long at this age, or if it has lasted through half of the profile. */
const LONG_SNAPSHOT_MS = 10_000

/** Misses with no evictions are a cache that is still filling, which a larger one would not help. */
export function smallCache(profile: Profile): Finding[] {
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

export function logSyncs(profile: Profile): Finding[] {
  const { waits, waitMs } = profile.causes.logSync
  if (waitMs < profile.durationMs / 2 || waitMs < profile.totalWaitMs / 4) return []
  if (profile.commits >= profile.logSyncs * COMMITS_TO_A_SYNC && profile.logSyncs > 0) return []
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

export function regionContention(profile: Profile): Finding[] {
  return profile.regions
    .filter(
      ({ wait, waitMs }) =>
        wait >= FEWEST_MUTEX_WAITS && waitMs > profile.durationMs / 4 && waitMs > profile.totalWaitMs / 4,
    )
    .map(({ region, wait, nowait, waitMs }) => ({
      kind: 'region-contention',
      title: `Threads wait for each other in the ${region} region`,
      detail: `${percentLabel(wait, wait + nowait)} of its mutex acquisitions had to wait, ${durationLabel(waitMs)} in all.`,
      remedy:
        'Run no more busy threads than there are cores: a thread that loses its core inside a mutex stops the rest.',
      waitMs,
    }))
}

export function longSnapshots({ snapshots, durationMs }: Profile): Finding[] {
  return snapshots
    .filter(
      ({ logFiles, ageMs }) => logFiles >= FEWEST_LOG_FILES && ageMs >= Math.min(LONG_SNAPSHOT_MS, durationMs / 2),
    )
    .map((snapshot) => {
      const { locker, transaction, threadId, ageMs, logBytes, logFiles } = snapshot
      const who = locker === undefined ? `an open range or cursor on thread ${threadId}` : codeLabel(snapshot)
      return {
        kind: 'long-snapshot',
        title: `${capitalise(who)} holds back ${bytesLabel(logBytes)} of log`,
        detail:
          `Its snapshot had been open for at least ${durationLabel(ageMs)}. While it is, ${countOf(logFiles, 'log file')} ` +
          'cannot be removed and deleted records keep their space. Past maxRetainedLog it fails with DB_SNAPSHOT_TOO_OLD.',
        remedy:
          locker === undefined
            ? 'Read the range to its end or leave its loop, and close each cursor. Read a long one a page at a time, with `db.page`.'
            : 'End it sooner: read a page at a time with `db.page`, each in a snapshot of its own, and do the slow work in between. ' +
              'If nothing ends it, use `env.transaction`, which always does.',
        waitMs: 0,
        transaction,
      }
    })
}
