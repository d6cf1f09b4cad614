/// <reference lib="esnext.disposable" preserve="true" />
import type { WithSync } from './with-sync.js'

/**
 * The worst event that a finished commit outlives: a power cut ('sync'), a crash of the process ('write'), `close`
 * ('none').
 */
export type Durability = 'sync' | 'write' | 'none'

export type Isolation = 'serializable' | 'snapshot' | 'readCommitted' | 'readUncommitted'

export interface TransactionOptions {
  /** Nests the new transaction. Until its children end, the parent cannot read or write. Null never nests. */
  parent?: Transaction | null | undefined
  /** 'serializable' unless set: records and key ranges stay locked until the transaction ends. */
  isolation?: Isolation | undefined
  /** Overrides the environment's setting for this commit. */
  durability?: Durability | undefined
  /** Fail with DB_LOCK_NOTGRANTED rather than wait for a lock. */
  noWait?: boolean | undefined
  /** The longest wait for one lock; 0 for no limit. */
  lockTimeoutMs?: number | undefined
  /** The time allowed to the whole transaction; 0 for no limit. */
  timeoutMs?: number | undefined
  /** Cancels the transaction's waits, which then reject with the signal's reason. */
  signal?: AbortSignal | undefined
  /** A label for error messages, statistics and profiles. */
  name?: string | undefined
}

export interface RetryOptions {
  /** The most attempts after the first. Unset, only `timeoutMs` or `signal` stops the retrying. */
  retries?: number | undefined
}

/** A unit of work. `using` aborts one that is still open; one that has ended answers with EINVAL. */
export type Transaction = AsyncDisposable &
  Disposable & {
    /** `env.locks` accepts it as a locker, but cannot release the locks that it holds on records. */
    readonly id: number
    /** The global id given to `prepare`. */
    readonly xid: Uint8Array | undefined
    /**
     * Runs once, outside any transaction, after the outermost commit. Never for an attempt or a child that was undone.
     * An async commit awaits it. If it fails, that is a process warning.
     */
    afterCommit(callback: () => unknown): void
  } & WithSync<{
    /** Open children commit with it. The parent of a nested transaction inherits its changes and locks. */
    commit(): Promise<void>
    /** Undoes its changes and those of its children, newest first, and frees its locks. */
    abort(): Promise<void>
    /** Promises that a later `commit` can succeed, even after a crash. `xid` has up to 128 bytes. */
    prepare(xid: Uint8Array | string): Promise<void>
    /** Gives back a handle from `recoverPrepared` without deciding the transaction. */
    discard(): Promise<void>
  }>
