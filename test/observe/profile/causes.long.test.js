import { setTimeout as sleep } from 'node:timers/promises'
import { expect, it } from 'vitest'
import { openEnvironment } from '../../support/environments.js'
import { waiterCount } from '../../support/locking.js'
import { until } from '../../support/waiting.js'

const blockThread = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
const together = (count, work) => Promise.all(Array.from({ length: count }, work))
const ignore = () => {}

async function profileOf(work, options) {
  const env = await openEnvironment({ durability: 'none', ...options })
  const db = await env.openDatabase('data')
  await env.startProfile({ stacks: true })
  await work(env, db)
  return env.stopProfile()
}

it('tells computing that follows an await from a blocked event loop', async () => {
  const { blockers } = await profileOf((env, db) =>
    together(10, () =>
      env.transaction(async (txn) => {
        await db.put('k', 1, { txn })
        await sleep(1)
        blockThread(80)
      }),
    ),
  )
  expect(blockers[0].largest).toMatchObject({ part: 'work', until: 'end' })
})

it.each([
  ['{ parent }', (env, db) => env.transaction((txn) => db.put('k', 2, { txn }))],
  ['{ txn }', (_, db) => db.putSync('k', 2)],
])('notices a call that lacks %s', async (option, call) => {
  const pay = (env, db) => env.transaction((txn) => db.put('k', 1, { txn }).then(() => call(env, db)), { name: 'pay' })
  const { findings } = await profileOf((env, db) => pay(env, db).catch(ignore), { lockTimeoutMs: 30 })
  expect(findings[0]).toMatchObject({ kind: 'missing-txn', title: expect.stringContaining(`lacks ${option}`) })
})

it('suspects a call that still waits for the transaction that made it', async () => {
  const { selfWaits } = await profileOf(async (env, db) => {
    env.transaction((txn) => db.put('k', 1, { txn }).then(() => db.delete('k')), { name: 'pay' }).catch(ignore)
    await until(() => waiterCount(env) === 1)
    await sleep(1100)
  })
  expect(selfWaits).toMatchObject([{ outcome: 'waiting', holder: { name: 'pay' } }])
})

it("does not take another caller's timeout for a missing { txn }", async () => {
  const { selfWaits, blockers } = await profileOf(
    async (env, db) => {
      const txn = env.begin()
      await db.put('k', 1, { txn })
      await db.put('k', 2).catch(ignore)
      await sleep(5)
      await txn.commit()
    },
    // Far longer than a crowded machine keeps a thread from running, which would count as work.
    { lockTimeoutMs: 500 },
  )
  expect([selfWaits, blockers[0].largest.part]).toEqual([[], 'await'])
})

it('knows transactions with no name by their lines, counts them exactly, and captures few stacks', async () => {
  const { captureStackTrace } = Error
  let [captures, elapsedMs] = [0, 0]
  const { transactions } = await profileOf((env, db) => {
    const startMs = performance.now()
    Error.captureStackTrace = (...rest) => (captures++, captureStackTrace(...rest))
    try {
      for (let count = 0; count < 20_000; count++) {
        env.transactionSync((txn) => db.putSync(count % 10, count, { txn }))
        if (count % 1000 === 0)
          env.transactionSync(function audit(txn) {
            db.getSync(0, { txn })
          })
      }
    } finally {
      Error.captureStackTrace = captureStackTrace
    }
    elapsedMs = performance.now() - startMs
  })
  expect(transactions.toSorted((a, b) => b.commits - a.commits)).toMatchObject([
    { name: expect.stringMatching(/^profile\/causes\.long\.test\.js:\d+$/), commits: 20_000, writes: 20_000 },
    { name: expect.stringMatching(/^audit@profile\/causes/), commits: 20, writes: 0 },
  ])
  // The budget for captures is a share of the time that passes, so a slower machine may make more.
  expect(captures).toBeLessThan(2000 + 2 * elapsedMs)
})

it('finds a rare await in a transaction so frequent that it is sampled', async () => {
  const { blockers } = await profileOf(async (env, db) => {
    const lookUp = (misses) =>
      env.transaction(
        async (txn) => {
          await db.put('k', 1, { txn })
          if (misses) await sleep(30)
        },
        { name: 'lookUp' },
      )
    for (let round = 0; round < 10; round++) {
      for (let count = 0; count < 500; count++) await lookUp(false)
      await Promise.all([lookUp(true), db.put('k', 2)])
    }
  })
  expect(blockers[0]).toMatchObject({ name: 'lookUp', largest: { part: 'await' } })
})
