import type { LockMode } from './locks.js'
import type { TransactionCounts } from './stats.js'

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
  /** That name, or else its entry in `Profile.transactions`, or "(no transaction)" for a write outside one. */
  transaction?: string
  threadId: number
  /** Of one that belongs to another process. `threadId` is then the owner's thread that serves it. */
  pid?: number
  /** With `stacks`: "file:line" of the call that asked for the lock. Of a helper's call, it is the helper's caller. */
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

/** The keys that start with `key`: the first parts of a tuple, or text up to one of `:`, `/`, `|` and `#`. */
export interface HotPrefix extends LockedObject {
  keys: number
  waits: number
  waitMs: number
}

/**
 * What a holder was doing while others waited for it.
 *
 * - `database`: its calls of the database.
 * - `await`: awaiting anything else.
 * - `work`: running its own code.
 * - `eventLoop`: ready to go on, while its thread ran other code.
 * - `otherProcess`: between two calls from another process: a round trip, and whatever that process did.
 * - `commit`: committing or aborting.
 * - `deadlock`: waiting for something that waited for it.
 * - `preempted`: its thread had no core. Only Linux tells; elsewhere that time is in the other parts.
 * - `recording`: the profiler was capturing a stack.
 * - `unknown`: it began before the profile, was left out of the samples, or is a locker from `env.locks`.
 */
export type HoldPart =
  | 'database'
  | 'await'
  | 'work'
  | 'eventLoop'
  | 'otherProcess'
  | 'commit'
  | 'deadlock'
  | 'preempted'
  | 'recording'
  | 'unknown'

/** Milliseconds of others' waiting. A part that caused none is left out. */
export type HoldParts = Partial<Record<HoldPart, number>>

/** Waiting is charged to the transaction that held the lock and was not itself waiting for one. */
export interface Blocker {
  name?: string
  transaction?: string
  /** Where it took the locks that cost the most, and that call's stack, innermost first. */
  site?: string
  stack: Frame[]
  blockedMs: number
  /** They add up to `blockedMs`. */
  parts: HoldParts
  /**
   * The largest part, leaving out those that its code cannot change: `preempted`, `recording` and `deadlock`. It lasted
   * `typicalMs` at a time. `from` and `to` are the calls on either side; `until` tells what stands for a missing `to`.
   */
  largest: { part: HoldPart; typicalMs: number; from?: string; to?: string; until?: 'end' | 'open' }
  /** How often it held a lock that others wanted, and for how long on average, leaving out its own lock waits. */
  holds: number
  meanHoldMs: number
  /** It was at an `await` during a hold. */
  awaited: boolean
  /** In which it held its locks for most of `blockedMs`. */
  mode: LockMode
  /** The object that cost the most, with its share of `blockedMs`, and how many objects there were. */
  object: LockedObject
  objectMs: number
  objects: number
  /** The longest prefix under which several keys have over half of `blockedMs`. */
  prefix?: LockedObject
  /** The share of `blockedMs` for which it held ranges that it had scanned. */
  scanMs: number
}

/** One holder's hold of one object, while others wanted it. */
export interface ContendedHold extends Party, LockedObject {
  startMs: number
  holdMs: number
  blockedMs: number
  /** The largest. */
  part: HoldPart
}

export interface ProfiledTransaction extends TransactionCounts {
  /** The commits that changed something. */
  writes: number
  /** Spent in attempts that lost a deadlock or a conflict. */
  lostMs: number
}

/** Writes that failed with DB_SNAPSHOT_CONFLICT. */
export interface Conflict extends LockedObject {
  transaction: string
  site?: string
  stack: Frame[]
  count: number
}

/** Calls that waited for the very transaction that was awaiting them. */
export interface SelfWait extends Party, LockedObject {
  stack: Frame[]
  holder: Party
  count: number
  waitMs: number
  outcome: WaitOutcome
}

/** A snapshot that kept log from being removed. One with no `locker` is a range's or a cursor's own. */
export interface LongSnapshot {
  locker?: number
  name?: string
  transaction?: string
  threadId: number
  ageMs: number
  logBytes: number
  logFiles: number
}

/** The finest grain of blame: one holder's stack on one object. */
export interface Charge extends LockedObject {
  name?: string
  transaction?: string
  /** Innermost first; empty without `stacks`. */
  stack: Frame[]
  site?: string
  holds: number
  blockedMs: number
  parts: HoldParts
}

/** One member of a deadlock, and the lock that it waits for. The next member stands in its way. */
export interface DeadlockStep extends Party, LockedObject {
  mode: LockMode
  /** It has read or scanned the object that it now wants to write. */
  upgrade: boolean
  /** What stands in its way is a scanned range. */
  scanned: boolean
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
  /** The lock in its way, if that is on more than the key that it wanted. */
  range?: LockedObject
  /** Who stood in its way when it began: holders, then those `queued` ahead of it. */
  blockedBy: Array<Party & { queued: boolean }>
}

export type FindingKind =
  | 'slow-holder'
  | 'hot-key'
  | 'upgrade-deadlock'
  | 'lock-order'
  | 'small-cache'
  | 'log-sync'
  | 'region-contention'
  | 'missing-txn'
  | 'event-loop-stall'
  | 'scan-blocks-writers'
  | 'hot-prefix'
  | 'snapshot-conflicts'
  | 'long-snapshot'

export interface Finding {
  kind: FindingKind
  title: string
  detail: string
  remedy: string
  /** The waiting, or the wasted work, that it explains. */
  waitMs: number
  /** The code to look at, if the profile knows it. */
  transaction?: string
  site?: string
  stack?: Frame[]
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
  /** By name, or else by the line that began them. Only those that began during the profile. */
  transactions: ProfiledTransaction[]
  objects: HotObject[]
  prefixes: HotPrefix[]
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
  /** The holds that caused the most waiting. */
  holds: ContendedHold[]
  charges: Charge[]
  conflicts: Conflict[]
  selfWaits: SelfWait[]
  snapshots: LongSnapshot[]
  /** Of all transactions, writes outside one included, and the syncs of the log that they shared. */
  commits: number
  logSyncs: number
}
