/**
 * Every benchmark. `job` is what the measuring process is told, over the run's settings: its `module` and `run` name the
 * function to call. An entry that `builds` a data set leaves it for those that `need` it. Rows that are measured
 * `together` share a process, in which each is a `part`. A row with a `baseline` is set against clowderdb itself, on a
 * job that differs by those fields.
 */
import { CACHE_BYTES, makeData, MIB } from './data.js'

export const OURS = 'clowderdb'
export const OTHER_BUILD = 'other build'
export const BASELINE = 'baseline'
export const PEERS = ['lmdb', 'rocksdb-js', 'better-sqlite3', 'classic-level', 'berkeley-db']
export const STORES = [OURS, ...PEERS]

export const TABLES = {
  applications: 'What applications do',
  shapes: 'Other shapes of value',
  contention: 'Under contention',
  engine: 'The engine',
  concurrency: 'Throughput against concurrency',
}

const [LMDB, ROCKS, SQLITE, , BERKELEY] = PEERS
const TRANSACTIONAL = [LMDB, SQLITE, BERKELEY]
const ACCOUNTS = 10_000
const CLIENTS = 64
const SITES = 3
/** clowderdb sizes its own cache. */
const DEFAULT_CACHE = { cacheBytes: undefined }

const call = (module, run, job) => ({ module, run, ...job })
const records = (run, job) => call('workloads/records', run, job)
const transfers = (job) => call('workloads/transfers', 'transfer', { records: ACCOUNTS, ...job })
const commits = (job) => call('workloads/commits', 'commit', { records: ACCOUNTS, durability: 'sync', ...job })
const locks = (job) => call('workloads/locks', 'lock', { records: ACCOUNTS, ...job })
const contended = (run, job) => call('workloads/contention', run, { objects: true, ...DEFAULT_CACHE, ...job })

const row = (id, title, peers, job, more) => ({ id, title, peers, job, ...more })
/** A row for each of `titles`, which is keyed by part. */
const parts = (together, peers, job, titles) =>
  Object.entries(titles).map(([part, title]) => row(`${together}-${part}`, title, peers, job, { together, part }))

const count = (number) => number.toLocaleString('en-US')
const share = (settings, divisor) => Math.ceil(settings.records / divisor)
const rawBytes = (settings) => settings.records * makeData(settings).recordBytes
const coldCache = (settings) => ({ cold: true, cacheBytes: Math.max(MIB, Math.round(rawBytes(settings) / 10)) })
const objects = (settings, divisor) => ({
  objects: true,
  clients: 32,
  records: share(settings, divisor),
  ...DEFAULT_CACHE,
})
const tpcc = (settings, run, job) =>
  call('workloads/tpcc', run, { warehouses: 4, items: share(settings, 10), objects: true, ...DEFAULT_CACHE, ...job })

function applicationRows(settings) {
  const ycsb = (run, job) => call('workloads/ycsb', run, { ...objects(settings, 5), shape: 'ycsb', ...job })
  const mix = (name, title) => row(`ycsb-${name}`, title, [LMDB, ROCKS], ycsb('mix', { mix: name }), { needs: 'ycsb' })
  const longer = { warmUpSeconds: 2 * settings.warmUpSeconds, seconds: 2 * settings.seconds }
  const large = (id, size, valueBytes) => {
    const job = { valueBytes, records: Math.ceil((200 * settings.records) / valueBytes), ...DEFAULT_CACHE }
    const titles = { load: `${size} values: load`, get: `${size} values: get`, scan: `${size} values: scan` }
    return parts(id, [LMDB], records('inTurn', { ...job, warmUpSeconds: settings.warmUpSeconds / 4 }), titles)
  }
  // prettier-ignore
  return [
    row('ycsb-insert', 'YCSB insert', [LMDB, ROCKS], ycsb('insert'), { builds: 'ycsb' }),
    mix('a', 'YCSB A: half reads, half updates'),
    mix('b', 'YCSB B: 95 % reads'),
    mix('c', 'YCSB C: reads'),
    mix('e', 'YCSB E: scans of up to 100'),
    mix('f', 'YCSB F: read, modify, write'),
    mix('uniform', 'uniform reads'),
    ...large('10kb', '10 KB', 10_000),
    ...large('1mb', '1 MB', 1_000_000),
    ...parts('index', [SQLITE], call('workloads/indexes', 'indexed', objects(settings, 5)),
      { put: 'put with three indexes', page: 'a page of 50 by index' }),
    row('tpcc', 'TPC-C, durable', [SQLITE],
      tpcc(settings, 'tpcc', { threads: settings.threads, clients: 16, durability: 'sync', ...longer }), { needs: 'tpcc' }),
  ]
}

