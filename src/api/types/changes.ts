import type { InTxn } from './databases.js'

/** A place in the order of commits. It means the same in every thread, process and site, and sorts as a string. */
export type Position = string

export interface ChangesOptions {
  /** Each must have `changeFeed`. */
  databases: readonly string[]
  /**
   * Unset: where `consumer` stopped, or else at this call. One whose log is gone is DB_POSITION_TOO_OLD, never a gap.
   */
  after?: Position | undefined
  /** The feed ends after the commits up to this position, instead of waiting for more. */
  until?: Position | undefined
  /** A stored name. Log is kept for it across restarts, up to `maxRetainedLog`. With `after`, its place moves there. */
  consumer?: string | undefined
  /** A commit that takes more memory than this ends the feed with ENOMEM; 256 MiB unless set. */
  maxCommitBytes?: number | undefined
  signal?: AbortSignal | undefined
}

/** It waits for more without polling, until `return`, the environment's `close` or the signal. */
export interface ChangeFeed<K = any, V = any> extends AsyncIterableIterator<Commit<K, V>>, AsyncDisposable {
  /** Stores the consumer's place. With `txn`, together with that transaction's own writes. */
  acknowledge(position: Position, options?: InTxn): Promise<void>
}

export interface Commit<K = any, V = any> {
  position: Position
  /** One for each key that the commit changed. */
  changes: Change<K, V>[]
}

/** `value` is undefined after a delete or an expiry, and `previous` before an insert. */
export interface Change<K = any, V = any> {
  database: string
  key: K
  value: V | undefined
  previous: V | undefined
}
