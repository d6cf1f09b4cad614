import type { Position } from './changes.js'

export interface StatOptions {
  /**
   * After reading, sets totals to 0 and peaks to their present level (DB_STAT_CLEAR). Concurrent events still count.
   */
  clear?: boolean | undefined
}

export type StatSubsystem = 'txn' | 'lock' | 'buffer' | 'log' | 'rep'

export interface PrintStatOptions extends StatOptions {
  /** Adds the subsystem's tables (DB_STAT_ALL). */
  all?: boolean | undefined
  /** Receives each line, in place of standard output. */
  write?: ((line: string) => void) | undefined
}

/** A place in the log. */
export interface Lsn {
  file: number
  offset: number
}

export interface RegionStat {
  /** Bytes of shared memory (st_regsize). */
  regionSize: number
  /** Times that a thread had to wait for one of the region's mutexes (st_region_wait). */
  regionWait: number
  /** Times that it got one at once (st_region_nowait). */
  regionNowait: number
}

export interface ActiveTransaction {
  id: number
  /** 0 if it is not nested. */
  parentId: number
  /** Where the log ended when it began. */
  lsn: Lsn
  status: 'running' | 'prepared'
  xid?: Uint8Array
  name?: string
  /** Set if another process runs it through the owner. `threadId` is then the owner's thread that serves it. */
  pid?: number
  threadId: number
  /** Exact for most that have a name. Any other is first seen up to half a second after it began. */
  ageMs: number
}

/** The top-level transactions of one name. Each attempt ends as a commit or an abort. */
export interface TransactionCounts {
  name: string
  commits: number
  aborts: number
  /** Attempts that met DB_LOCK_DEADLOCK, DB_SNAPSHOT_CONFLICT and DB_LOCK_TIMEOUT. */
  deadlocks: number
  conflicts: number
  timeouts: number
  /** From the call that began it to its commit, retries included. Within a tenth. */
  p50Ms: number
  p99Ms: number
  /** For locks, in all. */
  waitMs: number
  /** In all, the attempts that aborted too. */
  totalMs: number
}

export interface TxnStat extends RegionStat {
  /** st_last_ckp */
  lastCheckpoint: Lsn
  /** Undefined until there has been one (st_time_ckp). */
  checkpointTime: Date | undefined
  /** st_last_txnid */
  lastTxnId: number
  /** st_maxtxns */
  maxTransactions: number
  /** Open now (st_nactive). */
  active: number
  /** st_maxnactive */
  peakActive: number
  /** st_nbegins */
  begins: number
  /** st_naborts */
  aborts: number
  /** st_ncommits */
  commits: number
  /** Prepared transactions that recovery brought back (st_nrestores). */
  restores: number
  /** Attempts of `transaction` that had to wait to start, because those under way contended for locks. */
  admissionWaits: number
  /** Expired records that the transaction actor has deleted. */
  expirations: number
  /** Blocks of numbers that sequences have reserved, each with a synced commit. */
  sequenceBlocks: number
  /** Threads that are connected now to work through this engine: of other processes, or with `forwardWrites`. */
  sessions: number
  /** The calls that such threads have sent. */
  sessionCalls: number
  /** Those that took the most time come first. After 200 names, the rest are counted as "(other)". */
  byName: TransactionCounts[]
  /** st_txnarray */
  transactions: ActiveTransaction[]
}

export interface LockStat extends RegionStat {
  /** st_id */
  lastLockerId: number
  /** st_cur_maxid */
  maxLockerId: number
  /** st_nmodes */
  modes: number
  /** The limit (st_maxlocks). */
  maxLocks: number
  /** The limit (st_maxlockers). */
  maxLockers: number
  /** The limit (st_maxobjects). */
  maxObjects: number
  /** st_nlocks */
  locks: number
  /** st_maxnlocks */
  peakLocks: number
  /** st_nlockers */
  lockers: number
  /** st_maxnlockers */
  peakLockers: number
  /** st_nobjects */
  objects: number
  /** st_maxnobjects */
  peakObjects: number
  /** st_nrequests */
  requests: number
  /** st_nreleases */
  releases: number
  /** Requests that met a conflict and, having `noWait`, failed (st_nnowaits). */
  noWaits: number
  /** Requests that met a conflict and waited (st_nconflicts). */
  conflicts: number
  /** As in Berkeley DB, `txnTimeouts` are counted here too (st_ndeadlocks). */
  deadlocks: number
  /** st_locktimeout */
  lockTimeoutMs: number
  /** st_nlocktimeouts */
  lockTimeouts: number
  /** st_txntimeout */
  txnTimeoutMs: number
  /** st_ntxntimeouts */
  txnTimeouts: number
  /** Conflicting locks that a request went past, because their holder's commit was in the log already. */
  passedEarly: number
}

