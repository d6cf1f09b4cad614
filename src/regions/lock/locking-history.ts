import type { Requester } from './lock-table.js'

/** After each this many locks, a transaction takes a database whole if nobody else is in it. */
export const ESCALATION_STEP = 16384

/** What a transaction tree remembers about its locking, in private. */
export class LockingHistory {
  keyLocks = 0
  escalateAt = ESCALATION_STEP
  /** Hashes of the keys that it had to wait to write. A retry takes their write locks when it first reads them. */
  contested: Set<number> | undefined = undefined
  /** The last database in which it had to wait to write while ranges were locked there, or 0. */
  crowdedFile = 0
}

export interface RecordRequester extends Requester {
  readonly history: LockingHistory
}
