import { groupBy, numbering, worstOf } from '../../common/lists.js'
import type { LockedObject } from '../../api/types/profile.js'
import {
  NO_STACK,
  NO_TRANSACTION,
  siteOf,
  type Claim,
  type RecordedDeadlock,
  type RecordedWait,
  type Stack,
} from './recording.js'

/** Samples speak for the rest only if this share of them were taken at one line. */
const AGREEMENT = 0.9

interface Use {
  claim: Claim
  object: LockedObject
}

/** Gives a claim that has no stack the one with which the samples of its transaction took such a lock. */
export function lendStacks(waits: RecordedWait[], deadlocks: RecordedDeadlock[]): void {
  const uses: Use[] = []
  const add = (claim: Claim | undefined, object: LockedObject): void => {
    if (claim?.isTraced && claim.transaction !== NO_TRANSACTION) uses.push({ claim, object })
  }
  for (const { waiter, holders, object, range } of waits) {
    add(waiter, object)
    for (const holder of holders) add(holder, range?.object ?? object)
  }
  for (const { waiter, holder, object } of deadlocks.flatMap(({ cycle }) => cycle)) {
    add(waiter, object)
    add(holder, object)
  }
  const idOf = numbering<LockedObject>()
  for (const alike of groupBy(
    uses,
    ({ claim, object }) => `${claim.transaction}\0${claim.mode}\0${object.database}`,
  ).values()) {
    if (!lendWithin(alike)) for (const same of groupBy(alike, ({ object }) => idOf(object)).values()) lendWithin(same)
  }
}

/** False if some are still without a stack. */
function lendWithin(uses: Use[]): boolean {
  const samples = uses.map(({ claim }) => claim.stack).filter((stack) => stack !== NO_STACK)
  if (samples.length === uses.length) return true
  const byStack = [...groupBy(samples, (stack) => stack).values()]
  const [commonest] = worstOf(
    [...groupBy(byStack, ([stack]) => siteOf(stack)).values()].map((own) => own.flat()),
    (own) => own.length,
    1,
  ) as Array<Stack[] | undefined>
  if (!commonest || commonest.length < samples.length * AGREEMENT) return false
  for (const { claim } of uses) if (claim.stack === NO_STACK) claim.stack = commonest[0]
  return true
}
