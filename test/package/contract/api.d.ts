// The interface that release 0.1.0 promised. A release may add to it, but renames and removes nothing.

/** Adds a blocking `fooSync` twin for each promise-returning `foo`. One algorithm serves both. */
type WithSync<T> = T & {
  [K in keyof T & string as `${K}Sync`]: T[K] extends (...args: infer A) => Promise<infer R> ? (...args: A) => R : never
}

// ───────────────────────────── Environment

/**
 * Creates or opens the directory, runs recovery and starts the actors. Called with the same directory
 * from any thread of the process, it joins the running environment: `durability` and the timeouts then
 * apply to this handle, and any other option that contradicts it is EINVAL. From another process: DB_IN_USE.
 * A DB_CONFIG file in the directory overrules `options`.
 */
export function open(home: string, options?: EnvironmentOptions): Promise<Environment>

export interface EnvironmentOptions {
  /** Default true. When false, a missing environment is ENOENT. */
  create?: boolean
  /** Writes through this handle are EACCES. */
  readOnly?: boolean
  /** Bytes. Default 64 MiB. */
  cacheSize?: number
  /** Default 'sync'. */
  durability?: Durability
  /** Hard limits; reaching one is ENOMEM. Left unset, the tables grow to a documented ceiling. */
  maxLocks?: number
  maxLockers?: number
  maxLockObjects?: number
  maxTransactions?: number
  /** Default 30 000, so that a forgotten transaction gives an error naming it, not a hang. 0 is none. */
  lockTimeoutMs?: number
  /** Default 0, none. */
  txnTimeoutMs?: number
  /** Default 'youngest', detected as soon as a request blocks. 'manual' waits for `locks.detect`. */
  deadlockPolicy?: DeadlockPolicy | 'manual'
  /** A square matrix, [requested][held], for the caller's own locks; modes are then its indexes. */
  lockConflicts?: ReadonlyArray<ReadonlyArray<0 | 1>>
  /** Bytes per log file. */
  logFileSize?: number
  /** Default true: log files that nothing needs any more are removed. */
  logAutoRemove?: boolean
  /** Bytes of log that a snapshot or an absent replica may hold back. Default 1 GiB. Open transactions are exempt. */
  maxRetainedLog?: number
}

/** A returned commit survives: 'sync', power loss; 'write', a killed process; 'none', a clean close. */
export type Durability = 'sync' | 'write' | 'none'

export interface Environment extends AsyncDisposable {
  readonly home: string
  readonly locks: LockManager
  readonly statistics: Statistics
  readonly replication: Replication

  /** Options left out are taken from the stored database; options that contradict it are EINVAL. */
  openDatabase<V = any>(name: string, options: DatabaseOptions & { type: 'queue' }): Promise<Queue<V>>
  openDatabase<V = any>(name: string, options: DatabaseOptions & { type: 'recno' }): Promise<Recno<V>>
  openDatabase<K = any, V = any>(name: string, options?: DatabaseOptions): Promise<Database<K, V>>
  listDatabases(): Promise<string[]>
  removeDatabase(name: string): Promise<void>

  /**
   * Commits when `work` returns and its pending operations have finished; aborts when it throws. After
   * DB_LOCK_DEADLOCK, DB_SNAPSHOT_CONFLICT or DB_RESTARTED, even if `work` caught it, runs `work` again with a
   * fresh handle. Only the outermost call retries, and `timeoutMs` spans all its attempts.
   */
  transaction<T>(work: (txn: Transaction) => T | Promise<T>, options?: TransactionOptions & RetryOptions): Promise<T>
  /** The same, blocking. If `work` returns a promise it aborts with EINVAL. */
  transactionSync<T>(work: (txn: Transaction) => T, options?: TransactionOptions & RetryOptions): T
  begin(options?: TransactionOptions): Transaction
  /** Transactions that were prepared and not resolved before the last stop. They still hold their locks. */
  recoverPrepared(): Promise<Transaction[]>

  /** Makes every commit so far survive power loss. */
  flush(): Promise<void>
  checkpoint(): Promise<void>
  /** A consistent copy, taken while writers go on. */
  backup(directory: string): Promise<void>
  /** Checks every page, tree and free list. No problems means sound. */
  verify(): Promise<{ problems: string[] }>

