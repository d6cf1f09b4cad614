import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'
import { coded, openEnvironment, printedStat } from '../../support/environments.js'
import { until } from '../../support/waiting.js'

const countsOf = (env, name) => env.txnStat().byName.find((counts) => counts.name === name)

test('named transactions are counted by how their attempts end, on every thread, until cleared', async () => {
  const env = await openEnvironment({ durability: 'none' })
  const db = await env.openDatabase('data')
  const count = async (txn) => db.put('n', ((await db.get('n', { txn })) ?? 0) + 1, { txn })
  await Promise.all([1, 2].map(() => env.transaction(count, { name: 'count' })))
  expect(countsOf(env, 'count')).toMatchObject({ commits: 2, aborts: 1, deadlocks: 1, conflicts: 0, timeouts: 0 })
  const { p50Ms, p99Ms, waitMs, totalMs } = countsOf(env, 'count')
  expect([0 < p50Ms && p50Ms <= p99Ms, 0 < waitMs && waitMs <= totalMs]).toEqual([true, true])

  const stale = env.begin({ name: 'stale', isolation: 'snapshot' })
  await db.put('n', 5)
  await expect(db.put('n', 6, { txn: stale })).rejects.toEqual(coded('DB_SNAPSHOT_CONFLICT'))
  await expect(env.transaction(count, { name: 'late', lockTimeoutMs: 1 })).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
  await stale.abort()
  expect(countsOf(env, 'stale')).toMatchObject({ commits: 0, aborts: 1, conflicts: 1 })
  expect(countsOf(env, 'late')).toMatchObject({ aborts: 1, timeouts: 1 })

  const program = `const { entry, home } = require('node:worker_threads').workerData
    import(entry).then(async ({ open }) => {
      const env = await open(home)
      for (let count = 0; count < 2000; count++) env.transactionSync(() => {}, { name: 'count' })
      await env.close()
    })`
  const entry = new URL('../../../dist/index.js', import.meta.url).href
  await once(new Worker(program, { eval: true, workerData: { entry, home: env.home } }), 'exit')
  expect(env.txnStat({ clear: true }).byName.find(({ name }) => name === 'count').commits).toBe(2002)
  expect(countsOf(env, 'count')).toMatchObject({ commits: 0, p50Ms: 0 })
})

test('names past the bound share a row, and long ones are cut', async () => {
  const env = await openEnvironment({ durability: 'none' })
  const names = ['é'.repeat(100), 'é'.repeat(101), ...Array.from({ length: 1000 }, (_, id) => `order ${id}`), 'order 1']
  for (const name of names) env.transactionSync(() => {}, { name })
  expect(env.txnStat().byName).toHaveLength(201)
  expect(['é'.repeat(62), 'order 1', '(other)'].map((name) => countsOf(env, name).commits)).toEqual([2, 2, 801])
})

test("the statistics give a transaction's age, the bounds of its range, and the snapshot that holds the log", async () => {
  const env = await openEnvironment({ durability: 'none' })
  const db = await env.openDatabase('data')
  const [snapshot, scan] = [env.begin({ isolation: 'snapshot', name: 'export' }), env.begin()]
  await db.put('z', 1)
  await env.checkpoint()
  await db.range({ gte: 'b', lte: 'm', txn: scan }).next()
  await until(() => env.txnStat().transactions.every(({ ageMs }) => ageMs >= 20))
  expect(printedStat(env, 'txn', { all: true }).at(-1)).toMatch(/; age \d+ ms$/)
  expect(printedStat(env, 'lock', { all: true }).join('\n')).toContain('(a range of keys from "b" to "m")')
  expect(env.logStat().retainedBy).toMatchObject({ reason: 'snapshot', id: snapshot.id, name: 'export' })
})
