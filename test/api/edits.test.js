import { expect, test } from 'vitest'
import { coded, requestRestart } from '../support/environments.js'
import { contentOf, newDatabase } from '../support/locking.js'
import { sharedEnvironments } from '../support/shared-environments.js'
import { inThreads } from '../support/threads.js'

const environmentWith = sharedEnvironments()

test.for(['btree', 'hash', 'recno', 'queue'])('update and increment in a %s', async (type) => {
  const db = await newDatabase(await environmentWith(), {}, { type })
  expect([await db.increment(1), db.incrementSync(1, 2.5), await db.increment(1, -0.5)]).toEqual([1, 3.5, 3])
  expect(await db.update(2, (list = []) => [...list, 'x'.repeat(9000)])).toHaveLength(1)
  expect(db.updateSync(2, ([text]) => text.length)).toBe(9000)
  expect([await db.update(1, () => undefined), db.updateSync(7, () => undefined)]).toEqual([undefined, undefined])
  expect(contentOf(db)).toEqual({ 2: 9000 })
})

test('calls in one transaction apply in order, and abort with it', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const txn = env.begin()
  const append = (letter) => db.update('text', (text = '') => text + letter, { txn })
  const calls = [append('a'), db.increment('n', 1, { txn }), append('b'), db.increment('n', 1, { txn })]
  expect(await Promise.all(calls)).toEqual(['a', 1, 'ab', 2])
  await txn.abort()
  expect(contentOf(db)).toEqual({})
})

test('no thread loses an update, and none deadlocks', async () => {
  const env = await environmentWith()
  const { name } = await newDatabase(env)
  env.lockStat({ clear: true })
  await inThreads(
    env,
    2,
    async ({ env }, { name }) => {
      const db = await env.openDatabase(name)
      await Promise.all(Array.from({ length: 500 }, () => db.update('n', (n = 0) => n + 1)))
      for (let count = 0; count < 500; count++) db.incrementSync('n')
    },
    { name },
  )
  expect([await (await env.openDatabase(name)).get('n'), env.lockStat().deadlocks]).toEqual([2000, 0])
})

test('change runs outside the engine, and again after a restart', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, { n: 1, step: 10 })
  let runs = 0
  const change = (n) => (runs++ === 0 && requestRestart(env), n + db.getSync('step'))
  expect([await db.update('n', change), runs, await db.get('n')]).toEqual([11, 2, 11])
})

test('they keep indexes, and the time at which a record expires', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, {}, { expiry: true, indexes: { age: { key: 'age' } } })
  await db.put('ann', { age: 1 })
  await db.update('ann', ({ age }) => ({ age: age + 1 }))
  expect(await db.index('age').keys().toArray()).toEqual([2])
  await db.update('hits', () => 5, { ttlMs: 50 })
  await expect.poll(() => db.increment('hits')).toBe(1)
})

test('what cannot be done is refused, and changes nothing', async () => {
  const env = await environmentWith()
  const records = { text: 'x', nothing: null, large: Number.MAX_SAFE_INTEGER }
  const db = await newDatabase(env, records)
  const [bytes, duplicates] = [
    await newDatabase(env, {}, { valueEncoding: 'binary' }),
    await newDatabase(env, {}, { duplicates: 'sorted' }),
  ]
  for (const [call, message] of [
    [() => db.increment('text'), /"text" in .* holds "x"/],
    [() => db.increment('nothing'), /holds null/],
    [() => db.increment('large'), /exactly/],
    [() => db.increment('n', NaN), /finite number/],
    [() => db.increment('n', 1n), /finite number/],
    [() => bytes.increment('n'), /'binary'/],
    [() => duplicates.update('n', () => 1), /has duplicates/],
    [() => db.update('text', 5), /must be a function/],
    [() => db.update('text', async () => 1), /returned a promise/],
    [() => db.update('text', () => Symbol()), /cannot hold/],
    [() => env.transaction((txn) => db.update('text', () => (txn.abortSync(), 1), { txn })), /has ended transaction/],
  ]) {
    await expect(call()).rejects.toEqual(coded('EINVAL', message))
  }
  const thrown = new Error('no')
  const refuse = () => {
    throw thrown
  }
  await expect(db.update('text', refuse)).rejects.toBe(thrown)
  await expect(db.update('text', () => 1, { noOverwrite: true })).rejects.toEqual(coded('DB_KEYEXIST'))
  expect(contentOf(db)).toEqual(records)
})
