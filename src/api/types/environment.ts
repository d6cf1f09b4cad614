import type { ChangeFeed, ChangesOptions, Position } from './changes.js'
import type { Database, DatabaseOptions, Queue, Recno } from './databases.js'
import type { DeadlockPolicy, LockManager } from './locks.js'
import type { Profile, ProfileOptions } from './profile.js'
import type { Replication } from './replication.js'
import type { Sequence, SequenceOptions } from './sequences.js'
import type {
  ActorStat,
  BufferStat,
  LockStat,
  LogStat,
  PrintStatOptions,
  RepStat,
  Statistics,
  StatOptions,
  StatSubsystem,
  TxnStat,
} from './stats.js'
import type { Durability, RetryOptions, Transaction, TransactionOptions } from './transactions.js'

export interface EnvironmentOptions {
  /** Set to false to get ENOENT instead of a new environment. */
  create?: boolean | undefined
  /** Makes this handle refuse writes with EACCES. */
  readOnly?: boolean | undefined
  /** Calls made while `transaction`'s function runs belong to it with no `{ txn }`, and a `transaction` there nests. */
  ambient?: boolean | undefined
  /** Memory for pages, in bytes. Unset, it grows as it fills, up to a quarter of what the process may use. */
  cacheSize?: number | undefined
  /** 'sync' unless set. */
  durability?: Durability | undefined
  /** A lock beyond this many is ENOMEM. At most 1,048,576, which also applies when unset. */
  maxLocks?: number | undefined
  /** A locker beyond this many is ENOMEM. At most 65,000, which also applies when unset. */
  maxLockers?: number | undefined
  /** A locked object beyond this many is ENOMEM. At most 1,048,576, which also applies when unset. */
  maxLockObjects?: number | undefined
  /** An open transaction beyond this many is ENOMEM. At most 65,000, which also applies when unset. */
  maxTransactions?: number | undefined
  /** A longer wait for a lock is DB_LOCK_TIMEOUT, which names the holder. 30 seconds unless set; 0 for no limit. */
  lockTimeoutMs?: number | undefined
  /** The time allowed to each transaction. Unset or 0, there is no limit. */
  txnTimeoutMs?: number | undefined
  /** If another process owns the directory, work through it, and take over when it ends. Unset, that is DB_IN_USE. */
  shared?: boolean | undefined
  /** Without `shared`: how long to wait for the owner to go, before DB_IN_USE. Unset, `open` does not wait. */
  waitMs?: number | undefined
  /** Who loses a deadlock; 'youngest' unless set. With 'manual', deadlocks last until `locks.detect` is called. */
  deadlockPolicy?: DeadlockPolicy | 'manual' | undefined
  /** Defines up to 32 modes for `env.locks`: a 1 at [requested][held] makes the request wait. */
  lockConflicts?: ReadonlyArray<ReadonlyArray<0 | 1>> | undefined
  /** The size of one log file in bytes, from 16 KiB to 1 GiB. */
  logFileSize?: number | undefined
  /** Set to false to keep log files that are no longer needed. */
  logAutoRemove?: boolean | undefined
  /** A directory that receives the log, within a second of each commit, for `restore`. */
  logArchive?: string | undefined
  /**
   * The most log, in bytes, kept for old snapshots, change feeds and replicas; 1 GiB unless set. It does not limit
   * writers.
   */
  maxRetainedLog?: number | undefined
  /**
   * The most log, in bytes, that recovery may have to redo. Writers slow down before they pass it. The default is
   * 256 MiB, and less for small records.
   */
  maxRecoveryLog?: number | undefined
}

export interface RestoreOptions {
  /** A directory that `backup` has made. */
  backup: string
  /** The directory that the option `logArchive` named while the backup was taken, and afterwards. */
  logArchive: string
  /** A new or empty directory. */
  to: string
  /** Later commits are left out. A string is a position. */
  until?: Date | string | undefined
  /** Ends the restore with the signal's reason, and leaves no environment. */
  signal?: AbortSignal | undefined
}

