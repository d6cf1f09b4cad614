import { getEventListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { threadId } from 'node:worker_threads'
import { open } from 'clowderdb'
import { describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { errorOf, newDatabase, newLockers, outcomeOf, waiterCount } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()

describe('timeouts', () => {
  test('a lock timeout names the holder, is counted, and lets the queue go on', async () => {
    const env = await environmentWith()
    const [free, holder, writer, usher, reader] = newLockers(env, 'indexer', 'writer', 'usher', 'reader')
    env.lockStat({ clear: true })
    for (const locker of [holder, writer]) await env.locks.get(locker, 'file', 'read')
    // The reader must be queued before the writer's time runs. So it waits behind a third, until the upgrade goes first.
    const stepAside = new AbortController()
    void errorOf(env.locks.get(usher, 'file', 'write', { signal: stepAside.signal }))
    const read = env.locks.get(reader, 'file', 'read')
    const startMs = performance.now()
    const write = errorOf(env.locks.get(writer, 'file', 'write', { timeoutMs: 30 }))
    stepAside.abort()
    await read
    expect(performance.now() - startMs).toBeGreaterThanOrEqual(30)
    expect(await write).toEqual(
      coded(
        'DB_LOCK_TIMEOUT',
        `waited 30 ms to lock "file" in mode write; locker ${holder} \\("indexer", thread ${threadId}\\) holds it`,
      ),
    )
    expect(env.lockStat()).toMatchObject({ lockTimeouts: 1, txnTimeouts: 0, deadlocks: 0, conflicts: 3, releases: 0 })
    free()
  })

  test('a transaction goes on after a lock timeout, which names the key, the holder and the fix', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const holder = env.begin({ name: 'checkout' })
    await db.put(['alice', 7], 1, { txn: holder })
    const txn = env.begin({ lockTimeoutMs: 10 })
    const { message } = await errorOf(db.get(['alice', 7], { txn }))
    expect(message).toMatch(
      new RegExp(`to read \\[ ?"alice", 7 ?\\] in "${db.name}"; transaction ${holder.id} \\("checkout"`),
    )
    expect(message).toContain('nest it with { parent }')
    await db.put('bob', 2, { txn })
    await Promise.all([txn.commit(), holder.commit()])
    expect(await db.get('bob')).toBe(2)
  })

  test("a transaction's timeout counts from its begin, binds its children, and counts as a deadlock", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const holder = env.begin({ name: 'slow' })
    await db.put('k', 1, { txn: holder })
    env.lockStat({ clear: true })
    const parent = env.begin({ timeoutMs: 10, lockTimeoutMs: 0 })
    await sleep(15)
    const txn = env.begin({ parent, timeoutMs: 600_000 })
    await expect(db.put('k', 2, { txn })).rejects.toEqual(coded('DB_LOCK_TIMEOUT', /transaction timed out.*"slow"/))
    await env.locks.get(holder.id, 'own', 'write')
    await expect(env.locks.get(txn.id, 'own', 'read')).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
    expect(env.lockStat()).toMatchObject({ lockTimeouts: 0, txnTimeouts: 2, deadlocks: 2 })
    await Promise.all([parent.abort(), holder.abort()])
  })

  test.each(['lockTimeoutMs', 'txnTimeoutMs'])('%s belongs to the handle, and covers plain writes', async (option) => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txn = env.begin()
    await db.put('k', 1, { txn })
    const hasty = await open(env.home, { [option]: 10 })
    const same = await hasty.openDatabase(db.name)
    await expect(same.put('k', 2)).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
    expect(hasty.lockStat()[option]).toBe(10)
    expect(env.lockStat()).toMatchObject({ lockTimeoutMs: 30_000, txnTimeoutMs: 0 })
    await hasty.close()
    await txn.abort()
  })

  test('a short timeout is not held up by a long one, and ends a blocking call', async () => {
    const env = await environmentWith()
    const [free, holder, patient] = newLockers(env, 'holder', 'patient')
    const lock = await env.locks.get(holder, 'x', 'write')
    const long = env.locks.get(patient, 'x', 'write', { timeoutMs: 0 })
    const code = await inThread(env, ({ env: { locks } }) => {
      try {
        locks.getSync(locks.createLocker(), 'x', 'read', { timeoutMs: 5 })
      } catch (error) {
        return error.code
      }
    })
    expect(code).toBe('DB_LOCK_TIMEOUT')
    env.locks.put(lock)
    await long
    free()
  })
})