function shapeRows(settings) {
  const shapes = {
    nested: 'nested',
    numbers: 'numbers',
    dates: 'dates',
    text: 'text beyond ASCII',
    many: 'many shapes',
  }
  const job = { ...objects(settings, 20), warmUpSeconds: settings.warmUpSeconds / 4, seconds: settings.seconds / 2 }
  return Object.entries(shapes).flatMap(([shape, name]) =>
    parts(shape, [LMDB], call('workloads/ycsb', 'inTurn', { ...job, shape }), {
      insert: `${name}: insert`,
      c: `${name}: reads`,
      a: `${name}: half reads, half updates`,
    }),
  )
}

function contentionRows(settings) {
  const counter = (method) => contended('counter', { method, clients: CLIENTS, durability: 'sync' })
  const burst = (size) =>
    row(`burst-${size}`, `${count(size)} transfers started at once`, [],
      contended('burst', { defaults: true, records: 100, transfers: size, clients: size }),
      { baseline: { title: '16 at a time', clients: 16 } }) // prettier-ignore
  // prettier-ignore
  return [
    row('counter', `one counter in transactions, ${CLIENTS} clients, durable`, [LMDB], counter('addInTransaction')),
    row('counter-increment', 'the same with increment', [LMDB], counter('increment')),
    burst(2000),
    burst(20_000),
    row('hot-transfer-8', 'hot transfer, 8 threads', [LMDB],
      transfers({ threads: 8, records: 10, warmUpSeconds: 2.5 * settings.warmUpSeconds })),
    row('held-ranges', 'put beside 10,000 held ranges', [], contended('besideRanges', { ranges: 10_000 }),
      { baseline: { title: 'beside none', ranges: 0 } }),
  ]
}

function engineRows(settings) {
  const { threads } = settings
  const many = `${threads} threads`
  const tenth = share(settings, 10)
  const hash = { type: 'hash', records: share(settings, 4) }
  const queue = { type: 'queue', threads: 2, records: Math.ceil(tenth / 2), warmUpRecords: Math.ceil(tenth / 10) }
  const prefix = { keyShape: 'prefix' }
  // prettier-ignore
  return [
    row('load', 'load', PEERS, records('load'), { builds: 'btree' }),
    row('get', 'get, 1 thread', PEERS, records('get'), { needs: 'btree' }),
    row('get-threads', `get, ${many}`, PEERS, records('get', { threads }), { needs: 'btree' }),
    row('get-prefix', 'get, keys that share 60 bytes', [LMDB], records('get', prefix), { needs: 'prefix' }),
    row('scan', 'scan', PEERS, records('scan'), { needs: 'btree' }),
    row('transfer', 'transfer, 1 thread', TRANSACTIONAL, transfers()),
    row('transfer-threads', `transfer, ${many}`, TRANSACTIONAL, transfers({ threads })),
    row('commit', 'durable commit, 1 client', PEERS, commits({ clients: 1 })),
    row('commit-clients', `durable commit, ${CLIENTS} clients`, PEERS, commits({ clients: CLIENTS })),
    row('lock', 'lock, 1 thread', [BERKELEY], locks()),
    row('lock-threads', `lock, ${many}`, [BERKELEY], locks({ threads })),
    row('busy-transfer', `busy transfer, ${many}`, TRANSACTIONAL, transfers({ threads, busyMicroseconds: 50 })),
    row('awaiting-transfer', 'awaiting transfer', [LMDB], transfers({ clients: CLIENTS, awaitMs: 1 })),
    row('hot-transfer', `hot transfer, ${many}`, TRANSACTIONAL, transfers({ threads, records: 10 })),
    row('cold-get', 'cold get', [SQLITE, BERKELEY], records('get', coldCache(settings)), { needs: 'btree' }),
    row('queue', 'queue', [BERKELEY], call('workloads/queue', 'queue', queue)),
    row('bulk-scan', 'scan, Berkeley DB in bulk', [BERKELEY], records('scan', { bulk: true }), { needs: 'btree' }),
    row('hash-put', 'hash put', [BERKELEY], records('load', hash), { builds: 'hash' }),
    row('hash-get', 'hash get', [BERKELEY], records('get', hash), { needs: 'hash' }),
    row('async-get', 'async get, defaults', [LMDB], records('getAsync', { defaults: true, clients: 1, records: tenth })),
    row('async-put', 'async put, defaults', [LMDB], commits({ defaults: true, clients: CLIENTS })),
    row('async-transfer', 'async transfer, defaults', [LMDB], transfers({ defaults: true, clients: CLIENTS })),
  ]
}

