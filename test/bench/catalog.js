/**
 * Every benchmark, with its target. `job` is what the measuring process is told, over the run's settings: its `module`
 * and `run` name the function to call. An entry that `builds` a data set leaves it for those that `need` it.
 */
import { CACHE_BYTES, makeData, MIB } from './data.js'

export const OURS = 'clowderdb'
export const PEERS = ['lmdb', 'better-sqlite3', 'classic-level', 'berkeley-db']
export const STORES = [OURS, ...PEERS]

const [LMDB, SQLITE, , BERKELEY] = PEERS
const TRANSACTIONAL = [LMDB, SQLITE, BERKELEY]
const ACCOUNTS = 10_000
const CLIENTS = 64
const SITES = 3

const call = (module, run, job) => ({ module, run, ...job })
const records = (run, job) => call('workloads/records', run, job)
const transfers = (job) => call('workloads/transfers', 'transfer', { records: ACCOUNTS, ...job })
const commits = (job) => call('workloads/commits', 'commit', { records: ACCOUNTS, durability: 'sync', ...job })
const locks = (job) => call('workloads/locks', 'lock', { records: ACCOUNTS, ...job })

const rawBytes = (settings) => settings.records * makeData(settings).recordBytes
const coldCache = (settings) => ({ cold: true, cacheBytes: Math.max(MIB, Math.round(rawBytes(settings) / 10)) })

/** `target` is the ratio to reach against the best of `against`, which is all its `peers` unless it is given. */
export function workloads(settings) {
  const { threads } = settings
  const many = `${threads} threads`
  const tenth = Math.ceil(settings.records / 10)
  const hash = { type: 'hash', records: Math.ceil(settings.records / 4) }
  const queue = { type: 'queue', threads: 2, records: Math.ceil(tenth / 2), warmUpRecords: Math.ceil(tenth / 10) }
  const row = (id, title, target, peers, job, more) => ({ id, title, target, peers, against: peers, job, ...more })
  // prettier-ignore
  return [
    row('load', 'load', 1.1, PEERS, records('load'), { builds: 'btree' }),
    row('get', 'get, 1 thread', 1.1, PEERS, records('get'), { needs: 'btree' }),
    row('get-threads', `get, ${many}`, 1.1, PEERS, records('get', { threads }), { needs: 'btree' }),
    row('scan', 'scan', 1.5, PEERS, records('scan'), { needs: 'btree' }),
    row('transfer', 'transfer, 1 thread', 1, TRANSACTIONAL, transfers()),
    row('transfer-threads', `transfer, ${many}`, 2, TRANSACTIONAL, transfers({ threads })),
    row('commit', 'commit, 1 client', 0.8, PEERS, commits({ clients: 1 })),
    row('commit-clients', `commit, ${CLIENTS} clients`, 2, PEERS, commits({ clients: CLIENTS })),
    row('lock', 'lock, 1 thread', 0.8, [BERKELEY], locks()),
    row('lock-threads', `lock, ${many}`, 1.5, [BERKELEY], locks({ threads })),
    row('busy-transfer', `busy transfer, ${many}`, 1.7, TRANSACTIONAL, transfers({ threads, busyMicroseconds: 50 }),
      { against: [LMDB, SQLITE] }),
    row('awaiting-transfer', 'awaiting transfer', 20, [LMDB], transfers({ clients: CLIENTS, awaitMs: 1 })),
    row('hot-transfer', `hot transfer, ${many}`, 1, TRANSACTIONAL, transfers({ threads, records: 10 })),
    row('cold-get', 'cold get', 1, [SQLITE, BERKELEY], records('get', coldCache(settings)), { needs: 'btree' }),
    row('queue', 'queue', 1, [BERKELEY], call('workloads/queue', 'queue', queue)),
    row('bulk-scan', 'scan, Berkeley DB in bulk', undefined, [BERKELEY], records('scan', { bulk: true }),
      { needs: 'btree' }),
    row('hash-put', 'hash put', undefined, [BERKELEY], records('load', hash), { builds: 'hash' }),
    row('hash-get', 'hash get', undefined, [BERKELEY], records('get', hash), { needs: 'hash' }),
    row('async-get', 'async get, defaults', undefined, [LMDB],
      records('getAsync', { defaults: true, clients: 1, records: tenth })),
    row('async-put', 'async put, defaults', undefined, [LMDB], commits({ defaults: true, clients: CLIENTS })),
    row('async-transfer', 'async transfer, defaults', undefined, [LMDB], transfers({ defaults: true, clients: CLIENTS })),
  ]
}

