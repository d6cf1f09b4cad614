import { groupBy, worstOf } from '../../common/lists.js'
import type { Deadlock } from '../../api/types/profile.js'

/** The same code deadlocking in the same way, whatever the keys and whoever was the victim. */
function patternOf({ cycle }: Deadlock): string {
  const steps = cycle.map(({ name, transaction, site, database, mode, upgrade }) =>
    [name ?? transaction, site, database, mode, upgrade].join('\0'),
  )
  return steps.sort().join('\n')
}

/** Deadlocks by pattern, the most frequent first. */
export const groupDeadlocks = (deadlocks: readonly Deadlock[]): Deadlock[][] =>
  worstOf([...groupBy(deadlocks, patternOf).values()], (group) => group.length)
