// The labels and number formats are those that db5.3_stat prints, wherever it has the same figure.
import { expect, test } from 'vitest'
import * as print from '../../../src/observe/stats/print.js'

const lines = (text) => text.slice(1).split('\n')
const region = { regionSize: 1_073_152, regionWait: 0, regionNowait: 7 }
const REGION_LINES = [
  '1MB 24KB\tRegion size',
  '0\tThe number of region locks that required waiting (0%)',
  '7\tThe number of region locks granted without waiting',
]
const common = { keys: 2999, records: 2999, pageSize: 4096 }
const fastTree = { ...common, magic: 0x53162, version: 9, minKeysPerPage: 2, recordLength: 0, padByte: 32 }
const tree = {
  ...fastTree,
  levels: 2,
  internalPages: 1,
  duplicatePages: 0,
  duplicateBytesFree: 0,
  overflowPages: 0,
  overflowBytesFree: 0,
  freePages: 0,
}

test('a btree', () => {
  const stat = { ...tree, type: 'btree', internalBytesFree: 3570, leafPages: 28, leafBytesFree: 29_988 }
  expect(print.databaseStatLines(stat)).toEqual(
    lines(`
53162\tBtree magic number
9\tBtree version number
2\tMinimum keys per-page
4096\tUnderlying database page size
2\tNumber of levels in the tree
2999\tNumber of unique keys in the tree
2999\tNumber of data items in the tree
1\tNumber of tree internal pages
3570\tNumber of bytes free in tree internal pages (12% ff)
28\tNumber of tree leaf pages
29988\tNumber of bytes free in tree leaf pages (73% ff)
0\tNumber of tree duplicate pages
0\tNumber of bytes free in tree duplicate pages (0% ff)
0\tNumber of tree overflow pages
0\tNumber of bytes free in tree overflow pages (0% ff)
0\tNumber of pages on the free list`),
  )
})

test('a hash database', () => {
  const stat = {
    ...common,
    type: 'hash',
    magic: 0x61561,
    version: 9,
    fillFactor: 0,
    buckets: 12,
    bucketBytesFree: 1149,
    bigPages: 0,
    bigBytesFree: 0,
    overflowPages: 4,
    overflowBytesFree: 992,
    duplicatePages: 0,
    duplicateBytesFree: 0,
    freePages: 1,
  }
  expect(print.databaseStatLines(stat)).toEqual(
    lines(`
61561\tHash magic number
9\tHash version number
4096\tUnderlying database page size
0\tSpecified fill factor
2999\tNumber of keys in the database
2999\tNumber of data items in the database
12\tNumber of hash buckets
1149\tNumber of bytes free on bucket pages (97% ff)
0\tNumber of overflow pages
0\tNumber of bytes free in overflow pages (0% ff)
4\tNumber of bucket overflow pages
992\tNumber of bytes free in bucket overflow pages (93% ff)
0\tNumber of duplicate pages
0\tNumber of bytes free in duplicate pages (0% ff)
1\tNumber of pages on the free list`),
  )
})

test('a recno database', () => {
  const stat = { ...tree, type: 'recno', internalBytesFree: 3930, leafPages: 14, leafBytesFree: 2998 }
  expect(print.databaseStatLines(stat)).toEqual(
    lines(`
53162\tBtree magic number
9\tBtree version number
0\tFixed-length record size
0x20\tFixed-length record pad
4096\tUnderlying database page size
2\tNumber of levels in the tree
2999\tNumber of records in the tree
2999\tNumber of data items in the tree
1\tNumber of tree internal pages
3930\tNumber of bytes free in tree internal pages (4% ff)
14\tNumber of tree leaf pages
2998\tNumber of bytes free in tree leaf pages (94% ff)
0\tNumber of tree duplicate pages
0\tNumber of bytes free in tree duplicate pages (0% ff)
0\tNumber of tree overflow pages
0\tNumber of bytes free in tree overflow pages (0% ff)
0\tNumber of pages on the free list`),
  )
})

