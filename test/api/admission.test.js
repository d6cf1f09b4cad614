import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'
import { contentOf, newDatabase, outcomeOf } from '../support/locking.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()
const many = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)))

function barrier(count) {
  let open
  const opened = new Promise((resolve) => (open = resolve))
  return () => (--count === 0 && open(), opened)
}

const add = async (db, key, by, txn) => db.put(key, ((await db.get(key, { txn })) ?? 0) + by, { txn })

test.for(['transfers', 'one key', 'scan, then insert'])('a burst of %s makes few attempts in vain', async (kind) => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const random = randomIntegers(seedOr(1))
  const work = {
    transfers: (txn) => add(db, random(100), -1, txn).then(() => add(db, random(100), 1, txn)),
    'one key': (txn) => add(db, 'n', 1, txn),
    'scan, then insert': async (txn) =>
      db.put(((await db.keys({ reverse: true, limit: 1, txn }).toArray())[0] ?? 0) + 1, 1, { txn }),
  }[kind]
  env.txnStat({ clear: true })
  await many(3000, () => env.transaction(work))
  const { begins, admissionWaits } = env.txnStat()
  expect(Object.values(contentOf(db)).reduce((sum, value) => sum + value)).toBe(kind === 'transfers' ? 0 : 3000)
  expect(begins).toBeLessThan(4500)
  expect(admissionWaits).toBeGreaterThan(2500)
})

test('with no contention every function starts at once, also after a burst', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  await many(200, () => env.transaction((txn) => add(db, 'n', 1, txn)))
  await nextTurn()
  await nextTurn()
  let started = 0
  const done = many(500, (key) => env.transaction((txn) => (started++, add(db, key, 1, txn))))
  expect(started).toBe(500)
  await done
})

test('transactions that read one key and then await each other all run', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, { settings: 1 })
  const meet = barrier(2000)
  await many(2000, () => env.transaction((txn) => db.get('settings', { txn }).then(meet)))
})

test('the holder of a hot lock may await a transaction that came after all its waiters', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  await many(100, (key) =>
    env.transaction(async (txn) => {
      await db.increment('hot', 1, { txn })
      await env.transaction((inner) => db.put(key, 1, { txn: inner }))
    }),
  )
  expect(await db.count()).toBe(101)
})

test('waiting to start is no lock timeout, but a signal, a close and a set limit still tell', async () => {
  const env = await openEnvironment({ maxTransactions: 40 })
  const db = await newDatabase(env, { n: 0 })
  const holder = env.begin()
  await db.put('n', 0, { txn: holder })
  const controller = new AbortController()
  const start = (options) => outcomeOf(env.transaction((txn) => db.increment('n', 1, { txn }), options))
  const first = many(20, () => start())
  const called = start({ signal: controller.signal })
  expect(env.txnStat().admissionWaits).toBeGreaterThan(0)
  controller.abort('called off')
  expect(await called).toBe('called off')
  await holder.commit()
  expect(new Set(await first)).toEqual(new Set(['ok']))

  const hold = (key) => outcomeOf(env.transaction((txn) => db.put(key, 1, { txn }).then(() => sleep(1))))
  await expect.poll(async () => (await many(41, hold)).at(-1)).toBe('ENOMEM')
  const last = many(30, () => env.transaction((txn) => add(db, 'n', 1, txn)).catch((error) => error))
  await env.close()
  expect((await last).at(-1)).toEqual(coded('EINVAL', /closed/))
})

test.for(['keys', 'ranges', 'own locks', 'begin'])(
  'children that deadlock over %s take turns next time',
  async (kind) => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const take =
      {
        ranges: async (key, txn) => db.put([key, await db.count({ txn })], 1, { txn }),
        'own locks': (key, txn) => env.locks.get(txn.id, key, 'write'),
      }[kind] ?? ((key, txn) => db.increment(key, 1, { txn }))
    const takeAll = async (keys, txn) => {
      for (const key of keys) await take(key, txn)
    }
    const child = (keys, parent) => {
      if (kind !== 'begin') return env.transaction((txn) => takeAll(keys, txn), { parent })
      const txn = env.begin({ parent })
      return takeAll(keys, txn).then(() => txn.commit())
    }
    let attempts = 0
    await env.transaction((parent) => (attempts++, Promise.all([child('ab', parent), child('ba', parent)])), {
      retries: 5,
    })
    expect(attempts).toBe(2)
  },
)
