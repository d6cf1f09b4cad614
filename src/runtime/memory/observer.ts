/** What a thread can lose time to. */
export const enum Stall {
  Lock,
  LogSync,
  PageRead,
  /** One for each region, in the order of their counters. */
  FirstMutex,
  /** There are six regions. */
  Kinds = FirstMutex + 6,
}

/** Hears of a thread's waits while `Thread.isProfiled`. No method throws, waits or takes a mutex. */
export interface Observer {
  stalled(stall: Stall, startMs: number): void
  /** Before a lock request takes its partition's mutex. */
  requesting(locker: number): void
  /** After a request has been queued, with or without a profile. The result is called when its caller goes on. */
  waiting(entry: number, locker: number): ((hasTimedOut: boolean) => void) | undefined
  /** The rest are called under that mutex. `entry` is negated if it is queued. */
  requested(entry: number): void
  waitEnded(entry: number, status: number): void
}
