// For the kill harness: writers change records that have indexes and expiry times, and now and then rebuild an index
// while the other writes. Each step follows from its number. `verify` compares the indexes with the records.
import assert from 'node:assert/strict'
import { expiryOf, putUntil } from '../../../dist/src/api/internals.js'
import { randomIntegers } from '../../support/seeds.js'

export const writers = 2

const INDEXES = { email: { key: 'email', unique: true }, tags: { key: 'tags', multiEntry: true } }
/** Never, long ago, and in the year 2286. */
const TIMES = [0, 1, 1e13]

/** Each is a key, a value or undefined, and an expiry time. */
function changesOf(writer, step) {
  const random = randomIntegers(writer, step)
  return Array.from({ length: 1 + random(25) }, () => {
    const key = random(400) * writers + writer
    const value = { email: `${key}@${step}`, tags: [random(9), random(9)], text: 'x'.repeat(random(300)) }
    return [key, random(5) === 0 ? undefined : value, TIMES[random(3)]]
  })
}

const openDatabases = (env) =>
  Promise.all([
    env.openDatabase('users', { expiry: true, pageSize: 1024, indexes: INDEXES }),
    env.openDatabase('progress'),
  ])

export async function* write(env, writer) {
  const [users, progress] = await openDatabases(env)
  const rebuilt = `text ${writer}`
  for (let step = progress.getSync(writer) ?? 0; ;) {
    yield step++
    await env.transaction(async (txn) => {
      await progress.put(writer, step, { txn })
      for (const [key, value, time] of changesOf(writer, step)) {
        await (value ? putUntil(users, key, value, { txn }, time) : users.delete(key, { txn }))
      }
    })
    if (step % 8 !== 2 + 4 * writer) continue
    if (rebuilt in (await users.listIndexes())) await users.dropIndex(rebuilt)
    await users.createIndex(rebuilt, { key: ['text', 'email'], unique: true })
  }
}

export async function check(env, writer, acknowledged) {
  const [users, progress] = await openDatabases(env)
  const steps = progress.getSync(writer) ?? 0
  assert.ok(steps === acknowledged || steps === acknowledged + 1, `${steps} commits of ${acknowledged} acknowledged`)
  const expected = new Map()
  for (let step = 1; step <= steps; step++) {
    for (const [key, value, time] of changesOf(writer, step)) {
      if (value && time !== TIMES[1]) expected.set(key, { value, time })
      else expected.delete(key)
    }
  }
  const indexes = Object.keys(await users.listIndexes())
  for (const source of [users, ...indexes.map((name) => users.index(name))]) {
    const found = new Map()
    for (const { key, value } of source.rangeSync()) {
      if (key % writers === writer) found.set(key, { value, time: await expiryOf(users, key) })
    }
    assert.deepEqual(found, expected, source.name)
  }
  const files = Object.keys(env.bufferStat().databases).filter((name) => name.startsWith('users/'))
  assert.deepEqual(
    files.sort(),
    indexes.map((name) => `users/${name}`).sort(),
    'a build that was cut off leaves no file',
  )
}
