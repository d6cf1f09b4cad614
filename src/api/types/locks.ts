import type { Lock } from '../../common/errors.js'
import type { WithSync } from './with-sync.js'

/** One of Berkeley DB's standard modes, or an index into the environment's `lockConflicts`. */
export type LockMode = 'read' | 'write' | 'iread' | 'iwrite' | 'iwr' | number

/** Which member of a deadlock loses. 'expire' picks none, and only rejects requests that have timed out. */
export type DeadlockPolicy =
  'youngest' | 'oldest' | 'minLocks' | 'maxLocks' | 'minWrite' | 'maxWrite' | 'random' | 'expire'

/** The name of something to lock. These names are apart from those of records. */
export type LockObject = string | Uint8Array

export interface LockOptions {
  /** Fail with DB_LOCK_NOTGRANTED rather than wait. */
  noWait?: boolean | undefined
  /** The longest wait; 0 for no limit. */
  timeoutMs?: number | undefined
  /** Cancels the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined
}

export type LockRequest =
  | { op: 'get'; object: LockObject; mode: LockMode }
  | { op: 'put'; lock: Lock }
  | { op: 'putAll' }
  | { op: 'putObject'; object: LockObject }

/** Locks on the application's own objects, shared by all threads. */
export type LockManager = {
  /** Returns a new locker id. `name` appears in errors and profiles. */
  createLocker(name?: string): number
  /** The locker must have released everything, or this is EINVAL. */
  freeLocker(locker: number): void
  /** Releases a lock. Doing so twice is EINVAL. */
  put(lock: Lock): void
  /** Runs the deadlock detector once, and counts the requests that it turned down. */
  detect(policy?: DeadlockPolicy): Promise<number>
} & WithSync<{
  /** Takes its place in the queue during the call, so calls are served in the order made. */
  get(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Promise<Lock>
  /** Runs the requests in order. The result has a lock at the index of each 'get'. */
  vec(locker: number, requests: LockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>>
}>
