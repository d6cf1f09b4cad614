import { groupBy, sumOf, worstOf } from '../../common/lists.js'
import type { SelfWait } from '../../api/types/profile.js'
import { NO_TRANSACTION, partyOf, siteOf, type Claim, type RecordedWait, type Stretch } from './recording.js'

/** A call that is still waiting when the profile stops is suspected after this long. */
const SUSPICIOUS_MS = 1000
const MAX_SELF_WAITS = 100

interface Suspect {
  wait: RecordedWait
  holder: Claim
}

/** Other instances of the holder's own code queue behind it too, and time out along with the call that it awaits. */
const likelihoodOf = ({ wait, holder }: Suspect): number =>
  (wait.waiter.transaction === NO_TRANSACTION ? 4 : 0) +
  (wait.waiter.transaction === holder.transaction ? 0 : 2) +
  (wait.followsHolder ? 1 : 0)

/**
 * Finds the calls that waited for the transaction that was awaiting them, which the deadlock detector cannot see. Such
 * an await ends as the call times out, in the same turn of the event loop. In the stretches it becomes a deadlock.
 */
export function findSelfWaits(
  waits: RecordedWait[],
  stretches: Stretch[],
  awaited: Map<number, number[]>,
): { found: SelfWait[]; stretches: Stretch[] } {
  const stillAwaiting = new Map(
    stretches.filter(({ isOpen, part }) => isOpen && part === 'await').map((open) => [open.rootId, open]),
  )
  const isSuspect = (wait: RecordedWait, holder: Claim): boolean => {
    if (holder.threadId !== wait.waiter.threadId || holder.rootId === wait.waiter.rootId) return false
    if (wait.outcome === 'timeout') return awaited.get(holder.rootId)?.includes(wait.waiter.locker) === true
    if (!wait.followsHolder) return false
    if (wait.outcome !== 'waiting') return wait.isSelfDeadlock === true
    const isStuck = (stillAwaiting.get(holder.rootId)?.startMs ?? Infinity) <= wait.startMs + 1
    return isStuck && wait.endMs - wait.startMs >= SUSPICIOUS_MS && wait.waiter.transaction !== holder.transaction
  }
  const suspects = waits.flatMap((wait) =>
    wait.holders.filter((holder) => isSuspect(wait, holder)).map((holder) => ({ wait, holder })),
  )
  const byHolder = new Map(
    [...groupBy(suspects, ({ holder }) => holder.rootId)].map(([id, own]) => [id, worstOf(own, likelihoodOf, 1)[0]]),
  )
  const groups = groupBy(byHolder.values(), ({ wait: { waiter }, holder }) =>
    [siteOf(waiter.stack), waiter.transaction, holder.transaction].join('\0'),
  )
  const found = [...groups.values()].map((own) => {
    const [{ wait, holder }] = worstOf(own, (suspect) => Number(suspect.wait.outcome !== 'waiting'), 1)
    const waitMs = sumOf(own, (suspect) => suspect.wait.endMs - suspect.wait.startMs)
    const { object, waiter, outcome } = wait
    return {
      ...partyOf(waiter),
      ...object,
      stack: waiter.stack.frames,
      holder: partyOf(holder),
      count: own.length,
      waitMs,
      outcome,
    }
  })
  const isDeadlocked = ({ rootId, part, startMs, endMs }: Stretch): boolean => {
    const wait = part === 'await' ? byHolder.get(rootId)?.wait : undefined
    return wait !== undefined && startMs < wait.endMs && endMs > wait.startMs
  }
  return {
    found: worstOf(found, (selfWait) => selfWait.waitMs, MAX_SELF_WAITS),
    stretches: stretches.map((stretch) => (isDeadlocked(stretch) ? { ...stretch, part: 'deadlock' } : stretch)),
  }
}