describe('AbortSignal', () => {
  const reason = new Error('enough')

  test('one that is aborted already takes no lock and begins nothing', async () => {
    const env = await environmentWith()
    const [free, locker] = newLockers(env, 'a')
    const signal = AbortSignal.abort(reason)
    await expect(env.locks.get(locker, 'x', 'read', { signal })).rejects.toBe(reason)
    expect(() => env.locks.vecSync(locker, [{ op: 'get', object: 'x', mode: 'read' }], { signal })).toThrow(reason)
    expect(() => env.begin({ signal })).toThrow(reason)
    await expect(env.transaction(() => expect.unreachable(), { signal })).rejects.toBe(reason)
    expect(env.lockStat().locks).toBe(0)
    free()
  })

  test('ends any number of waits through one listener, which it then removes', async () => {
    const env = await environmentWith()
    const [free, holder, ...others] = newLockers(env, ...Array(21).fill('one of many'))
    await env.locks.get(holder, 'x', 'write')
    const controller = new AbortController()
    const waits = others.map((id) => errorOf(env.locks.get(id, 'x', 'write', { signal: controller.signal })))
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1)
    controller.abort(reason)
    expect(new Set(await Promise.all(waits))).toEqual(new Set([reason]))
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(0)
    expect(env.lockStat().locks).toBe(1)
    free()
  })

  test('gives back a lock that was granted too late, but not the reference that another call added', async () => {
    const env = await environmentWith()
    const [free, holder, locker] = newLockers(env, 'holder', 'late')
    const first = await env.locks.get(holder, 'x', 'write')
    const controller = new AbortController()
    const late = errorOf(env.locks.get(locker, 'x', 'write', { signal: controller.signal }))
    env.locks.put(first)
    const again = env.locks.getSync(locker, 'x', 'write')
    controller.abort(reason)
    expect(await late).toBe(reason)
    env.locks.put(again)
    expect(env.lockStat().locks).toBe(0)
    free()
  })

  test("ends a transaction's wait and undoes it, through a child with a signal of its own", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const holder = env.begin()
    await db.put('held', 1, { txn: holder })
    const controller = new AbortController()
    const work = async (parent) => {
      await db.put('early', 1, { txn: parent })
      await env.transaction((txn) => db.put('held', 2, { txn }), { parent, signal: new AbortController().signal })
    }
    const ended = errorOf(env.transaction(work, { signal: controller.signal }))
    await until(() => waiterCount(env) === 1)
    controller.abort(reason)
    expect(await ended).toBe(reason)
    expect(await db.get('early')).toBeUndefined()
    await holder.abort()
  })

  test('turns a later commit into an abort', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const controller = new AbortController()
    const txn = env.begin({ signal: controller.signal })
    await db.put('k', 1, { txn })
    controller.abort(reason)
    await expect(db.get('k', { txn })).rejects.toBe(reason)
    await expect(txn.commit()).rejects.toBe(reason)
    expect(await db.get('k')).toBeUndefined()
  })
})

describe('requests', () => {
  test('objects are bytes: text and its UTF-8 are one, and no key of a database is', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, {}, { keyEncoding: 'utf8' })
    const [free, a, b] = newLockers(env, 'a', 'b')
    const tryLock = (object) => outcomeOf(env.locks.get(b, object, 'write', { noWait: true }))
    const longest = Buffer.alloc(65_536, 1)
    for (const object of ['é', Buffer.of(0), longest]) await env.locks.get(a, object, 'write')
    expect(await tryLock(new TextEncoder().encode('é'))).toBe('DB_LOCK_NOTGRANTED')
    expect(await tryLock(Buffer.from(longest))).toBe('DB_LOCK_NOTGRANTED')
    for (const other of ['', Buffer.of(0, 0), longest.fill(2, 65_535)]) expect(await tryLock(other)).toBe('ok')
    expect(await tryLock(Buffer.alloc(65_537))).toBe('EINVAL')
    await env.transaction((txn) => db.put('é', 1, { txn }), { noWait: true })
    free()
  })

  test("a transaction's id cannot release its record locks", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env, {}, { keyEncoding: 'utf8' })
    const txn = env.begin()
    await db.put('k', 1, { txn })
    await env.locks.vec(txn.id, [{ op: 'putAll' }, { op: 'putObject', object: 'k' }])
    expect(() => env.locks.freeLocker(txn.id)).toThrow(coded('EINVAL'))
    await expect(env.transaction((txn) => db.get('k', { txn }), { noWait: true })).rejects.toEqual(
      coded('DB_LOCK_NOTGRANTED', `to read "k" in "${db.name}": transaction ${txn.id} `),
    )
    await txn.abort()
    await expect(env.locks.get(txn.id, 'k', 'read')).rejects.toEqual(coded('EINVAL', /no locker/))
  })

  test('a vec that fails hands over the locks that it got', async () => {
    const env = await environmentWith()
    const [free, a, b] = newLockers(env, 'a', 'b')
    await env.locks.get(a, 'y', 'write')
    const requests = ['x', 'y', 'z'].map((object) => ({ op: 'get', object, mode: 'read' }))
    const error = await errorOf(env.locks.vec(b, requests, { timeoutMs: 5 }))
    expect(error).toMatchObject({ code: 'DB_LOCK_TIMEOUT', index: 1, locks: [expect.anything()] })
    env.locks.put(error.locks[0])
    expect(env.lockStat().locks).toBe(1)
    free()
  })

  test('bad arguments are EINVAL and disturb nothing', async () => {
    const env = await environmentWith()
    const [free, locker] = newLockers(env, 'a')
    const { locks } = env
    const calls = [
      () => locks.getSync(locker, 5, 'read'),
      () => locks.getSync(locker, 'x', 0),
      () => locks.getSync(locker, 'x', 'read', { nowait: true }),
      () => locks.getSync('a', 'x', 'read'),
      () => locks.vecSync(locker, [{ op: 'grab' }]),
      () => locks.put({}),
      () => locks.freeLocker(Symbol('locker')),
      () => locks.createLocker(7),
    ]
    for (const call of calls) expect(call).toThrow(coded('EINVAL'))
    await expect(locks.detect('manual')).rejects.toEqual(coded('EINVAL'))
    expect(env.actorStat()[0].restarts).toBe(0)
    free()
  })

  test('a lock can be released by another thread, and a thread that leaves takes its lockers along', async () => {
    const env = await environmentWith()
    const [free, a, b] = newLockers(env, 'a', 'b')
    const lock = await env.locks.get(a, 'x', 'write')
    const next = env.locks.get(b, 'x', 'write')
    await inThread(
      env,
      ({ env: { locks } }, lock) => {
        locks.getSync(locks.createLocker(), 'left behind', 'write')
        locks.put(lock)
      },
      lock,
    )
    await next
    await env.locks.get(b, 'left behind', 'write')
    free()
  })

  test('a thousand waiters are served in the order that they came', async () => {
    const env = await environmentWith()
    const [free, ...lockers] = newLockers(env, ...Array(1000).fill(undefined))
    const served = []
    await Promise.all(
      lockers.map(async (locker, index) => {
        const lock = await env.locks.get(locker, 'hot', index % 5 === 0 ? 'write' : 'read')
        served.push(locker)
        env.locks.put(lock)
      }),
    )
    expect(served).toEqual(lockers)
    free()
  })
})

