import { worstOf } from '../../../common/lists.js'
import type { Finding, Profile } from '../../../api/types/profile.js'
import { objectLabel } from '../labels.js'
import { deadlockFindings, missingTransactions, snapshotConflicts } from './failures.js'
import { holderFindings, queueFindings } from './holders.js'
import { logSyncs, longSnapshots, regionContention, smallCache } from './resources.js'

const MAX_FINDINGS_PER_KIND = 3

/** Derived from the rest of the profile alone, so that a redacted profile gets redacted findings. */
export function findingsOf(profile: Profile): Finding[] {
  const deadlocks = deadlockFindings(profile)
  const holders = holderFindings(
    profile,
    new Set(deadlocks.findings.filter(({ kind }) => kind === 'upgrade-deadlock').map(({ transaction }) => transaction)),
  )
  const conflicts = snapshotConflicts(profile)
  const conflicting = new Set(conflicts.map(({ transaction }) => transaction))
  // Attempts that are bound to fail queue for the key too, and then so do their retries.
  const conflicted = profile.conflicts.filter(({ transaction }) => conflicting.has(transaction)).map(objectLabel)
  // Of two that explain the same waiting, the earlier stays first.
  const findings = [
    ...missingTransactions(profile),
    ...deadlocks.findings,
    ...conflicts,
    ...holders,
    ...queueFindings(profile, new Set([...deadlocks.objects, ...conflicted])),
    ...[smallCache, logSyncs, regionContention, longSnapshots].flatMap((rule) => rule(profile)),
  ]
  const counts = new Map<string, number>()
  return worstOf(findings, (finding) => finding.waitMs).filter(
    ({ kind }) => counts.set(kind, (counts.get(kind) ?? 0) + 1).get(kind)! <= MAX_FINDINGS_PER_KIND,
  )
}
