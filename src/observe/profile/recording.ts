import type { LockMode } from '../../api/types/locks.js'
import type { Frame, LockedObject, Profile, WaitOutcome } from '../../api/types/profile.js'

/** One locker's request for, or hold of, a lock. */
export interface Claim {
  locker: number
  /** The id of its top-level transaction, or its own. A transaction is stuck while any of its descendants waits. */
  rootId: number
  name?: string
  threadId: number
  mode: LockMode
  /** Innermost first. Equal stacks are one array. */
  stack: Frame[]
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
}

export interface RecordedDeadlock {
  atMs: number
  victim: number
  cycle: Array<{ object: LockedObject; waiter: Claim; upgrade: boolean; holder?: Claim; queued: boolean }>
}

/** What the threads recorded, decoded but not yet analysed. */
export interface Recording extends Pick<
  Profile,
  'startedAt' | 'durationMs' | 'stacks' | 'dropped' | 'deadlockCount' | 'regions' | 'causes' | 'cache' | 'overTime'
> {
  waits: RecordedWait[]
  deadlocks: RecordedDeadlock[]
}
