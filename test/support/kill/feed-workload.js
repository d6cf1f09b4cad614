// Two writers change a database at random, and a third rebuilds it from its feed. Each change must find in the copy the
// value that it says it replaced, so a commit that is repeated, skipped, out of order or taken back shows at once.
import assert from 'node:assert/strict'
import { randomIntegers } from '../seeds.js'

export const writers = 3

const KEYS = 12
const CONSUMER = 'copier'

export const openSource = (env) => env.openDatabase('source', { changeFeed: true, expiry: true })

/** One transaction of changes, some in children, and some undone. */
export async function changeAtRandom(env, db, random) {
  const change = async (txn, depth) => {
    const key = random(KEYS)
    const roll = random(40)
    if (roll === 0) return db.truncate({ txn })
    if (roll === 1) return db.deleteRange({ gte: key, lt: key + 3, txn })
    if (roll === 2) return db.put(key, 'short-lived', { txn, ttlMs: 1 })
    if (roll < 10) return db.delete(key, { txn })
    if (roll < 32 || depth === 2) return db.put(key, `${random(1e9)}`.padEnd(roll < 13 ? 9000 : 60, '.'), { txn })
    const child = env.begin({ parent: txn })
    for (let count = 1 + random(3); count > 0; count--) await change(child, depth + 1)
    return roll < 36 ? child.abort() : child.commit()
  }
  const undone = new Error('undone')
  const work = async (txn) => {
    for (let count = 1 + random(5); count > 0; count--) await change(txn, 0)
    if (random(8) === 0) throw undone
  }
  await env.transaction(work).catch((error) => assert.equal(error, undone))
}

/** Yields after each commit that it has copied. */
export async function* copy(env, until) {
  const target = await env.openDatabase('copy')
  const feed = env.changes({ databases: ['source'], consumer: CONSUMER, until })
  for await (const { position, changes } of feed) {
    await env.transaction(async (txn) => {
      for (const { key, value, previous } of changes) {
        assert.equal(await target.get(key, { txn }), previous, `key ${key} before ${position}`)
        await (value === undefined ? target.delete(key, { txn }) : target.put(key, value, { txn }))
      }
      await feed.acknowledge(position, { txn })
    })
    yield
  }
}

/** The consumer starts before the first change. */
export async function prepare(env) {
  const db = await openSource(env)
  await env.changes({ databases: ['source'], consumer: CONSUMER }).return()
  return db
}

export async function* write(env, writer) {
  const db = await prepare(env)
  const steps = await env.openDatabase('steps')
  let count = (await steps.get(writer)) ?? 0
  const random = randomIntegers(count * writers + writer + 1)
  const copying = copy(env)
  for (; ; await steps.put(writer, ++count)) {
    yield count
    await (writer === 0 ? copying.next() : changeAtRandom(env, db, random))
  }
}

/** Readers stop seeing a record when it expires, and the feed tells of that when it is reclaimed. */
const lasting = async (db) => (await db.range().toArray()).filter(({ value }) => value !== 'short-lived')

export async function check(env) {
  const copying = copy(env, await env.position())
  while (!(await copying.next()).done);
  assert.deepEqual(await lasting(await env.openDatabase('copy')), await lasting(await openSource(env)))
}