describe('limits', () => {
  test('each is ENOMEM naming its setting, and room comes back', async () => {
    const env = await environmentWith({ maxLocks: 4, maxLockObjects: 3, maxLockers: 3, maxTransactions: 2 })
    const db = await newDatabase(env)
    const txns = [env.begin(), env.begin()]
    expect(() => env.begin({ parent: txns[0] })).toThrow(coded('ENOMEM', /maxTransactions/))
    const [free, locker] = newLockers(env, 'third')
    expect(() => env.locks.createLocker()).toThrow(coded('ENOMEM', /maxLockers/))
    for (const object of ['a', 'b', 'c']) env.locks.getSync(locker, object, 'read')
    expect(() => env.locks.getSync(locker, 'd', 'read')).toThrow(coded('ENOMEM', /maxLockObjects/))
    env.locks.getSync(locker, 'a', 'write')
    expect(() => env.locks.getSync(locker, 'b', 'write')).toThrow(coded('ENOMEM', /maxLocks/))
    expect(() => db.putSync('k', 1, { txn: txns[0] })).toThrow(coded('ENOMEM', /maxLocks/))
    expect(env.lockStat()).toMatchObject({
      locks: 4,
      objects: 3,
      lockers: 3,
      maxLocks: 4,
      maxObjects: 3,
      maxLockers: 3,
    })
    free()
    db.putSync('k', 1, { txn: txns[0] })
    for (const txn of txns) txn.commitSync()
    expect(db.getSync('k')).toBe(1)
  })

  test('without one the table grows, and keeps its locks and queues', async () => {
    const env = await environmentWith()
    const [free, holder, first, second] = newLockers(env, 'holder', 'first', 'second')
    const { regionSize } = env.lockStat({ clear: true })
    await env.locks.get(holder, 'queued', 'write')
    const served = []
    const queue = [first, second].map(async (id) => {
      env.locks.put(await env.locks.get(id, 'queued', 'write'))
      served.push(id)
    })
    for (let index = 0; index < 100_000; index++) env.locks.getSync(holder, `object ${index}`, 'write')
    expect(env.lockStat()).toMatchObject({ locks: 100_003, objects: 100_001, peakLocks: 100_003 })
    expect(env.lockStat().regionSize).toBeGreaterThan(regionSize)
    for (let index = 0; index < 100_000; index += 997) {
      expect(() => env.locks.getSync(first, `object ${index}`, 'read', { noWait: true })).toThrow(
        coded('DB_LOCK_NOTGRANTED'),
      )
    }
    await env.locks.vec(holder, [{ op: 'putAll' }])
    await Promise.all(queue)
    expect(served).toEqual([first, second])
    free()
  })
})
