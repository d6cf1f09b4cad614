import type { LockMode } from '../../api/types/locks.js'
import type { Frame, HoldPart, LockedObject, Party, Profile, WaitOutcome } from '../../api/types/profile.js'

export const NO_TRANSACTION = '(no transaction)'

/** Equal stacks are one object. */
export interface Stack {
  /** Innermost first. */
  frames: Frame[]
  /** The index of the frame that is the business code's. */
  business: number
}

export const NO_STACK: Stack = { frames: [], business: 0 }

export function siteOf({ frames, business }: Stack, index = business): string | undefined {
  return frames[index] && `${frames[index].file}:${frames[index].line}`
}

/** One locker's request for, or hold of, a lock. */
export interface Claim {
  locker: number
  /** The id of its top-level transaction, or its own. A transaction is stuck while any of its descendants waits. */
  rootId: number
  name?: string
  /** As in `Party`. */
  transaction?: string
  /** Whether what it did has been recorded. */
  isTraced: boolean
  threadId: number
  pid?: number
  mode: LockMode
  stack: Stack
}

export function partyOf({ locker, name, transaction, threadId, pid, stack }: Claim): Party {
  return { locker, name, transaction, threadId, pid, site: siteOf(stack) }
}

/** Each has a queue of its own, even where its keys are the same as another's. */
export interface RangeLock {
  object: LockedObject
}

export interface RecordedWait {
  /** Equal objects are one object. */
  object: LockedObject
  /** If it waited for a lock on more than that object. */
  range?: RangeLock
  waiter: Claim
  startMs: number
  endMs: number
  outcome: WaitOutcome
  /** Who held the object when the wait began, apart from the waiter and its ancestors. */
  holders: Claim[]
  /** The conflicting requests that were ahead of it. */
  queued: Claim[]
  /** As `WaitFlag.FollowsHolder`. */
  followsHolder?: boolean
  /** A blocking call was refused, because a transaction of its own thread was in its way. */
  isSelfDeadlock?: boolean
}

/** A stretch of time in which a transaction tree did one thing. */
export interface Stretch {
  rootId: number
  part: HoldPart
  startMs: number
  endMs: number
  preemptedMs: number
  /** The calls on either side. */
  from: Stack
  to: Stack
  /** It had not ended when the profile stopped. */
  isOpen: boolean
  /** It ended with the transaction's function. */
  isLast: boolean
}

export interface RecordedConflict {
  transaction: string
  object: LockedObject
  stack: Stack
}

export interface RecordedDeadlock {
  atMs: number
  victim: number
  cycle: Array<{
    object: LockedObject
    waiter: Claim
    upgrade: boolean
    scanned: boolean
    holder?: Claim
    queued: boolean
  }>
}

/** What the threads recorded, decoded but not yet analysed. */
export interface Recording extends Pick<
  Profile,
  | 'startedAt'
  | 'durationMs'
  | 'stacks'
  | 'dropped'
  | 'deadlockCount'
  | 'regions'
  | 'causes'
  | 'cache'
  | 'overTime'
  | 'transactions'
  | 'snapshots'
  | 'commits'
  | 'logSyncs'
> {
  waits: RecordedWait[]
  deadlocks: RecordedDeadlock[]
  stretches: Stretch[]
  conflicts: RecordedConflict[]
  /** By a transaction's id: the lockers whose timeouts ended an await of its. */
  awaited: Map<number, number[]>
}
