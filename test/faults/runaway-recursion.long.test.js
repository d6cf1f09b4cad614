import { expect, test } from 'vitest'
import { openEnvironment } from '../support/environments.js'
import { inThread } from '../support/threads.js'

test('runaway recursion gets its RangeError, and another thread goes on while that one does nothing more', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('data')
  const word = new Int32Array(new SharedArrayBuffer(4))
  const recursion = inThread(
    env,
    async ({ env, assert }, word) => {
      const db = await env.openDatabase('data')
      const walk = (key, txn) => env.transactionSync(() => db.putSync(key, key, { txn })) ?? walk(key + 1, txn) + 1
      for (let round = 0; round < 8; round++) {
        assert.throws(() => env.transactionSync((txn) => walk(0, txn)), RangeError)
      }
      Atomics.store(word, 0, 1)
      Atomics.wait(word, 0, 1)
    },
    word,
  )
  await Promise.race([recursion, expect.poll(() => word[0]).toBe(1)])
  await db.put(0, 'free')
  expect(await db.count()).toBe(1)
  Atomics.store(word, 0, 2)
  Atomics.notify(word, 0)
  await recursion
})