/** Measured on clowderdb alone, once. Each reading is a field of the job's result, with its upper limit. */
export function figures(settings) {
  const small = { records: 1000 }
  const large = { records: 10 * settings.records, timeoutSeconds: 5 * settings.timeoutSeconds }
  const largeBytes = 10 * rawBytes(settings)
  const [few, many] = [settings.records, large.records].map((count) => count.toLocaleString('en-US'))
  const reading = (field, title, limit, unit) => ({ field, title, limit, unit })
  const delay = (during) => [reading('delayMs', `event-loop delay, 99th percentile, ${during}`, 5, 'ms')]
  const latency = (run, job) =>
    call('figures/latency', run, { records: ACCOUNTS, seconds: 2 * settings.seconds, ...job })
  const row = (id, job, readings, more) => ({ id, job, readings, ...more })
  // prettier-ignore
  return [
    row('small', records('load', small), [], { builds: 'small' }),
    row('idle', call('figures/footprint', 'idle', small), [
      reading('openMs', 'open of a small environment', 200, 'ms'),
      reading('memoryMib', 'memory added to the process, idle', 150, 'MiB'),
      reading('cpuPercent', 'CPU while idle', 0.5, '%'),
    ], { needs: 'small' }),
    row('delay-commits', latency('commitDelay', { clients: CLIENTS, durability: 'sync' }), delay('async commits')),
    row('delay-locks', latency('lockWaitDelay', { clients: 16, records: 10, awaitMs: 1 }), delay('lock waits')),
    row('delay-cold', latency('coldReadDelay', { clients: CLIENTS, records: settings.records, ...coldCache(settings) }),
      delay('cold reads'), { needs: 'btree' }),
    row('deadlock', latency('deadlock'), [reading('toldMs', "a deadlock's victim is told within (median)", 1, 'ms')]),
    row('file-size', call('figures/footprint', 'fileSize'), [
      reading('ratio', 'files after load and checkpoint against the raw data', 1.8, '×'),
    ]),
    row('recovery', call('figures/recovery', 'recovery', { threads: settings.threads }), [
      reading('seconds', 'recovery after a kill under full write load', 3, 's'),
    ]),
    row('failover', call('figures/replication', 'failover', { clients: CLIENTS, durability: 'sync' }), [
      reading('killedSeconds', 'writes resume after the master of three is killed', 2, 's'),
      reading('frozenSeconds', 'writes resume after it falls silent', 2, 's'),
    ]),
    row('quorum', call('figures/replication', 'quorum',
      { records: ACCOUNTS, clients: CLIENTS, durability: 'sync', warmUpSeconds: SITES * settings.warmUpSeconds }), [
      reading('ratio', `cost of a commit with quorum acks against none, ${CLIENTS} clients`, 3, '×'),
    ]),
    row('growth', call('figures/growth', 'growth', { ...large, cacheBytes: Math.max(CACHE_BYTES, 2.5 * largeBytes) }), [
      reading('getRatio', `cost of a get at ${many} keys against ${few}`, 1.6, '×'),
      reading('putRatio', `cost of a put at ${many} keys against ${few}`, 1.6, '×'),
    ], { builds: 'large' }),
    row('large-memory',
      call('figures/footprint', 'largeMemory', { ...large, cacheBytes: Math.min(CACHE_BYTES, Math.max(MIB, largeBytes / 2)) }),
      [reading('memoryMib', `memory added beyond the cache at ${many} keys`, 150, 'MiB')], { needs: 'large' }),
  ]
}

/** The entries that any of `patterns` names: an id, with * for any text, or `group` for them all. */
export function select(entries, group, patterns) {
  const matches = (pattern, { id }) =>
    pattern === group || new RegExp(`^${pattern.replace(/[^\w*-]/g, '\\$&').replaceAll('*', '.*')}$`).test(id)
  return entries.filter((entry) => entry.readings?.length !== 0 && patterns.some((pattern) => matches(pattern, entry)))
}
