import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'
import { contentOf } from '../support/locking.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()

test('a transaction that throws after a timer changes nothing, while others commit and plain writes stay', async () => {
  const env = await openEnvironment({ durability: 'sync' })
  const db = await env.openDatabase('accounts')
  await Promise.all([db.put('alice', 100), db.put('bob', 100), db.put('dan', 100)])
  const failure = new Error('changed my mind')
  const doomed = env.transaction(async (txn) => {
    await db.put('alice', (await db.get('alice', { txn })) - 30, { txn })
    await db.put('eve', 'x'.repeat(50_000), { txn })
    await db.delete('bob', { txn })
    // The timers start inside the transaction's own async context, which must not draw their writes into it.
    await Promise.all([
      sleep(1).then(() => db.put('carol', 1)),
      sleep(1).then(() => db.putSync('cathy', 2)),
      sleep(1).then(() => db.delete('dan')),
      sleep(1).then(() => env.transaction((other) => db.put('frank', 3, { txn: other }))),
    ])
    throw failure
  })
  await expect(doomed).rejects.toBe(failure)
  const expected = { alice: 100, bob: 100, carol: 1, cathy: 2, frank: 3 }
  expect(contentOf(db)).toEqual(expected)
  await env.close()
  expect(contentOf(await (await openEnvironment({}, env.home)).openDatabase('accounts'))).toEqual(expected)
})

describe.each(['transaction', 'transactionSync'])('%s', (method) => {
  test.each([[new TypeError('mine')], [Object.freeze({ code: 'ENOENT' })], ['text'], [undefined], [null]])(
    'aborts, and hands back the very %o that its work threw',
    async (thrown) => {
      const env = await environmentWith()
      const db = await env.openDatabase('thrown')
      let runs = 0
      const run = async () =>
        env[method]((txn) => {
          db.putSync('key', ++runs, { txn })
          throw thrown
        })
      await expect(run()).rejects.toBe(thrown)
      expect([runs, db.getSync('key')]).toEqual([1, undefined])
    },
  )
})

describe.each([
  ['put', (db, suffix) => db[`put${suffix}`]('key', 'outside')],
  ['delete', (db, suffix) => db[`delete${suffix}`]('key')],
  ['truncate', (db, suffix) => db[`truncate${suffix}`]()],
  [
    "a cursor's update",
    (db, suffix, cursor = db.cursor()) => (cursor.firstSync(), cursor[`update${suffix}`]('outside')),
  ],
])('%s without { txn }, of a key that the transaction around it has', (_, write) => {
  const uses = {
    written: (db, txn) => db.putSync('key', 'inside', { txn }),
    read: (db, txn) => db.getSync('key', { txn }),
    scanned: (db, txn) => [...db.rangeSync({ txn })],
  }

  test.each(Object.keys(uses))('%s, fails with the holder and the way out', async (use) => {
    const env = await environmentWith({ lockTimeoutMs: 20 })
    const db = await env.openDatabase('forgetful')
    await db.put('key', 'before')
    const explained = /"checkout"[^]*\{ txn \}/
    const blocking = () => env.transactionSync((txn) => (uses[use](db, txn), write(db, 'Sync')), { name: 'checkout' })
    expect(blocking).toThrow(coded('DB_SELF_DEADLOCK', explained))
    const awaited = env.transaction((txn) => (uses[use](db, txn), write(db, '')), { name: 'checkout' })
    await expect(awaited).rejects.toEqual(coded('DB_LOCK_TIMEOUT', explained))
    expect(db.getSync('key')).toBe('before')
  })
})
