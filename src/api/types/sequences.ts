import type { StatOptions } from './stats.js'
import type { WithSync } from './with-sync.js'

export interface SequenceOptions {
  /** The first number, 1 unless set. A sequence that exists goes on from where it is. */
  start?: number | undefined
  /** How many numbers this thread reserves with one sync. Unset, it grows from 16 to 4,096 as numbers are taken. */
  cache?: number | undefined
}

/** What this environment handle knows of a sequence. The names in brackets are Berkeley DB's. */
export interface SequenceStat {
  /** The first number that no handle has reserved (st_current). */
  firstUnreserved: number
  /** The number that this handle gives next, or undefined if it must reserve more first (st_value). */
  nextCached: number | undefined
  /** How many numbers it still has. They become a gap if it closes (from st_last_value). */
  cached: number
  /** The size of its next block (st_cache_size). */
  cacheSize: number
  /** Numbers that it gave at once (st_nowait). */
  nowait: number
  /** Numbers that had to wait for a block to be reserved (st_wait). */
  wait: number
}

/** Rising numbers, never repeated, with gaps. It is part of no transaction and waits for none. */
export type Sequence = {
  readonly name: string
} & WithSync<{
  next(): Promise<number>
  /** `clear` restarts `wait` and `nowait` at 0. */
  stat(options?: StatOptions): Promise<SequenceStat>
}>
