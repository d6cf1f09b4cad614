import { describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { contentOf, errorOf, keysOf, newDatabase, outcomeOf, waiterCount } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()
const ESCALATION_LOCKS = 16_384

/** The keys among these that another transaction could not write now. */
function lockedOf(env, db, keys) {
  return keys.filter((key) => {
    const txn = env.begin({ noWait: true })
    try {
      db.putSync(key, 'probe', { txn })
      return false
    } catch (error) {
      expect(error.code).toBe('DB_LOCK_NOTGRANTED')
      return true
    } finally {
      txn.abortSync()
    }
  })
}

describe('a serializable scan', () => {
  test.each([
    [{ gte: 'c', lt: 'g' }, 'cdef'],
    [{ gt: 'b', lte: 'f', reverse: true }, 'cdef'],
    [{ gte: 'c', limit: 1 }, 'cd'],
    [{ lt: 'h', reverse: true, limit: 1 }, 'fg'],
    [{ gt: 'f' }, 'gh'],
    [{ gt: 'b', lt: 'd' }, 'c'],
  ])('of %j locks just what it has passed', async (bounds, locked) => {
    const env = await environmentWith()
    const db = await newDatabase(env, { b: 1, d: 1, f: 1 })
    const txn = env.begin()
    await keysOf(db.range({ ...bounds, txn }))
    expect(lockedOf(env, db, [...'abcdefgh']).join('')).toBe(locked)
    await txn.commit()
  })

  test('locks an empty database, and so does a cursor', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txn = env.begin()
    await db.cursor({ txn }).seek('m')
    expect(lockedOf(env, db, ['a', 'z'])).toEqual(['z'])
    await txn.commit()
  })

  test('holds back a writer, whose errors name its key', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const scanner = env.begin({ name: 'report' })
    await keysOf(db.range({ txn: scanner }))
    const key = 'k'.repeat(58)
    const text = `to write "${key}" in "${db.name}".*transaction ${scanner.id} \\("report".* holds a scanned range`
    const write = (options) => env.transaction((txn) => db.put(key, 1, { txn }), options)
    await expect(write({ noWait: true })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED', text))
    await expect(write({ lockTimeoutMs: 5 })).rejects.toEqual(coded('DB_LOCK_TIMEOUT', text))
    expect(() => db.putSync(key, 1)).toThrow(coded('DB_SELF_DEADLOCK', text))

    const txn = env.begin()
    await db.get('other', { txn })
    const upgrade = db.put('other', 1, { txn: scanner })
    await expect(db.put(key, 1, { txn })).rejects.toEqual(coded('DB_LOCK_DEADLOCK', text))
    await txn.abort()
    await upgrade
    await scanner.commit()
  })

  test('queues behind a waiting writer, so that scans cannot starve it', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, { a: 1 })
    const first = env.begin()
    await keysOf(db.range({ txn: first }))
    const write = db.put('b', 1)
    const second = env.transaction((txn) => keysOf(db.range({ txn })))
    await until(() => waiterCount(env) === 2)
    expect(await keysOf(db.range({ txn: first }))).toEqual(['a'])
    await first.commit()
    await write
    expect(await second).toEqual(['a', 'b'])
  })

  test.each(['itself', 'children'])('of many separate ranges, by %s, merges them with their neighbours', async (by) => {
    const env = await environmentWith({ maxLocks: 2000 })
    const db = await newDatabase(env)
    const parent = env.begin()
    for (let key = 0; key < 3000; key++) {
      const tenant = key % 2 === 0 ? 'a' : 'c'
      const scan = (txn) => contentOf(db, { gte: [tenant, key], lt: [tenant, key + 0.5], txn })
      if (by === 'itself') scan(parent)
      else env.transactionSync(scan, { parent })
    }
    expect(env.lockStat().locks).toBeLessThan(700)
    const scanned = Array.from({ length: 300 }, (_, step) => [(7 * step) % 2 === 0 ? 'a' : 'c', 7 * step])
    expect(lockedOf(env, db, [...scanned, ['b', 1], ['d', 1]])).toEqual(scanned)
    await parent.commit()
  })
})