  // Read from shared counters: they send no message and work while every actor is busy.
  txnStat(options?: StatOptions): TxnStat
  lockStat(options?: StatOptions): LockStat
  bufferStat(options?: StatOptions): BufferStat
  logStat(options?: StatOptions): LogStat
  repStat(options?: StatOptions): RepStat
  actorStat(): Array<{
    actor: 'buffer' | 'lock' | 'transaction' | 'replication'
    threadId: number
    messages: number
    restarts: number
  }>
  /** Prints in db_stat's layout, to `write` or standard output. `all` is DB_STAT_ALL. */
  printStat(
    subsystem: 'txn' | 'lock' | 'buffer' | 'log' | 'rep',
    options?: StatOptions & { all?: boolean; write?: (line: string) => void },
  ): void

  /** Records the lock waits of every thread until stopped. `stacks` adds call sites. */
  startProfile(options?: { stacks?: boolean }): Promise<void>
  stopProfile(): Promise<Profile>

  /** Aborts this handle's unprepared transactions. The last handle to close stops the actors. */
  close(): Promise<void>
}

/** An aborted `signal` rejects with its reason, as Node's own calls do. */
export class ClowderError extends Error {
  readonly code:
    | 'EINVAL'
    | 'ENOMEM'
    | 'ENOENT'
    | 'EACCES'
    | 'ENOSPC'
    | 'EIO'
    | 'STAT_INVALID_ARGS'
    | 'STAT_UNKNOWN_KEY'
    | 'DB_KEYEXIST'
    | 'DB_LOCK_NOTGRANTED' // noWait was set
    | 'DB_LOCK_TIMEOUT' // a lock or transaction timeout; the message names the holder
    | 'DB_LOCK_DEADLOCK' // chosen as the victim; the message shows the cycle
    | 'DB_SELF_DEADLOCK' // a blocking call would wait for its own thread; never retried
    | 'DB_SNAPSHOT_TOO_OLD' // it outlived maxRetainedLog, or its database was truncated or removed
    | 'DB_SNAPSHOT_CONFLICT' // a snapshot transaction wrote a record that changed after it began
    | 'DB_RESTARTED' // the engine recovered from a thread's death; this transaction was rolled back
    | 'DB_RUNRECOVERY' // a catastrophic error; every later call fails alike until the environment is reopened
    | 'DB_CORRUPT'
    | 'DB_VERSION_MISMATCH'
    | 'DB_IN_USE'
    | 'DB_REP_NOTMASTER'
    | 'DB_REP_UNAVAIL'
    | 'DB_REP_UNKNOWN_OUTCOME' // never retried; the changes stay locked and unseen until the group decides
    | (string & {})
  /** From `locks.vec`: the request that failed. Those before it took effect, and gave `locks`. */
  readonly index?: number
  readonly locks?: Array<Lock | undefined>
}

// ───────────────────────────── Transactions

export interface TransactionOptions {
  /** While it has an unresolved child, a parent may only begin children, commit, abort or prepare. */
  parent?: Transaction
  /** Default 'serializable': strict two-phase locking on records and key ranges. */
  isolation?: 'serializable' | 'snapshot' | 'readCommitted' | 'readUncommitted'
  durability?: Durability
  noWait?: boolean
  lockTimeoutMs?: number
  timeoutMs?: number
  signal?: AbortSignal
  /** Shown in statistics, profiles and errors. */
  name?: string
}
export interface RetryOptions {
  /** By default it retries, with back-off and no starvation, until `timeoutMs` or `signal` ends it. */
  retries?: number
}

/** Disposing of an unresolved transaction aborts it. Once resolved, any other use is EINVAL. */
export type Transaction = AsyncDisposable &
  Disposable & {
    /** Also a locker id for `env.locks`, which can never release its record locks. */
    readonly id: number
    readonly xid: Uint8Array | undefined
    /** From release 0.2.0. It is here since a transaction is passed back in, and so must have every member. */
    afterCommit(callback: () => unknown): void
  } & WithSync<{
    /** Commits unresolved children first. A child's changes and locks pass to its parent. */
    commit(): Promise<void>
    /** Plays its log records backward, children's too, then releases its locks. */
    abort(): Promise<void>
    /** First phase of two-phase commit. `xid` is at most 128 bytes, and is kept unpadded. */
    prepare(xid: Uint8Array | string): Promise<void>
    /** Lets go of a handle from `recoverPrepared` and leaves the transaction prepared. */
    discard(): Promise<void>
  }>

