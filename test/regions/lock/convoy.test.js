import { expect, onTestFinished, test, vi } from 'vitest'
import { openEnvironment } from '../../support/environments.js'
import { newLockers } from '../../support/locking.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'

/** Parks this thread for a lock, and then hands that on to the first of `queued` waiters. */
async function passThroughQueue(env, queued) {
  const { locks } = env
  const holding = inThread(env, ({ env }) => {
    const lock = env.locks.getSync(env.locks.createLocker(), 'hot', 'write')
    while (env.lockStat().conflicts === 0);
    env.locks.put(lock)
  })
  await until(() => env.lockStat().locks === 1)
  const lock = locks.getSync(locks.createLocker(), 'hot', 'write')
  await holding
  for (const locker of newLockers(env, ...queued)) locks.get(locker, 'hot', 'write').catch(() => undefined)
  locks.put(lock)
}

function napsBeforeTransaction(env) {
  const wait = vi.spyOn(Atomics, 'wait')
  onTestFinished(() => wait.mockRestore())
  wait.mockClear()
  // Sleeping for a mutex is on a region, and a nap on a word of its own.
  return env.transactionSync(() => wait.mock.calls.filter(([words]) => words.length === 1).length)
}

test('a thread that has been in a convoy stands back once, before its next blocking transaction', async () => {
  const env = await openEnvironment()
  await passThroughQueue(env, ['next', 'still waiting'])
  expect([napsBeforeTransaction(env), napsBeforeTransaction(env)]).toEqual([1, 0])
})

test('it goes straight on if nobody waits any more', async () => {
  const env = await openEnvironment()
  await passThroughQueue(env, ['next'])
  expect(napsBeforeTransaction(env)).toBe(0)
})
