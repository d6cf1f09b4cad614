// What each statistic is called and means. The compiler demands an entry for every field that is a number.
import type {
  ActorStat,
  BtreeStat,
  BufferCounts,
  BufferStat,
  HashStat,
  LockStat,
  LogStat,
  QueueStat,
  RegionStat,
  RepStat,
  TransactionCounts,
  TxnStat,
} from '../../api/types/index.js'

export interface Metric {
  /** After `clowderdb.` and the group's name. */
  name: string
  kind: 'counter' | 'gauge'
  help: string
  unit?: 'bytes' | 'seconds'
}

type NumberField<T> = { [K in keyof T]-?: NonNullable<T[K]> extends number ? K : never }[keyof T]
type Group<T, Elsewhere = object> = Record<Exclude<NumberField<T>, keyof Elsewhere>, Metric>

const counter = (name: string, help: string, unit?: Metric['unit']): Metric => ({ name, kind: 'counter', help, unit })
const gauge = (name: string, help: string, unit?: Metric['unit']): Metric => ({ name, kind: 'gauge', help, unit })

const txn = {
  lastTxnId: gauge('last_id', 'The last transaction id given out'),
  maxTransactions: gauge('limit', 'The most transactions that may be open'),
  active: gauge('active', 'Open transactions'),
  peakActive: gauge('active_peak', 'The most transactions open at once'),
  begins: counter('begins', 'Transactions begun'),
  aborts: counter('aborts', 'Transactions aborted'),
  commits: counter('commits', 'Transactions committed'),
  admissionWaits: counter('admission_waits', 'Attempts that had to wait to start, because others contended'),
  restores: counter('restores', 'Prepared transactions that recovery brought back'),
  expirations: counter('expirations', 'Expired records that the transaction actor has deleted'),
  sequenceBlocks: counter('sequence_blocks', 'Blocks of numbers that sequences have reserved'),
  sessions: gauge('sessions', 'Connected threads of other processes, and threads that forward their writes here'),
  sessionCalls: counter('session_calls', 'Calls that those threads have sent'),
} satisfies Group<TxnStat, RegionStat>

const named = {
  commits: counter('commits', 'Transactions of this name that committed'),
  aborts: counter('aborts', 'Attempts of this name that aborted'),
  deadlocks: counter('deadlocks', 'Attempts of this name that lost a deadlock'),
  conflicts: counter('conflicts', 'Attempts of this name that met a snapshot conflict'),
  timeouts: counter('timeouts', 'Attempts of this name that waited too long for a lock'),
  p50Ms: gauge('median', 'The median time from start to commit', 'seconds'),
  p99Ms: gauge('p99', 'The 99th percentile of the time from start to commit', 'seconds'),
  waitMs: counter('lock_wait', 'Time that transactions of this name have waited for locks', 'seconds'),
  totalMs: counter('duration', 'Time that transactions of this name have taken', 'seconds'),
} satisfies Group<TransactionCounts>

const lock = {
  lastLockerId: gauge('last_locker_id', 'The last locker id given out'),
  maxLockerId: gauge('locker_id_limit', 'The highest locker id'),
  modes: gauge('modes', 'Lock modes'),
  maxLocks: gauge('locks_limit', 'The most locks allowed'),
  maxLockers: gauge('lockers_limit', 'The most lockers allowed'),
  maxObjects: gauge('objects_limit', 'The most locked objects allowed'),
  locks: gauge('locks', 'Locks held or waited for'),
  peakLocks: gauge('locks_peak', 'The most locks at once'),
  lockers: gauge('lockers', 'Lockers'),
  peakLockers: gauge('lockers_peak', 'The most lockers at once'),
  objects: gauge('objects', 'Locked objects'),
  peakObjects: gauge('objects_peak', 'The most locked objects at once'),
  requests: counter('requests', 'Locks requested'),
  releases: counter('releases', 'Locks released'),
  noWaits: counter('no_waits', 'Requests refused because of noWait'),
  conflicts: counter('conflicts', 'Requests that had to wait'),
  deadlocks: counter('deadlocks', 'Deadlocks and transaction timeouts'),
  lockTimeoutMs: gauge('lock_timeout', 'The longest wait allowed for a lock, or 0', 'seconds'),
  lockTimeouts: counter('lock_timeouts', 'Waits ended by the lock timeout'),
  txnTimeoutMs: gauge('txn_timeout', 'The time allowed to a transaction, or 0', 'seconds'),
  passedEarly: counter('passed_early', 'Locks passed while their commit was in the log but not yet final'),
  txnTimeouts: counter('txn_timeouts', 'Waits ended by the transaction timeout'),
} satisfies Group<LockStat, RegionStat>

const bufferCounts = {
  requests: counter('requests', 'Pages asked for'),
  hits: counter('hits', 'Pages found in the cache'),
  misses: counter('misses', 'Pages not found in the cache'),
  pagesRead: counter('pages_read', 'Pages read from their files'),
  pagesWritten: counter('pages_written', 'Pages written to their files'),
  flushes: counter('flushes', 'Flushes of changed pages'),
} satisfies Group<BufferCounts>

const buffer = {
  ...bufferCounts,
  cacheSize: gauge('cache_size', 'The size of the cache', 'bytes'),
  dirtyPages: gauge('dirty_pages', 'Changed pages that are not yet written'),
  evictions: counter('evictions', 'Pages put out of the cache'),
} satisfies Group<BufferStat, RegionStat>

