// The benchmarks' own checks, on stores that are a Map. No speed is asserted.
import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { describe, expect, test } from 'vitest'
import { figures, select, workloads } from './catalog.js'
import { fill, KEY_SHAPES, makeData } from './data.js'
import { toMarkdown, workloadResult } from './report.js'
import { runProcess, runRounds } from './runner.js'
import { nowMs } from './timing.js'
import { runCommits } from './workloads/commits.js'
import { getTask } from './workloads/records.js'
import { runTransfers } from './workloads/transfers.js'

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
  }
}

async function runGets(store, job) {
  const data = makeData(job)
  await fill(store, data, 0, job.records)
  return { rate: getTask(store, job, { thread: 0, meet: nowMs }) }
}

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
])('a workload of %s', (method, run, job) => {
  test('accepts a sound store', async () => {
    await expect(run(mapStore(), { ...JOB, ...job })).resolves.toHaveProperty('rate')
  })

  test('catches a store that does nothing', async () => {
    await expect(run({ ...mapStore(), [method]: () => undefined }, { ...JOB, ...job })).rejects.toThrow('wrong answer')
  })
})

test('stores take turns, and one that fails is left out of later rounds', async () => {
  const order = []
  const measure = async (_, store) => (order.push(store), store === 'c' ? { error: 'broken' } : { rate: order.length })
  const cells = await runRounds({ measure }, [{ id: 'get' }], () => ['a', 'b', 'c'], 2)
  expect(order.join('')).toBe('abcba')
  expect(cells).toEqual({ get: { a: { rates: [1, 5] }, b: { rates: [2, 4] }, c: { error: 'broken' } } })
})

test('a crash or a hang is a result', async () => {
  const node = (script, timeoutSeconds) => runProcess([process.execPath, '-e', script], timeoutSeconds)
  expect(await node('fs.writeSync(3, `{"rate":7}`)', 60)).toEqual({ rate: 7 })
  expect(await node('process.exit(5)', 60)).toEqual({ error: 'it ended with code 5' })
  expect(await node('setTimeout(() => {}, 60_000)', 0.1)).toEqual({ error: 'no result in 0.1 s' })
})

describe('the report', () => {
  const workload = { id: 'get', title: 'get', target: 1.1, against: ['a', 'b'] }
  const cells = { clowderdb: { rates: [90, 300, 120] }, a: { rates: [100] }, b: { rates: [60] }, c: { rates: [999] } }

  test('sets the median against the best of the named peers', () => {
    expect(workloadResult(workload, cells)).toMatchObject({ bestPeer: 'a', ratio: 1.2, met: true })
    expect(workloadResult({ ...workload, target: 1.3 }, cells).met).toBe(false)
  })

  test('gives no verdict without one of them, and says why', () => {
    const row = workloadResult(workload, { ...cells, a: { error: 'wrong answer' }, c: { error: '-', missing: true } })
    expect(row).toMatchObject({ bestPeer: 'b', ratio: 2, met: undefined })
    const stores = { clowderdb: {}, a: {}, b: {}, c: { missing: 'install it' } }
    const markdown = toMarkdown({ settings: JOB, machine: {}, stores, workloads: [row], figures: [] })
    expect(markdown).toMatch(/FAILED \| +60 \| missing.*c is missing: install it.*get failed on a: wrong answer/s)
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
