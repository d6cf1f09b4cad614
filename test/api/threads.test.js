import { once } from 'node:events'
import fs from 'node:fs'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'
import { openEnvironment } from '../support/environments.js'
import { sharedEnvironments } from '../support/shared-environments.js'
import { inThread, stopFlag } from '../support/threads.js'

const environmentWith = sharedEnvironments()

test('four threads that read and increment one key lose nothing, with no retry loop of their own', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('counter')
  const increment = async ({ env }, isBlocking) => {
    const db = await env.openDatabase('counter')
    env.statistics.register('ready', 'addOne')
    while (env.statistics.get('ready') < 4) await new Promise((resolve) => setTimeout(resolve, 1))
    for (let time = 0; time < 1000; time++) {
      if (isBlocking) env.transactionSync((txn) => db.putSync('n', (db.getSync('n', { txn }) ?? 0) + 1, { txn }))
      else await env.transaction(async (txn) => db.put('n', ((await db.get('n', { txn })) ?? 0) + 1, { txn }))
    }
  }
  await Promise.all([true, true, false, false].map((isBlocking) => inThread(env, increment, isBlocking)))
  expect(await db.get('n')).toBe(4000)
})

test('many transactions of one thread that read and increment one key lose nothing', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('one thread')
  env.lockStat({ clear: true })
  const increment = async (txn) => db.put('n', ((await db.get('n', { txn })) ?? 0) + 1, { txn })
  await Promise.all(Array.from({ length: 50 }, () => env.transaction(increment)))
  expect(await db.get('n')).toBe(50)
  expect(env.lockStat().deadlocks).toBeGreaterThan(0)
})

test('plain reads ask for no lock, and see none of a transaction that holds the whole database', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('held', { pageSize: 512 })
  const entries = Array.from({ length: 100 }, (_, key) => ({ key, value: 'v'.repeat(key * 5) }))
  for (const { key, value } of entries) db.putSync(key, value)
  await env.transaction(async (txn) => {
    await db.truncate({ txn })
    for (const { key } of entries) await db.put(key * 2 - 50, 'uncommitted', { txn })
    env.lockStat({ clear: true })
    expect(entries.map(({ key }) => ({ key, value: db.getSync(key) }))).toEqual(entries)
    expect([...db.rangeSync({ reverse: true })]).toEqual(entries.toReversed())
    expect([await db.get(-50), await db.cursor().first(), await db.cursor().last()]).toEqual([
      undefined,
      entries[0],
      entries[99],
    ])
    expect(env.lockStat()).toMatchObject({ requests: 0, conflicts: 0 })
  })
})

test('plain reads beside constant writers see whole transactions, in order', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('rounds', { pageSize: 512 })
  const flag = stopFlag()
  // Each commit gives all keys the next round, in key order. Aborts give them -1.
  const write = async ({ env, stopped }) => {
    const db = await env.openDatabase('rounds')
    const fill = (txn, round) => {
      for (let key = 0; key < 40; key++) db.putSync(key, [round, 'x'.repeat((key * round) & 255)], { txn })
    }
    while (!stopped()) {
      env.transactionSync((txn) => fill(txn, (db.getSync(0, { txn })?.[0] ?? 0) + 1))
      env.transactionSync((txn) => (fill(txn, -1), txn.abortSync()))
    }
  }
  const writers = Promise.all([1, 2].map(() => inThread(env, write, undefined, { flag })))
  await expect.poll(() => db.getSync(0)).toBeDefined()
  try {
    for (let last = 0, changes = 0; changes < 30;) {
      const rounds = []
      for await (const { value } of db.range()) rounds.push(value[0])
      expect(rounds).toEqual(Array(40).fill(rounds[0]))
      const inOrder = [last, rounds[0], db.getSync(0)[0], (await db.get(39))[0], db.cursor().lastSync().value[0]]
      expect(inOrder).toEqual(inOrder.toSorted((a, b) => a - b))
      if (inOrder[4] > last) changes++
      last = inOrder[4]
    }
  } finally {
    flag.stop()
    await writers
  }
})

test('each actor has a thread of its own, and work that need not wait sends it no message', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('quiet')
  await Promise.all([env.checkpoint(), env.locks.detect()])
  const before = env.actorStat()
  expect(before.map(({ actor }) => actor).sort()).toEqual(['buffer', 'lock', 'transaction'])
  expect(new Set([0, ...before.map(({ threadId }) => threadId)]).size).toBe(4)
  expect(Math.min(...before.map(({ messages }) => messages))).toBeGreaterThan(0)
  for (let key = 0; key < 1000; key++) env.transactionSync((txn) => db.putSync(key, db.getSync(key - 1) ?? 0, { txn }))
  const sent = env.actorStat().map(({ messages }, index) => messages - before[index].messages)
  expect(Math.max(...sent)).toBeLessThan(10)
})

test('the last close has stopped the environment, although a worker was ended just before it', async () => {
  const env = await openEnvironment()
  const source = `const { parentPort, workerData } = require('node:worker_threads')
    import(workerData.entry).then(async ({ open }) => {
      const env = await open(workerData.home)
      const [db, txn] = [await env.openDatabase('db'), env.begin()]
      for (let key = 0; key < 10_000; key++) db.putSync(key, 'never committed', { txn })
      parentPort.on('message', () => {}).postMessage('written')
    })`
  const entry = new URL('../../dist/index.js', import.meta.url).href
  const worker = new Worker(source, { eval: true, execArgv: [], workerData: { entry, home: env.home } })
  await once(worker, 'message')
  await worker.terminate()
  await env.close()
  expect(fs.readdirSync(env.home)).not.toContain('.owner')
})