describe('escalation', () => {
  const fill = (db, txn, count) => {
    for (let key = 0; key < count; key++) db.putSync(key, 0, { txn })
  }

  test('keeps writers and locking readers off its keys, and lets them have any that are not near', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, { old: 1 })
    const txn = env.begin()
    fill(db, txn, ESCALATION_LOCKS + 5000)
    expect(env.lockStat().locks).toBeLessThan(5200)
    expect(await db.get(7)).toBeUndefined()
    await expect(env.transaction((txn) => db.get(7000, { txn }), { noWait: true })).rejects.toEqual(
      coded('DB_LOCK_NOTGRANTED', /to read 7000 .*holds a range of keys there/),
    )
    const written = Array.from({ length: 2000 }, (_, step) => 10 * step)
    expect(lockedOf(env, db, [-1, ...written, ESCALATION_LOCKS + 5000, 'old'])).toEqual(written)
    const first = env.transaction((txn) => db.get(0, { txn }))
    await txn.abort()
    expect(await first).toBeUndefined()
  })

  test("leaves the prefix between two of its own free, and another's key among its own", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const [small, huge] = [env.begin(), env.begin({ noWait: true })]
    await db.put(['a', 100.5], 1, { txn: small })
    for (let key = 0; key < 2 * ESCALATION_LOCKS; key++)
      for (const tenant of 'ac') db.putSync([tenant, key], 0, { txn: huge })
    expect(env.lockStat().locks).toBeLessThan(ESCALATION_LOCKS + 5000)
    db.putSync(['a', 100.5], 2, { txn: small })
    expect(
      lockedOf(env, db, [
        ['a', 100],
        ['a', 20_000],
        ['b', 1],
        ['c', 5],
      ]),
    ).toEqual([
      ['a', 100],
      ['a', 20_000],
      ['c', 5],
    ])
    await Promise.all([small.commit(), huge.commit()])
  })

  test('reaches each database of a transaction that alternates between them', async () => {
    const env = await environmentWith()
    const [data, index, totals] = [await newDatabase(env), await newDatabase(env), await newDatabase(env)]
    env.transactionSync((txn) => {
      for (let key = 0; key < 2 * ESCALATION_LOCKS; key++) {
        for (const db of [data, index]) db.getSync(key, { txn })
        totals.getSync('count', { txn })
      }
      expect(env.lockStat().locks).toBeLessThan(ESCALATION_LOCKS + 300)
      expect([data, index, totals].map((db) => lockedOf(env, db, [5, 'other']))).toEqual([[5], [5], []])
    })
  })

  test('takes a hash database whole, but only when the table is getting full', async () => {
    const env = await environmentWith({ maxLocks: 3 * ESCALATION_LOCKS })
    const db = await newDatabase(env, {}, { type: 'hash' })
    const txn = env.begin()
    fill(db, txn, ESCALATION_LOCKS + 100)
    expect(lockedOf(env, db, [5, 'other'])).toEqual([5])
    fill(db, txn, 4 * ESCALATION_LOCKS)
    expect(lockedOf(env, db, [5, 'other'])).toEqual([5, 'other'])
    await txn.abort()
  })

  test("a parent's whole lock keeps its children in conflict, and absorbs their locks", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, { old: 1 })
    const parent = env.begin({ noWait: true })
    await db.truncate({ txn: parent })
    const [a, b] = [env.begin({ parent }), env.begin({ parent })]
    await db.put('k', 'a', { txn: a })
    await expect(db.put('k', 'b', { txn: b })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
    await expect(db.truncate({ txn: b })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
    await a.commit()
    await b.abort()
    expect(env.lockStat().locks).toBe(1)
    await parent.commit()
    expect(contentOf(db)).toEqual({ k: 'a' })
  })
})

