import { describe, expect, test } from 'vitest'
import { coded, requestRestart } from '../../support/environments.js'
import { contentOf, keysOf, newDatabase, outcomeOf } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()
const lostDeadlock = () => Object.assign(new Error('lost'), { code: 'DB_LOCK_DEADLOCK' })
const atOnce = (length, call) => Promise.all(Array.from({ length }, call))

describe('transaction', () => {
  test.each(['record', 'own'])(
    'runs the outermost work again after a deadlock on a %s lock, even if caught',
    async (kind) => {
      const env = await environmentWith()
      const db = await newDatabase(env)
      const lock = (txn, name) => (kind === 'own' ? env.locks.get(txn.id, name, 'write') : db.put(name, 1, { txn }))
      const older = env.begin()
      await lock(older, 'a')
      const outcomes = []
      let rival
      await env.transaction(async (parent) => {
        await lock(parent, 'b')
        rival ??= lock(older, 'b').then(() => older.commit())
        outcomes.push(await outcomeOf(env.transaction((txn) => lock(txn, 'a'), { parent })))
      })
      await rival
      expect(outcomes).toEqual(['DB_LOCK_DEADLOCK', 'ok'])
    },
  )

  test('stops at retries, at timeoutMs over all attempts, and at its signal', async () => {
    const env = await environmentWith()
    let attempts = 0
    const lose = () => {
      attempts++
      throw lostDeadlock()
    }
    await expect(env.transaction(lose, { retries: 2 })).rejects.toEqual(coded('DB_LOCK_DEADLOCK'))
    expect(() => env.transactionSync(lose, { retries: 0 })).toThrow(coded('DB_LOCK_DEADLOCK'))
    expect(attempts).toBe(4)
    await expect(env.transaction(lose, { timeoutMs: 20 })).rejects.toEqual(coded('DB_LOCK_TIMEOUT', /attempts/))
    expect(() => env.transactionSync(lose, { timeoutMs: 20 })).toThrow(coded('DB_LOCK_TIMEOUT'))
    await expect(env.transaction(lose, { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({
      name: 'TimeoutError',
    })
  })

  test('runs again after a restart that it lived through, but not for a locker that one has ended', async () => {
    const env = await environmentWith()
    const locker = env.locks.createLocker()
    let attempts = 0
    const work = () => {
      if (++attempts === 1) requestRestart(env)
      return env.locks.get(locker, 'door', 'write')
    }
    await expect(env.transaction(work, { retries: 9 })).rejects.toEqual(coded('DB_RESTARTED', /was lost/))
    expect(attempts).toBe(2)
  })

  test('keeps its age, so it beats a transaction that began between its attempts', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    let rival, outcome
    await env.transaction(
      async (txn) => {
        if (!rival) {
          rival = env.begin()
          throw lostDeadlock()
        }
        await db.put('a', 1, { txn })
        await db.put('b', 1, { txn: rival })
        outcome = outcomeOf(db.put('a', 2, { txn: rival })).finally(() => rival.abort())
        await db.put('b', 2, { txn })
      },
      { retries: 1 },
    )
    expect(await outcome).toBe('DB_LOCK_DEADLOCK')
  })
})

describe('nobody starves', () => {
  test.each(['serializable', 'snapshot'])(
    '300 %s increments of one key need one retry each at most',
    async (isolation) => {
      const env = await environmentWith()
      const db = await newDatabase(env, { n: 0 })
      const increment = async (txn) => db.put('n', (await db.get('n', { txn })) + 1, { txn })
      await atOnce(300, () => env.transaction(increment, { isolation, retries: 1 }))
      expect(await db.get('n')).toBe(300)
    },
  )

  test('a snapshot that has lost a duplicate starts again with the lock on its key', async () => {
    const env = await environmentWith()
    const db = await env.openDatabase('duplicates', { duplicates: 'sorted' })
    const rivals = []
    const work = async (txn) => {
      const rival = env.transaction((txn) => db.put('key', rivals.length, { txn }), { noWait: true })
      rivals.push(await rival.catch((error) => error.code))
      await db.put('key', 0, { txn }).catch((error) => expect(error.code).toMatch(/CONFLICT|KEYEXIST/))
    }
    await env.transaction(work, { isolation: 'snapshot' })
    expect(rivals).toEqual([undefined, 'DB_LOCK_NOTGRANTED'])
  })

  test('100 that scan a range and then add to it take turns', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    await atOnce(100, (_, key) =>
      env.transaction(async (txn) => db.put(key, (await keysOf(db.range({ txn }))).length, { txn }), { retries: 20 }),
    )
    expect(Object.values(contentOf(db)).sort((a, b) => a - b)).toEqual([...Array(100).keys()])
  })
})