// ───────────────────────────── Databases

export interface DatabaseOptions {
  /** Default 'btree'. */
  type?: 'btree' | 'hash' | 'recno' | 'queue'
  /** Default true. When false, a missing database is ENOENT. */
  create?: boolean
  readOnly?: boolean
  /** Default 'ordered': strings, numbers, bigints, booleans, dates, bytes and arrays of them, in natural order. */
  keyEncoding?: 'ordered' | 'utf8' | 'binary'
  /** Default 'msgpack'. 'binary' takes a Uint8Array and returns a Buffer that the caller owns. */
  valueEncoding?: 'msgpack' | 'json' | 'utf8' | 'binary'
  pageSize?: number
  /** Btree and hash: several values per key, in the order put or in byte order. */
  duplicates?: 'unsorted' | 'sorted'
  /** Btree: DB_RECNUM. EINVAL together with `duplicates`. */
  recordNumbers?: boolean
  minKeysPerPage?: number
  /** Hash. */
  fillFactor?: number
  /** Recno: DB_RENUMBER. */
  renumber?: boolean
  /** Recno and queue: fixed-length records, shorter ones padded. Left out, length is free. */
  recordLength?: number
  padByte?: number
  /** Queue: pages per extent, the unit in which consumed space is given back. */
  extentSize?: number
}

/**
 * With no `txn`, a write commits by itself, and a read sees the last committed data and waits for no lock.
 * Keys and values are encoded when the call is made: changing them afterwards changes nothing.
 */
export interface InTxn {
  txn?: Transaction
}
export interface ReadOptions extends InTxn {
  /** DB_RMW: take the write lock now. */
  forUpdate?: boolean
}
export interface RangeOptions<K> extends ReadOptions {
  gt?: K
  gte?: K
  lt?: K
  lte?: K
  reverse?: boolean
  limit?: number
}
export interface Entry<K, V> {
  key: K
  value: V
}

export type Database<K = any, V = any> = {
  readonly name: string
  readonly type: 'btree' | 'hash' | 'recno' | 'queue'
  /** With no `txn` it reads one snapshot, taken at this call. Bounds on a hash database are EINVAL. */
  range(options?: RangeOptions<K>): AsyncIterableIterator<Entry<K, V>>
  rangeSync(options?: RangeOptions<K>): IterableIterator<Entry<K, V>>
  /** With no `txn`, each move reads the last committed data and each change commits by itself. */
  cursor(options?: ReadOptions): Cursor<K, V>
} & WithSync<{
  /** undefined for a missing or deleted record; of duplicates, the first. */
  get(key: K, options?: ReadOptions): Promise<V | undefined>
  /** Needs `recordNumbers`. Counts from 1. */
  getAt(recordNumber: number, options?: ReadOptions): Promise<Entry<K, V> | undefined>
  /** DB_KEYEXIST with `noOverwrite` on an existing key, or for a pair that sorted duplicates already hold. */
  put(key: K, value: V, options?: InTxn & { noOverwrite?: boolean }): Promise<void>
  /** Removes the key with all its duplicates. False if it was not there. */
  delete(key: K, options?: InTxn): Promise<boolean>
  /** Returns how many records it removed. Open cursors then stand on deleted records. */
  truncate(options?: InTxn): Promise<number>
  /** `fast` is DB_FAST_STAT: no traversal, and the fields that need one are left out. */
  stat(options?: { fast?: boolean }): Promise<BtreeStat | HashStat | QueueStat>
}>

/** Keys are record numbers from 1. */
export type Recno<V = any> = Database<number, V> &
  WithSync<{
    append(value: V, options?: InTxn): Promise<number>
  }>