test('a queue', () => {
  const stat = {
    ...common,
    type: 'queue',
    magic: 0x42253,
    version: 4,
    recordLength: 50,
    padByte: 46,
    extentSize: 4,
    pages: 39,
    bytesFree: 2150,
    firstRecordNumber: 1,
    nextRecordNumber: 3000,
  }
  expect(print.databaseStatLines(stat)).toEqual(
    lines(`
42253\tQueue magic number
4\tQueue version number
50\tFixed-length record size
0x2e\tFixed-length record pad
4096\tUnderlying database page size
4\tUnderlying database extent size
2999\tNumber of records in the database
2999\tNumber of data items in the database
39\tNumber of database pages
2150\tNumber of bytes free in database pages (98% ff)
1\tFirst undeleted record
3000\tNext available record number`),
  )
})

test('a fast stat prints no figure that it does not have', () => {
  expect(print.databaseStatLines({ ...fastTree, type: 'btree' }).map((line) => line.split('\t')[0])).toEqual([
    '53162',
    '9',
    '2',
    '4096',
    '2999',
    '2999',
  ])
})

test('locks', () => {
  const stat = {
    ...region,
    lastLockerId: 17,
    maxLockerId: 0x7fffffff,
    modes: 9,
    maxLocks: 0,
    maxLockers: 0,
    maxObjects: 0,
    locks: 10,
    peakLocks: 3003,
    lockers: 10,
    peakLockers: 10,
    objects: 7,
    peakObjects: 3003,
    requests: 21_353,
    releases: 21_201,
    conflicts: 1,
    noWaits: 0,
    deadlocks: 0,
    lockTimeoutMs: 30_000,
    lockTimeouts: 0,
    txnTimeoutMs: 0,
    txnTimeouts: 0,
  }
  expect(print.lockStatLines(stat)).toEqual(
    lines(`
17\tLast allocated locker ID
0x7fffffff\tCurrent maximum unused locker ID
9\tNumber of lock modes
0\tMaximum number of locks possible
0\tMaximum number of lockers possible
0\tMaximum number of lock objects possible
10\tNumber of current locks
3003\tMaximum number of locks at any one time
10\tNumber of current lockers
10\tMaximum number of lockers at any one time
7\tNumber of current lock objects
3003\tMaximum number of lock objects at any one time
21353\tTotal number of locks requested
21201\tTotal number of locks released
1\tLock requests not available due to conflicts, for which we waited
0\tLock requests not available due to conflicts, for which we did not wait
0\tNumber of deadlocks
30M\tLock timeout value (30000000)
0\tNumber of locks that have timed out
0\tTransaction timeout value
0\tNumber of transactions that have timed out
1MB 24KB\tRegion size
0\tThe number of region locks that required waiting (0%)
${REGION_LINES[2]}`),
  )
})

test('the lock table, by locker and by object, with names escaped', () => {
  const lockers = [
    { id: 16, parentId: 0, name: 'a\nb', threadId: 0, locks: 2, writeLocks: 1 },
    { id: 17, parentId: 3, threadId: 2, locks: 0, writeLocks: 0 },
  ]
  const locks = [
    { locker: 16, mode: 'write', count: 1, status: 'held', object: 'pear\x1b' },
    { locker: 16, mode: 'read', count: 2, status: 'held', database: 'fruit\r', object: 'pear\x1b' },
    { locker: 17, mode: 'read', count: 1, status: 'waiting', object: 'pear\x1b' },
  ]
  expect(print.lockTableLines({ lockers, locks }, 99)).toEqual(
    lines(String.raw`
=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=
Locks grouped by lockers:
Locker   Mode      Count Status  ----------------- Object ---------------
      10 locks held 2    write locks 1    pid/thread 99/0 "a\nb"
      10 WRITE         1 HELD    data: pear\u001b
      10 READ          2 HELD    fruit\r                   pear\u001b
      11 locks held 0    write locks 0    pid/thread 99/2 parent 3
      11 READ          1 WAIT    data: pear\u001b
=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=-=
Locks grouped by object:
Locker   Mode      Count Status  ----------------- Object ---------------
      10 WRITE         1 HELD    data: pear\u001b
      11 READ          1 WAIT    data: pear\u001b

      10 READ          2 HELD    fruit\r                   pear\u001b
`),
  )
})