const log = {
  bytesWritten: counter('written', 'Log written', 'bytes'),
  syncs: counter('syncs', 'Syncs of the log'),
  files: gauge('files', 'Log files'),
  recoveryBytes: gauge('recovery', 'Log that a recovery would redo', 'bytes'),
  writerDelays: counter('writer_delays', 'Writes held back to keep recovery short'),
  archiveLagBytes: gauge('archive_lag', 'Log that logArchive does not have yet', 'bytes'),
  archiveFailures: counter('archive_failures', 'Failed tries to write to logArchive'),
  archiveGaps: counter('archive_gaps', 'Times that log was lost to logArchive'),
} satisfies Group<LogStat, RegionStat>

const rep = {
  masterId: gauge('master_id', "The master's id, if there is one"),
  generation: gauge('generation', 'Rises with each new master'),
  sites: gauge('sites', 'Members of the group'),
  connectedSites: gauge('sites_connected', 'Members that this site hears from, itself included'),
  lagBytes: gauge('lag', "Log that this client, or this master's slowest client, lacks", 'bytes'),
  messagesSent: counter('messages_sent', 'Replication messages sent'),
  messagesProcessed: counter('messages_processed', 'Replication messages processed'),
  rerequests: counter('rerequests', 'Requests repeated for missing log'),
  elections: counter('elections', 'Elections'),
} satisfies Group<RepStat, RegionStat>

const region = {
  regionSize: gauge('size', 'Shared memory of the region', 'bytes'),
  regionWait: counter('waits', "Acquisitions of the region's mutexes that had to wait"),
  regionNowait: counter('no_waits', "Acquisitions of the region's mutexes that did not wait"),
} satisfies Group<RegionStat>

const actor = {
  threadId: gauge('thread_id', "The id of the actor's thread"),
  messages: counter('messages', 'Messages that the actor has answered'),
  restarts: counter('restarts', 'Restarts of the engine in place'),
} satisfies Group<ActorStat>

const database = {
  magic: gauge('magic', 'The magic number of the kind of database'),
  version: gauge('version', 'The version of the file format'),
  keys: gauge('keys', 'Distinct keys'),
  records: gauge('records', 'Values, duplicates included'),
  pageSize: gauge('page_size', 'The size of a page', 'bytes'),
  metaPages: gauge('meta_pages', 'Pages that describe the file'),
  expiringRecords: gauge('expiring_records', 'Records whose expiry time is still to come'),
  expiredRecords: gauge('expired_records', 'Expired records whose space is not free yet'),
  minKeysPerPage: gauge('min_keys_per_page', 'The fewest keys that a page must hold'),
  recordLength: gauge('record_length', 'The fixed length of records, or 0', 'bytes'),
  padByte: gauge('pad', 'The byte that pads short records'),
  levels: gauge('levels', 'Levels of the tree'),
  internalPages: gauge('internal_pages', 'Internal pages'),
  leafPages: gauge('leaf_pages', 'Leaf pages'),
  duplicatePages: gauge('duplicate_pages', 'Pages of duplicates'),
  overflowPages: gauge('overflow_pages', 'Overflow pages'),
  freePages: gauge('free_pages', 'Pages waiting to be reused'),
  internalBytesFree: gauge('internal_free', 'Unused space in internal pages', 'bytes'),
  leafBytesFree: gauge('leaf_free', 'Unused space in leaf pages', 'bytes'),
  duplicateBytesFree: gauge('duplicate_free', 'Unused space in pages of duplicates', 'bytes'),
  overflowBytesFree: gauge('overflow_free', 'Unused space in overflow pages', 'bytes'),
  fillFactor: gauge('fill_factor', 'Records aimed at for each bucket'),
  buckets: gauge('buckets', 'Hash buckets'),
  bucketBytesFree: gauge('bucket_free', 'Unused space in bucket pages', 'bytes'),
  bigPages: gauge('big_pages', 'Pages of items too large for a bucket'),
  bigBytesFree: gauge('big_free', 'Unused space in pages of large items', 'bytes'),
  extentSize: gauge('extent_pages', 'Pages in an extent'),
  firstRecordNumber: gauge('first_record_number', 'The head of the queue'),
  nextRecordNumber: gauge('next_record_number', 'The number of the next record appended'),
  pages: gauge('pages', 'Pages of the queue'),
  bytesFree: gauge('free', "Unused space in the queue's pages", 'bytes'),
} satisfies Group<BtreeStat> & Group<HashStat> & Group<QueueStat>

/** By group, then by field. The fields that are no numbers in the statistics get their values in `readMetrics`. */
export const CATALOG = {
  txn: {
    ...txn,
    prepared: gauge('prepared', 'Prepared transactions'),
    oldestAgeMs: gauge('oldest_age', 'The age of the oldest open transaction', 'seconds'),
    checkpointTimeMs: gauge('checkpoint_time', 'When the last checkpoint was taken, since 1970', 'seconds'),
  },
  'txn.named': named,
  lock,
  buffer,
  'buffer.database': bufferCounts,
  log: { ...log, retainedBy: gauge('retained_by', '1 for what needs the oldest log') },
  consumer: {
    lagBytes: gauge('lag', "Log after a change feed consumer's place", 'bytes'),
    isTooOld: gauge('too_old', '1 once log that the consumer needs is gone'),
  },
  'log.position': {
    file: gauge('file', 'The log file that a position is in'),
    offset: gauge('offset', 'The offset of a position in its log file', 'bytes'),
  },
  rep: {
    ...rep,
    role: gauge('role', "1 for this site's role"),
    startupDone: gauge('startup_done', '1 once this client has caught up'),
  },
  site: {
    isConnected: gauge('connected', '1 while this site hears from that member'),
    lagBytes: gauge('lag', "The master's log that the member lacks", 'bytes'),
  },
  region,
  actor,
  database,
  index: { entries: gauge('entries', 'Entries of the index'), pages: gauge('pages', "Pages of the index's file") },
  statistic: { value: gauge('value', 'A named statistic') },
} satisfies Record<string, Record<string, Metric>>
