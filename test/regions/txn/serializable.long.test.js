import { expect, test } from 'vitest'
import { contentOf, newDatabase } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThreads } from '../../support/threads.js'

const environmentWith = sharedEnvironments()

/**
 * Each transaction scans a room and books it if it has fewer than two bookings, or else cancels one. Some empty the
 * database. No key is read alone, so only range locks and whole-database locks keep a third booking out.
 */
async function book({ env }, { name, isolation, thread, seconds }) {
  const db = await env.openDatabase(name)
  const endMs = Date.now() + seconds * 1000
  const draw = (bound) => Math.floor(Math.random() * bound)
  let [commits, overbooked, serial] = [0, 0, 0]
  async function visit(txn) {
    const room = draw(6)
    const keys = []
    for await (const { key } of db.range({ gt: [room], lt: [room + 1], reverse: draw(2) === 0, txn })) keys.push(key)
    if (keys.length > 2) overbooked++
    if (draw(4) === 0) await new Promise(setImmediate)
    if (keys.length < 2) await db.put([room, draw(50), thread, serial++], 'x'.repeat(draw(120)), { txn })
    else await db.delete(keys[draw(2)], { txn })
  }
  async function work(txn) {
    const choice = draw(200)
    if (choice === 0) await db.truncate({ txn })
    if (choice < 30) await Promise.all([0, 1].map(() => env.transaction(visit, { parent: txn })))
    else await visit(txn)
    if (choice >= 180) await txn.abort()
  }
  const loop = async () => {
    for (; Date.now() < endMs; commits++) await env.transaction(work, { isolation })
  }
  await Promise.all([loop(), loop(), loop()])
  return { commits, overbooked }
}

test.each([
  ['serializable', 8, false],
  ['snapshot', 2, true],
])('%s bookings from four threads', async (isolation, seconds, overbooks) => {
  const env = await environmentWith()
  const db = await newDatabase(env, {}, { pageSize: 512 })
  const results = await inThreads(env, 4, book, { name: db.name, isolation, seconds })
  expect(results.some(({ overbooked }) => overbooked > 0)).toBe(overbooks)
  expect(results.every(({ commits }) => commits > 0)).toBe(true)
  if (!overbooks) expect(Object.keys(contentOf(db)).length).toBeLessThanOrEqual(12)
  expect(env.lockStat().lockTimeouts).toBe(0)
})

test.for(['btree', 'hash'])('one transaction writes 150,000 keys to each of two %s databases', async (type) => {
  const env = await environmentWith()
  const dbs = [await newDatabase(env, {}, { type }), await newDatabase(env, {}, { type })]
  const small = env.begin()
  for (const db of dbs) await db.put('small', 1, { txn: small })
  env.lockStat({ clear: true })
  const huge = env.transaction(async (txn) => {
    for (let key = 0; key < 150_000; key++) for (const db of dbs) await db.put(key, key, { txn })
  })
  // Hashed keys span nothing, so there it must wait to have the database to itself.
  if (type === 'hash') await expect.poll(() => env.lockStat().conflicts, { timeout: 120_000 }).toBe(1)
  else await huge
  await small.commit()
  await huge
  expect(env.lockStat().peakLocks).toBeLessThan(type === 'hash' ? 200_000 : 20_000)
  for (const db of dbs) expect([await db.get('small'), await db.get(149_999)]).toEqual([1, 149_999])
})