export const CURVES = {
  'clients-transfer': 'Durable transfers over 100 accounts',
  'clients-counter': 'Durable transactions on one counter',
}

function concurrencyRows(settings) {
  const clients = [1, 4, 16, 64, 256, 1024, 4096, 16_384]
  const curve = (id, name, run) =>
    parts(
      id,
      [LMDB],
      contended(run, { records: 100, durability: 'sync', seconds: settings.seconds / 3 }),
      Object.fromEntries(clients.map((each) => [each, `${name}, ${count(each)} at once`])),
    )
  return [
    ...curve('clients-transfer', 'transfers', 'transferCurve'),
    ...curve('clients-counter', 'one counter', 'counterCurve'),
  ]
}

export function workloads(settings) {
  const tables = {
    applications: applicationRows(settings),
    shapes: shapeRows(settings),
    contention: contentionRows(settings),
    engine: engineRows(settings),
    concurrency: concurrencyRows(settings),
  }
  return Object.entries(tables).flatMap(([table, rows]) => rows.map((each) => ({ ...each, table })))
}

/** Data sets whose building is not reported. Each is built once, when first needed. */
export const dataSets = (settings) => [
  { id: 'small-load', job: records('load', { records: 1000 }), builds: 'small' },
  { id: 'prefix-load', job: records('load', { keyShape: 'prefix' }), builds: 'prefix' },
  { id: 'tpcc-load', job: tpcc(settings, 'load'), builds: 'tpcc' },
]