test('transactions', () => {
  const lsn = { file: 1, offset: 1_860_273 }
  const transactions = [
    { id: 13, parentId: 0, lsn, status: 'prepared', xid: Uint8Array.of(1, 255), name: 'check\tout', threadId: 0 },
    { id: 14, parentId: 13, lsn, status: 'running', threadId: 4 },
  ]
  const stat = {
    ...region,
    lastCheckpoint: lsn,
    checkpointTime: new Date(2026, 11, 6, 1, 23, 56),
    lastTxnId: 15,
    maxTransactions: 100,
    active: 2,
    peakActive: 3,
    begins: 15,
    aborts: 4,
    commits: 9,
    restores: 1,
    transactions,
  }
  expect(print.txnStatLines(stat, 99)).toEqual([
    '1/1860273\tFile/offset for last checkpoint LSN',
    'Sun Dec  6 01:23:56 2026\tCheckpoint timestamp',
    '0xf\tLast transaction ID allocated',
    '100\tMaximum number of active transactions configured',
    '2\tActive transactions',
    '3\tMaximum active transactions',
    '15\tNumber of transactions begun',
    '4\tNumber of transactions aborted',
    '9\tNumber of transactions committed',
    '1\tNumber of transactions restored',
    ...REGION_LINES,
    'Active transactions:',
    '\td: prepared; pid/thread 99/0; begin LSN: file/offset 1/1860273; "check\\tout"',
    '\tGID: 01ff',
    '\te: running; pid/thread 99/4; begin LSN: file/offset 1/1860273; parent: d',
  ])
  const fresh = print.txnStatLines({ ...stat, lastCheckpoint: { file: 0, offset: 0 }, checkpointTime: undefined })
  expect(fresh.slice(0, 2)).toEqual(['0/0\tNo checkpoint LSN', '0\tNo checkpoint timestamp'])
})

test('the cache', () => {
  const counts = { requests: 28_183, hits: 28_052, misses: 131, pagesRead: 113, pagesWritten: 106, flushes: 2 }
  const traffic = [
    '28052\tRequested pages found in the cache (99%)',
    '131\tRequested pages not found in the cache',
    '113\tPages read into the cache',
    '106\tPages written from the cache to the backing file',
    '2\tCache flushes',
  ]
  const stat = {
    ...region,
    ...counts,
    cacheSize: 5 * 2 ** 30 + 1024,
    dirtyPages: 4,
    evictions: 149,
    databases: { 'a\n': counts },
  }
  expect(print.bufferStatLines(stat)).toEqual([
    '5GB 1KB\tTotal cache size',
    ...traffic,
    '149\tPages forced from the cache',
    '4\tCurrent dirty page count',
    ...REGION_LINES,
    'Pool File: a\\n',
    ...traffic,
  ])
})

test('the log', () => {
  const stat = {
    ...region,
    current: { file: 3, offset: 20_000_000 },
    durable: { file: 2, offset: 8 },
    bytesWritten: 1_860_620,
    syncs: 10_600_000,
    files: 2,
  }
  expect(print.logStatLines(stat)).toEqual([
    '1MB 793KB 12B\tLog bytes written',
    '10M\tTotal log file flushes (10600000)',
    '3\tCurrent log file number',
    '20000000\tCurrent log file offset',
    '2\tOn-disk log file number',
    '8\tOn-disk log file offset',
    '2\tNumber of log files',
    ...REGION_LINES,
  ])
})

test('replication', () => {
  const stat = {
    ...region,
    role: 'client',
    masterId: 0,
    generation: 2,
    startupDone: true,
    messagesSent: 3,
    messagesProcessed: 4,
    rerequests: 5,
    elections: 6,
  }
  expect(print.repStatLines(stat)).toEqual([
    'Environment configured as a replication client',
    '2\tCurrent generation number',
    '5\tNumber of log records missed and requested',
    '0\tCurrent master ID',
    '4\tNumber of messages received and processed',
    '3\tNumber of messages sent',
    'Startup complete',
    '6\tNumber of elections held',
    ...REGION_LINES,
  ])
  expect(print.repStatLines({ ...stat, role: 'none', masterId: undefined, startupDone: false })).toEqual(
    expect.arrayContaining([
      'Environment not configured for replication',
      'No current master ID',
      'Startup incomplete',
    ]),
  )
})