/** One thread's handle on a directory of databases. */
export interface Environment extends AsyncDisposable {
  /** The directory. */
  readonly home: string
  readonly locks: LockManager
  readonly statistics: Statistics
  readonly replication: Replication

  /** An existing database keeps the settings that it was created with. Asking for others is EINVAL. */
  openDatabase<V = any>(name: string, options: DatabaseOptions & { type: 'queue' }): Promise<Queue<V>>
  openDatabase<V = any>(name: string, options: DatabaseOptions & { type: 'recno' }): Promise<Recno<V>>
  openDatabase<K extends number, V>(
    name: string,
    options: DatabaseOptions & { type: 'queue' },
  ): Promise<Queue<V> & Database<K, V>>
  openDatabase<K extends number, V>(
    name: string,
    options: DatabaseOptions & { type: 'recno' },
  ): Promise<Recno<V> & Database<K, V>>
  openDatabase<K = any, V = any>(name: string, options?: DatabaseOptions): Promise<Database<K, V>>
  listDatabases(): Promise<string[]>
  removeDatabase(name: string): Promise<void>
  /** Durable and atomic. Open handles go on working, with their old `name`. DB_KEYEXIST if `to` is taken. */
  renameDatabase(from: string, to: string): Promise<void>
  /** Creates the sequence if it is missing. Sequences and databases have separate names. */
  openSequence(name: string, options?: SequenceOptions): Promise<Sequence>

  /** Covers every commit that has returned. Reads that start afterwards see all commits up to it. */
  position(): Promise<Position>
  /** Commits to the named databases: whole, in order, each once, and only when nothing can take them back. */
  changes<K = any, V = any>(options: ChangesOptions): ChangeFeed<K, V>
  /** Forgets a consumer's place, so that no more log is kept for it. */
  removeConsumer(name: string): Promise<void>

  /**
   * Runs `work` in a transaction, waits for the operations that it started, and commits. A throw aborts.
   *
   * `work` may run more than once: DB_LOCK_DEADLOCK, DB_SNAPSHOT_CONFLICT and DB_RESTARTED start it over in a new
   * transaction, caught or not. A nested call leaves that to the outermost one, whose `timeoutMs` covers every attempt.
   */
  transaction<T>(work: (txn: Transaction) => T | Promise<T>, options?: TransactionOptions & RetryOptions): Promise<T>
  /** `transaction` for blocking code. Returning a promise from `work` is EINVAL, and aborts. */
  transactionSync<T>(work: (txn: Transaction) => T, options?: TransactionOptions & RetryOptions): T
  /** Starts a transaction that the caller commits, aborts and retries. */
  begin(options?: TransactionOptions): Transaction
  /** Handles on the prepared transactions that recovery found undecided, with their locks in place. */
  recoverPrepared(): Promise<Transaction[]>

  /** Syncs the log, which gives all earlier commits the durability 'sync'. */
  flush(): Promise<void>
  /** Writes changed pages to their files, which shortens recovery and frees log. */
  checkpoint(): Promise<void>
  /** Copies the environment to `directory` without stopping its writers. The copy opens to a consistent state. */
  backup(directory: string): Promise<void>
  /** Examines all pages, trees and free lists, and describes each fault found. */
  verify(): Promise<{ problems: string[] }>

  // These read shared memory directly, so a busy actor does not delay them.
  txnStat(options?: StatOptions): TxnStat
  lockStat(options?: StatOptions): LockStat
  bufferStat(options?: StatOptions): BufferStat
  logStat(options?: StatOptions): LogStat
  repStat(options?: StatOptions): RepStat
  actorStat(): ActorStat[]
  /** Prints a subsystem's statistics as Berkeley DB's db_stat does. */
  printStat(subsystem: StatSubsystem, options?: PrintStatOptions): void

  /** Begins to record who waits for whom, in all threads. */
  startProfile(options?: ProfileOptions): Promise<void>
  stopProfile(): Promise<Profile>

  /** Ends this handle and aborts its transactions, except prepared ones. The last close frees the directory. */
  close(): Promise<void>
}