export type Queue<V = any> = Recno<V> &
  WithSync<{
    /** Takes the oldest record that no other transaction holds. `wait` waits for one; a timeout gives undefined. */
    consume(
      options?: InTxn & { wait?: boolean; timeoutMs?: number; signal?: AbortSignal },
    ): Promise<Entry<number, V> | undefined>
  }>

type Found<K, V> = Promise<Entry<K, V> | undefined>
/** A move that finds nothing returns undefined and leaves the cursor where it was. It closes with its transaction. */
export type Cursor<K = any, V = any> = Disposable & { close(): void } & WithSync<{
    first(): Found<K, V>
    last(): Found<K, V>
    /** On a new cursor, `next` is `first` and `prev` is `last`. */
    next(): Found<K, V>
    prev(): Found<K, V>
    /** undefined once the record under the cursor is deleted. */
    current(): Found<K, V>
    /** DB_SET, or DB_GET_BOTH with a value. */
    find(key: K, value?: V): Found<K, V>
    /** DB_SET_RANGE: the first key at or after this one. EINVAL on a hash database. */
    seek(key: K): Found<K, V>
    nextDuplicate(): Found<K, V>
    /** DB_NEXT_NODUP and DB_PREV_NODUP. */
    nextKey(): Found<K, V>
    prevKey(): Found<K, V>
    /** How many values the current key has. */
    count(): Promise<number>
    /** Replaces the current value. False if the record has been deleted. */
    update(value: V): Promise<boolean>
    delete(): Promise<boolean>
  }>

// ───────────────────────────── Locks

/** Names go with Berkeley DB's default matrix, numbers with `lockConflicts`. These locks never collide with the databases' own. */
export type LockMode = 'read' | 'write' | 'iread' | 'iwrite' | 'iwr' | number
export type DeadlockPolicy =
  'youngest' | 'oldest' | 'minLocks' | 'maxLocks' | 'minWrite' | 'maxWrite' | 'random' | 'expire'
export type LockObject = string | Uint8Array
/** Opaque, so no other declaration of it could be the same type. */
export type Lock = import('clowderdb').Lock
export interface LockOptions {
  noWait?: boolean
  timeoutMs?: number
  signal?: AbortSignal
}
export type LockRequest =
  | { op: 'get'; object: LockObject; mode: LockMode }
  | { op: 'put'; lock: Lock }
  | { op: 'putAll' }
  | { op: 'putObject'; object: LockObject }

export type LockManager = {
  createLocker(name?: string): number
  /** EINVAL while it holds locks. */
  freeLocker(locker: number): void
  /** EINVAL for a lock that is already released. */
  put(lock: Lock): void
  /** Breaks every deadlock now; returns how many requests it rejected. */
  detect(policy?: DeadlockPolicy): Promise<number>
} & WithSync<{
  /** The request is granted or queued before `get` returns its promise. */
  get(locker: number, object: LockObject, mode: LockMode, options?: LockOptions): Promise<Lock>
  vec(locker: number, requests: LockRequest[], options?: LockOptions): Promise<Array<Lock | undefined>>
}>

// ───────────────────────────── Statistics

/** `clear` is DB_STAT_CLEAR: totals restart at 0 and peaks at the current value; no count is lost. */
export interface StatOptions {
  clear?: boolean
}
export interface Lsn {
  file: number
  offset: number
}

/** st_regsize, st_region_wait, st_region_nowait: real acquisitions of the region's mutexes. */
export interface RegionStat {
  regionSize: number
  regionWait: number
  regionNowait: number
}

export interface TxnStat extends RegionStat {
  lastCheckpoint: Lsn // st_last_ckp
  checkpointTime: Date | undefined // st_time_ckp
  lastTxnId: number // st_last_txnid
  maxTransactions: number // st_maxtxns
  active: number // st_nactive
  peakActive: number // st_maxnactive
  begins: number // st_nbegins
  aborts: number // st_naborts
  commits: number // st_ncommits
  restores: number // st_nrestores
  /** st_txnarray. `parentId` is 0 at top level; `status` stands for xa_status. */
  transactions: Array<{
    id: number
    parentId: number
    lsn: Lsn
    status: 'running' | 'prepared'
    xid?: Uint8Array
    name?: string
    threadId: number
  }>
}

