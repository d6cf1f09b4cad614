// The benchmarks' own checks, on stores that are a Map. No speed is asserted.
import { spawnSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { describe, expect, onTestFinished, test } from 'vitest'
import { figures, select, workloads } from './catalog.js'
import { fill, KEY_SHAPES, makeData, seededRandom } from './data.js'
import { merge, publish } from './publish.js'
import { toMarkdown, workloadResult } from './report.js'
import { runProcess, runRounds } from './runner.js'
import { nowMs } from './timing.js'
import { runCommits } from './workloads/commits.js'
import { runBurst, runCounter } from './workloads/contention.js'
import { getTask } from './workloads/records.js'
import { runTransfers } from './workloads/transfers.js'
import { runInserts, runMix, zipfDraws } from './workloads/ycsb.js'

const JOB = { records: 100, keyShape: 'default', valueBytes: 100, threads: 1, seconds: 0.01, warmUpSeconds: 0 }

function mapStore() {
  const map = new Map()
  const transfer = (from, to, change) => {
    const values = change(map.get(from), map.get(to))
    map.set(from, values[0]).set(to, values[1])
  }
  return {
    get: (key) => map.get(key),
    putAsync: (key, value) => map.set(key, value),
    putBatch: (keys, values) => keys.forEach((key, i) => map.set(key, values[i])),
    transfer,
    transferAsync: transfer,
    getAsync: (key) => map.get(key),
    rangeAsync: (start, limit) =>
      [...map.keys()]
        .filter((key) => key >= start)
        .sort()
        .slice(0, limit)
        .map((key) => ({ key, value: map.get(key) })),
    moveOne: (from, to) => transfer(from, to, (a, b) => [a - 1, b + 1]),
    increment: (key) => map.set(key, map.get(key) + 1),
  }
}

async function runGets(store, job) {
  const data = makeData(job)
  await fill(store, data, 0, job.records)
  return getTask(store, job, { thread: 0, meet: nowMs })
}

const runYcsb = (store, job) => runInserts(store, job).then(() => runMix(store, job))

test.each(Object.keys(KEY_SHAPES))('%s keys are distinct, scattered and of one length', (keyShape) => {
  const { key, keyBytes } = makeData({ keyShape, valueBytes: 10 })
  const keys = Array.from({ length: 50_000 }, (_, index) => key(index))
  expect(new Set(keys).size).toBe(keys.length)
  const rising = keys.filter((later, index) => later > keys[index - 1]).length / keys.length
  expect(Math.abs(rising - 0.5)).toBeLessThan(0.3)
  expect(keys.every((one) => (keyShape === 'integer' ? one >>> 0 === one : one.length === keyBytes))).toBe(true)
})

describe.each([
  ['get', runGets, {}],
  ['transfer', runTransfers, {}],
  ['transferAsync', runTransfers, { clients: 4, defaults: true }],
  ['putAsync', runCommits, { clients: 4 }],
  ['putAsync', runYcsb, { clients: 4, shape: 'nested', mix: 'f' }],
  ['rangeAsync', runYcsb, { clients: 4, shape: 'many', mix: 'e' }],
  ['increment', runCounter, { clients: 4, method: 'increment' }],
  ['moveOne', runBurst, { clients: 4, transfers: 50 }],
])('a workload of %s', (method, run, job) => {
  test('accepts a sound store', async () => {
    await expect(run(mapStore(), { ...JOB, ...job })).resolves.toHaveProperty('rate')
  })

  test('catches a store that does nothing', async () => {
    await expect(run({ ...mapStore(), [method]: () => [] }, { ...JOB, ...job })).rejects.toThrow('wrong answer')
  })
})

test("Zipf's draws give each rank its share", () => {
  const draws = zipfDraws(1000, seededRandom(1))
  const drawn = (rank) => draws.filter((each) => each === rank).length
  expect(drawn(0) / drawn(9)).toBeCloseTo(10 ** 0.99, 0)
  expect(drawn(999)).toBeGreaterThan(0)
})

test('stores take turns, and one that fails or is far behind is left out of later rounds', async () => {
  const results = {
    a: { rate: 1 },
    b: { rate: 2, firstRate: 1 },
    c: { error: 'broken' },
    lmdb: { rate: 9 },
    'rocksdb-js': { rate: 1 },
  }
  const order = []
  const measure = async (_, store) => (order.push(store), results[store])
  const { get } = await runRounds({ measure }, [{ id: 'get' }], () => Object.keys(results), 2)
  expect(order.join(' ')).toBe('a b c lmdb rocksdb-js b lmdb a')
  expect(get).toMatchObject({ a: { rates: [1, 1] }, b: { rates: [2, 2], firstRates: [1, 1] }, c: { error: 'broken' } })
})

test('rows that are measured together share one job', async () => {
  const jobs = []
  const measure = async ({ job }) => (jobs.push(job.parts), { parts: { get: { rate: 2 }, scan: { rate: 3 } } })
  const cells = await runRounds({ measure }, select(workloads(JOB), '', ['1mb-get', '1mb-scan']), () => ['a'], 1)
  expect(jobs).toEqual([['get', 'scan']])
  expect(cells).toEqual({ '1mb-get': { a: { rates: [2] } }, '1mb-scan': { a: { rates: [3] } } })
})

test('a crash or a hang is a result', async () => {
  const node = (script, timeoutSeconds) => runProcess([process.execPath, '-e', script], timeoutSeconds)
  expect(await node('fs.writeSync(3, `{"rate":7}`)', 60)).toEqual({ rate: 7 })
  expect(await node('process.exit(5)', 60)).toEqual({ error: 'it ended with code 5' })
  expect(await node('setTimeout(() => {}, 60_000)', 0.1)).toEqual({ error: 'no result in 0.1 s' })
})

describe('the report', () => {
  const workload = { id: 'get', title: 'get', table: 'engine', peers: ['lmdb', 'rocksdb-js'] }
  const cells = {
    clowderdb: { rates: [90, 300, 120], firstRates: [40] },
    lmdb: { rates: [100], firstRates: [50] },
    'rocksdb-js': { rates: [60], firstRates: [80] },
    'classic-level': { rates: [999] },
  }
  const resultsOf = (rows, stores = {}) => ({ settings: JOB, machine: {}, stores, workloads: rows, figures: [] })

  test('sets the median against the best of the named peers, warmed up and in the first second', () => {
    expect(workloadResult(workload, cells)).toMatchObject({ against: 'lmdb', ratio: 1.2, firstRatio: 0.5 })
  })

  test('says why a store has no figure', () => {
    const failed = { lmdb: { error: 'wrong answer' }, 'classic-level': { error: '-', missing: true } }
    const row = workloadResult(workload, { ...cells, ...failed })
    expect(row).toMatchObject({ against: 'rocksdb-js', ratio: 2 })
    expect(toMarkdown(resultsOf([row], { 'classic-level': { missing: 'install it' } }))).toMatch(
      /FAILED \| +60 \| +missing.*classic-level is missing: install it.*get failed on lmdb: wrong answer/s,
    )
  })

  test("is published between a page's markers, with the latest of each row", () => {
    const folder = mkdtempSync(join(tmpdir(), 'clowderdb-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    const read = (name) => readFileSync(join(folder, name), 'utf8')
    writeFileSync(
      join(folder, 'performance.md'),
      'before\n<!-- measurements -->\nstale\n<!-- end of measurements -->\nafter',
    )
    const all = resultsOf(workloads(JOB).map((row) => workloadResult(row, cells)))
    publish(merge([all, resultsOf([workloadResult(workload, { ...cells, clowderdb: { rates: [777] } })])]), folder)
    expect(read('performance.md')).toMatch(/^before\n(?!.*stale).*\| get +\| +777 .*\nafter$/s)
    expect(read('performance.svg')).toContain('7.77 × lmdb')
    expect(read('concurrency.svg').match(/<circle/g)).toHaveLength(32)
  })
})

test('names choose by id, pattern or group', () => {
  const ids = (entries, ...patterns) => select(entries, 'figures', patterns).map(({ id }) => id)
  expect(ids(workloads(JOB), 'get')).toEqual(['get'])
  expect(ids(workloads(JOB), 'lock*', 'scan', '(')).toEqual(['scan', 'lock', 'lock-threads'])
  expect(ids(figures(JOB), 'figures')).toContain('recovery')

  const main = fileURLToPath(new URL('main.js', import.meta.url))
  const { status, stderr } = spawnSync(process.execPath, [main, 'gte'], { encoding: 'utf8' })
  expect([status, stderr]).toEqual([1, expect.stringContaining("nothing is named 'gte'")])
})
