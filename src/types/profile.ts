import type { LockMode } from './locks.js'

export interface ProfileOptions {
  /** Also notes where in the program each lock was taken. */
  stacks?: boolean
}

/** Who waited for what, and because of whom. It is plain JSON, and each list starts with the worst. */
export interface Profile {
  durationMs: number
  totalWaitMs: number
  /** Waits that are in the totals but not in the lists, because the recording buffer was full. */
  dropped: number
  /** By what was waited for: a decoded key of `database`, or with no `database` an object of `env.locks`. */
  objects: Array<{ database?: string; key: unknown; waits: number; waitMs: number; p99WaitMs: number }>
  /** By who made others wait. A profile with `stacks` has each `site`, as "file:line". */
  blockers: Array<{ name?: string; site?: string; blockedMs: number }>
  deadlocks: Array<{
    victim: number
    cycle: Array<{ locker: number; name?: string; database?: string; key: unknown; mode: LockMode }>
  }>
  /** Contention on the engine's own mutexes. */
  regions: Array<{ region: string; wait: number; nowait: number; waitMs: number }>
}