export interface LockStat extends RegionStat {
  lastLockerId: number // st_id
  maxLockerId: number // st_cur_maxid
  modes: number // st_nmodes
  maxLocks: number // st_maxlocks
  maxLockers: number // st_maxlockers
  maxObjects: number // st_maxobjects
  locks: number // st_nlocks
  peakLocks: number // st_maxnlocks
  lockers: number // st_nlockers
  peakLockers: number // st_maxnlockers
  objects: number // st_nobjects
  peakObjects: number // st_maxnobjects
  requests: number // st_nrequests
  releases: number // st_nreleases
  noWaits: number // st_nnowaits: refused because of noWait
  conflicts: number // st_nconflicts: had to wait
  deadlocks: number // st_ndeadlocks, which includes txnTimeouts
  lockTimeoutMs: number // st_locktimeout
  lockTimeouts: number // st_nlocktimeouts
  txnTimeoutMs: number // st_txntimeout
  txnTimeouts: number // st_ntxntimeouts
}

export interface BufferCounts {
  requests: number
  hits: number
  misses: number
  pagesRead: number
  pagesWritten: number
  flushes: number
}
export interface BufferStat extends RegionStat, BufferCounts {
  cacheSize: number
  dirtyPages: number
  evictions: number
  databases: Record<string, BufferCounts>
}
export interface LogStat extends RegionStat {
  current: Lsn
  durable: Lsn
  bytesWritten: number
  syncs: number
  files: number
}
export interface RepStat extends RegionStat {
  role: 'none' | 'master' | 'client'
  masterId: number | undefined
  generation: number
  startupDone: boolean
  messagesSent: number
  messagesProcessed: number
  rerequests: number
  elections: number
}

interface CommonStat {
  magic: number
  version: number
  keys: number
  records: number
  pageSize: number
} // *_nkeys, *_ndata
export interface BtreeStat extends CommonStat {
  type: 'btree' | 'recno'
  minKeysPerPage: number // bt_minkey
  recordLength: number // bt_re_len
  padByte: number // bt_re_pad
  levels?: number
  internalPages?: number // bt_int_pg
  leafPages?: number
  duplicatePages?: number
  overflowPages?: number
  freePages?: number // bt_free
  internalBytesFree?: number // bt_int_pgfree
  leafBytesFree?: number
  duplicateBytesFree?: number
  overflowBytesFree?: number
}
export interface HashStat extends CommonStat {
  type: 'hash'
  fillFactor: number // hash_ffactor
  buckets: number
  freePages?: number // hash_free
  bucketBytesFree?: number // hash_bfree
  bigPages?: number
  bigBytesFree?: number
  overflowPages?: number // hash_overflows
  overflowBytesFree?: number
  duplicatePages?: number
  duplicateBytesFree?: number
}
export interface QueueStat extends CommonStat {
  type: 'queue'
  extentSize: number
  recordLength: number
  padByte: number
  firstRecordNumber: number // qs_first_recno
  nextRecordNumber: number // qs_cur_recno
  pages?: number
  bytesFree?: number // qs_pgfree
}

/**
 * Named integers shared by every thread, after RedBase's StatisticsMgr. The buffer manager's appear as
 * GETPAGE, PAGEFOUND, PAGENOTFOUND, READPAGE, WRITEPAGE and FLUSHPAGES.
 * Errors: STAT_INVALID_ARGS (no key, unknown operation, missing value, division by 0), STAT_UNKNOWN_KEY.
 */
export interface Statistics {
  /** An unknown key starts at 0. Each operation is atomic; 'divide' truncates. */
  register(key: string, op: 'addOne' | 'add' | 'subtract' | 'set' | 'multiply' | 'divide', value?: number): void
  get(key: string): number | undefined
  /** One statistic or all, name then value, to standard error. */
  print(key?: string): void
  /** One statistic or all, to 0. */
  reset(key?: string): void
}

// ───────────────────────────── Contention profile: plain JSON, each list worst first

