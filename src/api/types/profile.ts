import type { LockMode } from './locks.js'

export interface ProfileOptions {
  /** Also notes where in the program each lock was taken. */
  stacks?: boolean | undefined
}

/**
 * A decoded key as JSON. What JSON cannot hold is tagged; no key is a plain object, so a tag is never ambiguous.
 * `{ from, to }` is a range, open where a bound is absent, and null is a whole database.
 */
export type ProfileKey =
  | string
  | number
  | boolean
  | null
  | ProfileKey[]
  | { bigint: string }
  | { number: string }
  | { date: string }
  | { hex: string }
  | { from?: ProfileKey; to?: ProfileKey }
  | { redacted: number }

/** What is locked. `database` is absent for a lock taken through `env.locks`. */
export interface LockedObject {
  database?: string
  key: ProfileKey
}

/** A transaction, or a locker from `env.locks`. */
export interface Party {
  locker: number
  /** Its own name or else its nearest named ancestor's. */
  name?: string
  threadId: number
  /** "file:line" of the call that asked for the lock, with `stacks`. */
  site?: string
}

export interface Frame {
  function: string
  file: string
  line: number
}

export interface HotObject extends LockedObject {
  waits: number
  waitMs: number
  p99WaitMs: number
  timeouts: number
}

/** Waiting is charged to whoever held the lock and was not itself waiting for one. */
export interface Blocker {
  name?: string
  site?: string
  blockedMs: number
  /** How often it held a lock that others wanted, and for how long on average, leaving out its own lock waits. */
  holds: number
  meanHoldMs: number
  /** Other work ran on its thread during a hold, so it was at an `await`. */
  awaited: boolean
  /** What it held for most of `blockedMs`. */
  object: LockedObject
}

/** The finest grain of blame: one holder's stack on one object. */
export interface Charge extends LockedObject {
  name?: string
  /** Innermost first; empty without `stacks`. */
  stack: Frame[]
  holds: number
  blockedMs: number
}

/** One member of a deadlock, and the lock that it waits for. The next member stands in its way. */
export interface DeadlockStep extends Party, LockedObject {
  mode: LockMode
  /** It already holds the object in a weaker mode. */
  upgrade: boolean
  /** The next member or, for a nested transaction, the ancestor of it that has the lock. */
  holder?: Party & { mode: LockMode; queued: boolean }
}

export interface Deadlock {
  atMs: number
  victim: number
  cycle: DeadlockStep[]
}

/** 'waiting' had not ended when the profile stopped. */
export type WaitOutcome = 'granted' | 'deadlock' | 'timeout' | 'cancelled' | 'waiting'

export interface Wait extends Party, LockedObject {
  startMs: number
  waitMs: number
  mode: LockMode
  outcome: WaitOutcome
  /** Who stood in its way when it began: holders, then those `queued` ahead of it. */
  blockedBy: Array<Party & { queued: boolean }>
}

export type FindingKind =
  'slow-holder' | 'hot-key' | 'upgrade-deadlock' | 'lock-order' | 'small-cache' | 'log-sync' | 'region-contention'

export interface Finding {
  kind: FindingKind
  title: string
  detail: string
  remedy: string
  /** The waiting that it explains. */
  waitMs: number
}

export type Cause = 'lock' | 'mutex' | 'logSync' | 'pageRead'

/**
 * Who waited for what, and because of whom. Plain JSON; each list is worst first, and times count from the start of the
 * profile.
 */
export interface Profile {
  durationMs: number
  /** For locks, summed over all waiters, so it can exceed `durationMs`. */
  totalWaitMs: number
  /** Waits counted in the totals whose detail did not fit the buffer. */
  dropped: number
  findings: Finding[]
  objects: HotObject[]
  blockers: Blocker[]
  /** The most frequent pattern first. `deadlockCount` also counts those that were not kept. */
  deadlocks: Deadlock[]
  deadlockCount: number
  regions: Array<{ region: string; wait: number; nowait: number; waitMs: number }>
  /** ISO 8601. */
  startedAt: string
  stacks: boolean
  causes: Record<Cause, { waits: number; waitMs: number }>
  cache: { sizeBytes: number; requests: number; misses: number; evictions: number }
  /** Milliseconds of waiting in each step of the profile. */
  overTime: { stepMs: number } & Record<Cause, number[]>
  /** The longest lock waits. */
  waits: Wait[]
  charges: Charge[]
}