describe('a lock on the whole database', () => {
  test('truncate waits for writers and scanners, lets them finish, and holds back newcomers', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, { a: 1, z: 1 })
    const [writer, scanner] = [env.begin(), env.begin()]
    await db.put('b', 1, { txn: writer })
    await keysOf(db.range({ gte: 'x', txn: scanner }))
    const truncate = db.truncate()
    const newcomer = db.put('new', 1)
    await until(() => waiterCount(env) === 2)
    await db.put('c', 1, { txn: writer })
    await writer.commit()
    expect(await db.get('a', { txn: scanner })).toBe(1)
    await scanner.commit()
    expect(await truncate).toBe(4)
    await newcomer
    expect(contentOf(db)).toEqual({ new: 1 })
  })

  test('a truncate that times out leaves nothing in the way', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const [scanner, txn] = [env.begin(), env.begin({ lockTimeoutMs: 5 })]
    await keysOf(db.range({ gte: 'x', txn: scanner }))
    expect(await errorOf(db.truncate({ txn }))).toEqual(coded('DB_LOCK_TIMEOUT', `to write all of "${db.name}"`))
    expect(lockedOf(env, db, ['a'])).toEqual([])
    await Promise.all([scanner.commit(), txn.commit()])
  })

  test('two writers that both truncate are a deadlock', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txns = [env.begin(), env.begin()]
    for (const txn of txns) await db.put(txn.id, 1, { txn })
    const outcomes = txns.map((txn) => outcomeOf(db.truncate({ txn })).finally(() => txn.abort()))
    expect(await Promise.all(outcomes)).toEqual(['ok', 'DB_LOCK_DEADLOCK'])
  })

  test('removeDatabase waits for its users, and those behind it find it gone', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txn = env.begin()
    await db.put('a', 1, { txn })
    const removal = env.removeDatabase(db.name)
    await until(() => waiterCount(env) === 1)
    const late = errorOf(db.put('b', 1))
    await db.put('c', 1, { txn })
    await txn.commit()
    await removal
    expect(await late).toEqual(coded('EINVAL', /removed/))
    expect(contentOf(await env.openDatabase(db.name))).toEqual({})
  })
})

test('the scans of committed children join, and keep all their keys locked', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const parent = env.begin()
  const before = env.lockStat().locks
  for (let end = 1; end <= 200; end++) env.transactionSync((txn) => db.countSync({ gte: 0, lt: end, txn }), { parent })
  expect(env.lockStat().locks - before).toBe(1)
  const put = (key) => outcomeOf(env.transaction((txn) => db.put(key, 1, { txn }), { noWait: true }))
  expect([await put(0), await put(199), await put(200)]).toEqual(['DB_LOCK_NOTGRANTED', 'DB_LOCK_NOTGRANTED', 'ok'])
  await parent.commit()
})

test("writes that have waited for another thread's lock on the database apply in the order of their calls", async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const stage = new Int32Array(new SharedArrayBuffer(4))
  const truncating = inThread(
    env,
    async ({ env }, { name, stage }) => {
      const db = await env.openDatabase(name)
      for (let at = 0; at < 9; at += 3) {
        const txn = env.begin()
        db.truncateSync({ txn })
        Atomics.store(stage, 0, at + 1)
        while (Atomics.load(stage, 0) === at + 1) Atomics.wait(stage, 0, at + 1, 1)
        txn.abortSync()
        Atomics.store(stage, 0, at + 3)
        while (Atomics.load(stage, 0) === at + 3) Atomics.wait(stage, 0, at + 3, 1)
      }
    },
    { name: db.name, stage },
  )
  for (let at = 0; at < 9; at += 3) {
    await until(() => Atomics.load(stage, 0) === at + 1)
    const puts = [0, 1, 2, 3, 4].map((value) => db.put('key', value))
    Atomics.store(stage, 0, at + 2)
    // All are granted before this thread hears of the first.
    while (Atomics.load(stage, 0) === at + 2) Atomics.wait(stage, 0, at + 2, 1)
    await Promise.all(puts)
    const last = db.getSync('key')
    Atomics.store(stage, 0, 0)
    expect(last).toBe(4)
  }
  await truncating
})
