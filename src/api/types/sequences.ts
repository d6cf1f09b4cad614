import type { WithSync } from './with-sync.js'

export interface SequenceOptions {
  /** The first number, 1 unless set. A sequence that exists goes on from where it is. */
  start?: number | undefined
  /** How many numbers this thread reserves with one sync. Unset, it grows from 16 to 4,096 as numbers are taken. */
  cache?: number | undefined
}

/** Rising numbers, never repeated, with gaps. It is part of no transaction and waits for none. */
export type Sequence = { readonly name: string } & WithSync<{ next(): Promise<number> }>
