import type { Blocker, Charge, Profile } from '../../api/types/profile.js'

/** A profile that 0.1 saved has no record of what its holders were doing, nor of its transactions. */
export function withAllFields(profile: Profile): Profile {
  if ((profile as Partial<Profile>).transactions) return profile
  const blockers = profile.blockers.map((blocker): Blocker => ({
    ...blocker,
    transaction: blocker.name,
    stack: [],
    parts: { unknown: blocker.blockedMs },
    largest: { part: 'unknown', typicalMs: blocker.meanHoldMs },
    mode: 'write',
    objectMs: blocker.blockedMs,
    objects: 1,
    scanMs: 0,
  }))
  const charges = profile.charges.map((charge): Charge => ({
    ...charge,
    transaction: charge.name,
    parts: { unknown: charge.blockedMs },
  }))
  const lists = { transactions: [], prefixes: [], holds: [], conflicts: [], selfWaits: [], snapshots: [] }
  return { ...profile, ...lists, blockers, charges, commits: 0, logSyncs: 0 }
}