export interface BufferCounts {
  /** Pages asked for: `hits` plus `misses`. */
  requests: number
  hits: number
  misses: number
  pagesRead: number
  pagesWritten: number
  flushes: number
}

export interface BufferStat extends RegionStat, BufferCounts {
  /** In bytes. Unless `cacheSize` was given, it rises as the cache fills. */
  cacheSize: number
  dirtyPages: number
  evictions: number
  /** By database name. */
  databases: Record<string, BufferCounts>
}

export type LogHolderReason =
  'checkpoint' | 'transaction' | 'snapshot' | 'replica' | 'backup' | 'archive' | 'feed' | 'consumer'

/** A named consumer of a change feed. */
export interface ConsumerStat {
  name: string
  /** Where it has stopped. */
  position: Position
  /** The log after that position, whichever databases it concerns. */
  lagBytes: number
  /** Some of that log is gone, so it will get DB_POSITION_TOO_OLD. */
  isTooOld: boolean
}

export interface LogStat extends RegionStat {
  /** The end of the log. */
  current: Lsn
  /** The end of the part that has been synced. */
  durable: Lsn
  bytesWritten: number
  syncs: number
  files: number
  /** The log that a recovery would have to redo now. */
  recoveryBytes: number
  /** How often a write has been held back so that `recoveryBytes` stays within `maxRecoveryLog`. */
  writerDelays: number
  /** The log that `logArchive` does not have yet. */
  archiveLagBytes: number
  /** Failed tries to write to `logArchive`. */
  archiveFailures: number
  /** How often the archive went on after log that it had lost. A restore cannot pass such a gap. */
  archiveGaps: number
  consumers: ConsumerStat[]
  /** What needs the oldest part of the log that is still needed. `id` is a transaction's. */
  retainedBy: {
    reason: LogHolderReason
    lsn: Lsn
    id?: number
    name?: string
    threadId?: number
  }
}

export interface RepStat extends RegionStat {
  role: 'none' | 'master' | 'client'
  masterId: number | undefined
  /** Rises with each new master. */
  generation: number
  /** Whether this client has caught up with its master. */
  startupDone: boolean
  /** Under `join`: the group's members, and how many of them are heard from. Both count this site. */
  sites: number
  connectedSites: number
  /**
   * On a client, the master's log that it has heard of and not yet applied. On a master, the log that its slowest client
   * lacks. Undefined while there is nobody to compare with.
   */
  lagBytes: number | undefined
  messagesSent: number
  messagesProcessed: number
  /** Times that this site asked again for missing log. */
  rerequests: number
  elections: number
}

export interface ActorStat {
  actor: 'buffer' | 'lock' | 'transaction' | 'replication'
  threadId: number
  messages: number
  restarts: number
}

export type StatisticOperation = 'addOne' | 'add' | 'subtract' | 'set' | 'multiply' | 'divide'

/**
 * Integer counters by name, common to all threads and modelled on RedBase's StatisticsMgr. GETPAGE, PAGEFOUND,
 * PAGENOTFOUND, READPAGE, WRITEPAGE and FLUSHPAGES are the cache's. A bad call is STAT_INVALID_ARGS or
 * STAT_UNKNOWN_KEY.
 */
export interface Statistics {
  /** Changes a counter atomically, creating it at 0 first if need be. 'divide' drops the fraction. */
  register(key: string, op: StatisticOperation, value?: number): void
  get(key: string): number | undefined
  /** Every counter, in the order of their creation. */
  entries(): Array<[key: string, value: number]>
  /** Writes the name and value to standard error; of every counter if there is no key. */
  print(key?: string): void
  /** Zeroes the counter; every counter if there is no key. */
  reset(key?: string): void
}