/** Measured on clowderdb alone, once. Each reading is a field of the job's result. */
export function figures(settings) {
  const large = { records: 10 * settings.records, timeoutSeconds: 5 * settings.timeoutSeconds }
  const largeBytes = 10 * rawBytes(settings)
  const [few, many] = [settings.records, large.records].map(count)
  const reading = (field, title, unit) => ({ field, title, unit })
  const delay = (during) => [reading('delayMs', `event-loop delay, 99th percentile, ${during}`, 'ms')]
  const latency = (run, job) =>
    call('figures/latency', run, { records: ACCOUNTS, seconds: 2 * settings.seconds, ...job })
  const figure = (id, job, readings, more) => ({ id, table: 'figures', job, readings, ...more })
  // prettier-ignore
  return [
    figure('idle', call('figures/footprint', 'idle', { records: 1000, ...DEFAULT_CACHE }), [
      reading('openMs', 'first open in a process', 'ms'),
      reading('memoryMib', 'memory added to the process, idle', 'MiB'),
      reading('cpuPercent', 'CPU while idle', '%'),
    ], { needs: 'small' }),
    figure('temporary', call('figures/footprint', 'temporary'), [
      reading('cycleMs', 'a later openTemporary, twelve databases, a put and close (median)', 'ms'),
    ]),
    figure('environments', call('figures/footprint', 'furtherEnvironments', { defaults: true }), [
      reading('memoryMib', 'memory for each further open, empty environment', 'MiB'),
      reading('threads', 'threads for each', ''),
    ]),
    figure('delay-commits', latency('commitDelay', { clients: CLIENTS, durability: 'sync' }), delay('async commits')),
    figure('delay-locks', latency('lockWaitDelay', { clients: 16, records: 10, awaitMs: 1 }), delay('lock waits')),
    figure('delay-cold', latency('coldReadDelay', { clients: CLIENTS, records: settings.records, ...coldCache(settings) }),
      delay('cold reads'), { needs: 'btree' }),
    figure('delay-large', latency('largeValueDelay', { defaults: true }), delay('puts and gets of 20 MB')),
    figure('deadlock', latency('deadlock'), [reading('toldMs', "a deadlock's victim is told within (median)", 'ms')]),
    ...['sync', 'write'].map((durability) =>
      figure(`feed-cost-${durability}`,
        call('figures/feed', 'cost', { records: ACCOUNTS, clients: CLIENTS, durability, seconds: 2 * settings.seconds }),
        [reading('percent', `commits lost to a feed and its reader, ${CLIENTS} clients, '${durability}'`, '%')])),
    figure('feed-latency', call('figures/feed', 'latency', { defaults: true }), [
      reading('medianMs', "from a put to its feed's reader on another thread (median)", 'ms'),
    ]),
    figure('feed-idle', call('figures/feed', 'idle', { defaults: true }), [
      reading('cpuPercent', 'CPU while idle, with expiry and a waiting feed', '%'),
    ]),
    figure('file-size', call('figures/footprint', 'fileSize'), [
      reading('ratio', 'files after load and checkpoint against the raw data', '×'),
    ]),
    figure('abort', call('figures/abort', 'abort', { records: share(settings, 2), ...DEFAULT_CACHE }), [
      reading('ratio', `abort of ${count(share(settings, 2))} puts against making them`, '×'),
    ]),
    figure('explore', call('figures/explore', 'exploring', { orders: Math.min(5000, share(settings, 20)) }), [
      reading('ordersPerSecond', 'orders that explore tries, with three tasks of four calls', '/s'),
    ]),
    figure('recovery', call('figures/recovery', 'recovery', { threads: settings.threads }), [
      reading('seconds', 'recovery after a kill under full write load', 's'),
    ]),
    figure('process-calls', call('figures/processes', 'calls', { records: ACCOUNTS, clients: CLIENTS }), [
      reading('getMicroseconds', 'another process: one get', 'µs'),
      reading('getsPerSecond', `another process: gets from ${CLIENTS} clients`, '/s'),
      reading('transferRatio', `another process: durable transfers from ${CLIENTS} clients against the owner's`, '×'),
    ]),
    figure('takeover', call('figures/processes', 'takeover', { records: ACCOUNTS }), [
      reading('closedSeconds', "another process's pause when the owner closes (median)", 's'),
      reading('killedSeconds', 'the same when it is killed', 's'),
    ]),
    figure('failover', call('figures/replication', 'failover', { clients: CLIENTS, durability: 'sync' }), [
      reading('killedSeconds', 'writes resume after the master of three is killed', 's'),
      reading('frozenSeconds', 'writes resume after it falls silent', 's'),
    ]),
    figure('quorum', call('figures/replication', 'quorum',
      { records: ACCOUNTS, clients: CLIENTS, durability: 'sync', warmUpSeconds: SITES * settings.warmUpSeconds }), [
      reading('ratio', `cost of a commit with quorum acks against none, ${CLIENTS} clients`, '×'),
    ]),
    figure('growth', call('figures/growth', 'growth', { ...large, cacheBytes: Math.max(CACHE_BYTES, 2.5 * largeBytes) }), [
      reading('getRatio', `cost of a get at ${many} keys against ${few}`, '×'),
      reading('putRatio', `cost of a put at ${many} keys against ${few}`, '×'),
    ], { builds: 'large' }),
    figure('large-memory',
      call('figures/footprint', 'largeMemory', { ...large, cacheBytes: Math.min(CACHE_BYTES, Math.max(MIB, largeBytes / 2)) }),
      [reading('memoryMib', `memory added beyond the cache at ${many} keys`, 'MiB')], { needs: 'large' }),
  ]
}

/** The entries that any of `patterns` names: an id, with * for any text, a table, or `group` for them all. */
export function select(entries, group, patterns) {
  const matches = (pattern, { id, table }) =>
    pattern === group ||
    pattern === table ||
    new RegExp(`^${pattern.replace(/[^\w*-]/g, '\\$&').replaceAll('*', '.*')}$`).test(id)
  return entries.filter((entry) => patterns.some((pattern) => matches(pattern, entry)))
}