export interface Profile {
  durationMs: number
  totalWaitMs: number
  /** Waits counted in the totals whose detail did not fit the buffer. */
  dropped: number
  /** `database` is absent for a lock taken through `env.locks`; `key` is decoded. */
  objects: Array<{ database?: string; key: unknown; waits: number; waitMs: number; p99WaitMs: number }>
  /** Waiting charged to whoever held the lock. `site` is "file:line", with `stacks`. */
  blockers: Array<{ name?: string; site?: string; blockedMs: number }>
  deadlocks: Array<{
    victim: number
    cycle: Array<{ locker: number; name?: string; database?: string; key: unknown; mode: LockMode }>
  }>
  regions: Array<{ region: string; wait: number; nowait: number; waitMs: number }>
}

// ───────────────────────────── Replication

export const EID_BROADCAST: -1
export const EID_INVALID: -2

export interface OutgoingMessage {
  control: Uint8Array
  rec: Uint8Array
  lsn: Lsn | undefined
  /** The receiver, or EID_BROADCAST: everyone but the sender. */
  envId: number
  flags: { permanent: boolean; noBuffer: boolean; anywhere: boolean; rerequest: boolean }
}

export type ProcessResult =
  | { status: 'OK' | 'DB_REP_IGNORE' | 'DB_REP_DUPMASTER' | 'DB_REP_HOLDELECTION' | 'DB_REP_STARTUPDONE' }
  | { status: 'DB_REP_ISPERM' | 'DB_REP_NOTPERM'; lsn: Lsn }
  | { status: 'DB_REP_NEWMASTER'; envId: number }
  | { status: 'DB_REP_NEWSITE'; cdata: Uint8Array }
  /** With `autoInit` off. OUTDATED: the master has removed log that this site needs. JOIN_FAILURE: their histories differ. */
  | { status: 'DB_REP_OUTDATED' | 'DB_REP_JOIN_FAILURE' }

export interface SiteOptions {
  /** Default 100. 0 never becomes master. */
  priority?: number
  /** Default true: a site too far behind fetches the master's pages. */
  autoInit?: boolean
  /** Who else must hold a commit before it returns. Default 'quorum' with `join`, 'none' with `start`. */
  acks?: 'none' | 'one' | 'quorum' | 'all'
  ackTimeoutMs?: number
}

export interface Replication {
  // Base API: the application carries the messages. Any thread may call these.
  /**
   * May be called at any time; the last call wins. `send` runs on the calling thread's event loop, so a
   * blocking commit on that thread is DB_SELF_DEADLOCK, before it commits. The commit of a permanent message
   * waits for `send`'s promise. A throw, a rejection, `ackTimeoutMs` passing or the thread's death is a failed send.
   */
  setTransport(envId: number, send: (message: OutgoingMessage) => void | Promise<void>): Promise<void>
  /** `sites` is the group's size, needed with `acks` 'quorum' or 'all'. */
  start(options: SiteOptions & { role: 'master' | 'client'; cdata?: Uint8Array; sites?: number }): Promise<void>
  /** Resolves to the winner's id; DB_REP_UNAVAIL without a majority in time. The winner then calls `start` as master. */
  elect(options: { sites: number; timeoutMs?: number }): Promise<number>
  /** On DUPMASTER the application calls `start` as a client, then `elect`; on HOLDELECTION, `elect`. */
  processMessage(control: Uint8Array, rec: Uint8Array, envId: number): Promise<ProcessResult>

  /** The wait before asking again for a missing record, doubling from min to max. Defaults 40 000 and 1 280 000. */
  setRequest(minMicroseconds: number, maxMicroseconds: number): void
  getRequest(): { minMicroseconds: number; maxMicroseconds: number }

  /**
   * Replication manager: the actor carries the messages and holds the elections, and keeps the process alive
   * until `close`. Base API calls are then EINVAL.
   */
  join(
    options: SiteOptions & { envId: number; secret: string } & (
        | { /** Every site's "host:port" by id, this one's too. */ sites: Record<number, string> }
        | { sites: number[]; nats: { servers: string[]; group: string } }
      ),
  ): Promise<void>

  on(event: 'master' | 'client' | 'startupDone', listener: () => void): this
  on(event: 'newMaster', listener: (envId: number) => void): this
  off(event: string, listener: (...args: any[]) => void): this

  /** A directory that has been in a group refuses writes after reopening, until it is master or has left. */
  leave(): Promise<void>
}

export {}
