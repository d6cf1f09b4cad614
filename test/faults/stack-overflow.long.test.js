import { expect, test } from 'vitest'
import { openEnvironment } from '../support/environments.js'

/** Makes the call from ever higher up a full stack, until it has worked a few times. Returns what it threw. */
function climb(call) {
  const errors = []
  let [successes, depth] = [0, 0]
  const dive = () => {
    try {
      dive()
    } catch {
      // The deepest frame makes the first call.
    }
    if (successes > 20 || depth++ % 3 !== 0) return
    try {
      call()
      successes++
    } catch (error) {
      errors[errors.length] = error
    }
  }
  dive()
  return errors
}

test.for(['none', 'sync'])('a stack overflow at any depth of a call leaves nothing behind (%s)', async (durability) => {
  const env = await openEnvironment({ durability })
  const db = await env.openDatabase('data')
  const twice = (txn) => ['a', 'b'].forEach((key) => db.incrementSync(key, 1, { txn }))
  const twiceAsync = (txn) => db.increment('a', 1, { txn }).then(() => db.increment('b', 1, { txn }))
  const pending = []
  const calls = {
    transactionSync: () => env.transactionSync(twice),
    nested: () => env.transactionSync((parent) => env.transactionSync(twice, { parent })),
    transaction: () => (pending[pending.length] = env.transaction(twiceAsync)),
    putSync: () => db.putSync('c', 'x'.repeat(5000)),
    put: () => (pending[pending.length] = db.put('c', 'x'.repeat(5000))),
    rangeSync: () => env.transactionSync((txn) => [...db.rangeSync({ txn })]),
    getSync: () => db.getSync('c'),
  }
  for (const [name, call] of Object.entries(calls)) {
    // V8 compiles a function when it is first called, and wants much more stack for that.
    await call()
    const errors = climb(call)
    for (const { reason } of await Promise.allSettled(pending.splice(0))) if (reason) errors.push(reason)
    expect(new Set(errors.map((error) => error.message)), name).toEqual(new Set(['Maximum call stack size exceeded']))
    await expect.poll(() => [env.txnStat().active, env.lockStat().locks], { message: name }).toEqual([0, 0])
    expect(await db.get('a'), name).toBe(await db.get('b'))
  }
  // More than would stop the environment, had they been crashes.
  expect(env.actorStat()[0].restarts).toBeGreaterThan(10)
})
