import { expect, onTestFinished, test, vi } from 'vitest'
import { engineClientOf } from '../../../dist/src/api/internals.js'
import { ThreadTurns } from '../../../dist/src/regions/lock/thread-turns.js'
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

function turnsBefore(env, options) {
  const take = vi.spyOn(ThreadTurns.prototype, 'take')
  onTestFinished(() => take.mockRestore())
  take.mockClear()
  return env.transactionSync(() => take.mock.calls.length, options)
}

test('a thread that has been in a convoy takes turns for a while, and then stops', async () => {
  const env = await openEnvironment()
  await passThroughQueue(env, ['next', 'still waiting'])
  expect(turnsBefore(env)).toBe(1)
  await until(() => turnsBefore(env) === 0)
})

test('it goes straight on if nobody waits any more', async () => {
  const env = await openEnvironment()
  await passThroughQueue(env, ['next'])
  expect(turnsBefore(env)).toBe(0)
})

test('so it does if its commit will wait for a sync, which others can share', async () => {
  const env = await openEnvironment()
  await passThroughQueue(env, ['next', 'still waiting'])
  expect(turnsBefore(env, { durability: 'sync' })).toBe(0)
})

test('a free turn costs no wait, and one that is never given back is taken over', async () => {
  const env = await openEnvironment()
  const { turns } = engineClientOf(env).engine.locks
  turns.take()
  env.transactionSync(() => undefined)
  turns.take()
  expect(env.txnStat().admissionWaits).toBe(0)
  turns.take()
  expect(env.txnStat().admissionWaits).toBe(1)
})
