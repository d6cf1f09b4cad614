// Threads split, merge, evict, scan and abort in several databases at once, while checkpoints and verify run.
// Each writer owns some keys, mixed in among the others', and knows exactly what they hold. Each commit keeps the sum
// of a writer's amounts at 0, and each value proves itself, so readers can check all that they see.
import { setTimeout as sleep } from 'node:timers/promises'
import { expect } from 'vitest'
import { openEnvironment } from '../support/environments.js'
import { seedOr } from '../support/seeds.js'
import { inThread, stopFlag } from '../support/threads.js'

const WRITERS = 3

async function write({ env, assert, random, stopped }, { writer, writers, pageSizes, keys }) {
  const databases = await Promise.all(pageSizes.map((pageSize) => env.openDatabase(String(pageSize))))
  const models = databases.map(() => new Map())
  const keyOf = (number) => ['a key with a long prefix', number * writers + writer]
  const call = (target, method, ...args) => target[random(2) ? method : `${method}Sync`](...args)
  while (!stopped()) {
    const index = random(databases.length)
    const [db, model, pageSize] = [databases[index], models[index], pageSizes[index]]
    const [first, deletes, aborts] = [1 + random(keys), random(5) < 2, random(6) === 0]
    const changes = new Map()
    let balance = model.get(0)?.amount ?? 0
    for (let number = first, left = random(deletes ? 60 : 30); left > 0; left--, number += 1 + random(2)) {
      const length = random(random(20) === 0 ? Math.min(3 * pageSize, 30_000) : Math.min(pageSize / 4, 3000))
      changes.set(number, deletes ? undefined : { amount: length, padding: `${length};`.repeat(length >> 2) })
      balance += (model.get(number)?.amount ?? 0) - (changes.get(number)?.amount ?? 0)
    }
    changes.set(0, { amount: balance })
    await env.transaction(async (txn) => {
      for (const [number, value] of changes) {
        if (random(4) === 0) assert.deepEqual(await call(db, 'get', keyOf(number), { txn }), model.get(number))
        if (value) await call(db, 'put', keyOf(number), value, { txn })
        else assert.equal(await call(db, 'delete', keyOf(number), { txn }), model.get(number) !== undefined)
      }
      if (aborts) await call(txn, 'abort')
    })
    if (!aborts) for (const [number, value] of changes) model.set(number, value)
    env.statistics.register(`writer ${writer}`, 'addOne')
  }
  for (const [index, db] of databases.entries()) {
    for (const [number, value] of models[index]) assert.deepEqual(db.getSync(keyOf(number)), value)
  }
}

async function read({ env, assert, random, stopped }, { reader, writers, pageSizes, keys }) {
  const databases = await Promise.all(pageSizes.map((pageSize) => env.openDatabase(String(pageSize))))
  const checkValue = (value) =>
    value?.padding && assert.equal(value.padding, `${value.amount};`.repeat(value.amount >> 2))
  async function scan(db, txn) {
    const reverse = random(2) === 0
    const sums = Array(writers).fill(0)
    let last
    for await (const { key, value } of db[random(2) ? 'range' : 'rangeSync']({ txn, reverse })) {
      assert.ok(last === undefined || (reverse ? key[1] < last : key[1] > last), 'keys are in order')
      checkValue(value)
      sums[(last = key[1]) % writers] += value.amount
    }
    assert.deepEqual(sums, Array(writers).fill(0))
  }
  while (!stopped()) {
    const db = databases[random(databases.length)]
    const isolation = [undefined, undefined, 'snapshot', 'serializable'][random(4)]
    await (isolation ? env.transaction((txn) => scan(db, txn), { isolation }) : scan(db))
    const get = () => databases[random(databases.length)].get(['a key with a long prefix', random(keys * writers)])
    for (const value of await Promise.all(Array.from({ length: 100 }, get))) checkValue(value)
    env.statistics.register(`reader ${reader}`, 'addOne')
  }
}

/** Runs until every writer has ended so many transactions. A thread that stalls makes the test time out. */
export async function storm({ seed, pageSizes, keys, transactions }) {
  const env = await openEnvironment({ cacheSize: 1, logFileSize: 256 * 1024 })
  for (const pageSize of pageSizes) await env.openDatabase(String(pageSize), { pageSize })
  const flag = stopFlag()
  const shared = { writers: WRITERS, pageSizes, keys }
  const goals = new Map()
  const start = (work, role, index, goal) => {
    goals.set(`${role} ${index}`, goal)
    const options = { durability: 'none', lockTimeoutMs: 0 }
    return inThread(env, work, { ...shared, [role]: index }, { flag, options, seed: 100 * seedOr(seed) + goals.size })
  }
  const threads = [
    ...Array.from({ length: WRITERS }, (_, index) => start(write, 'writer', index, transactions)),
    ...[0, 1].map((index) => start(read, 'reader', index, 5)),
  ]
  async function maintain() {
    for (let lap = 0; [...goals].some(([name, goal]) => !(env.statistics.get(name) >= goal)); lap++) {
      await env.checkpoint()
      if (lap % 4 === 3) expect(await env.verify()).toEqual({ problems: [] })
      await sleep(30)
    }
    flag.stop()
  }
  await Promise.all([...threads, maintain()])
  expect(env.bufferStat().evictions).toBeGreaterThan(0)
  expect(env.actorStat()[0].restarts).toBe(0)
}
