import { describe, expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'
import { until } from '../support/waiting.js'
import { killOneInside, restartsOf, startThread } from './threads.js'

async function openBank() {
  const env = await openEnvironment()
  return { env, db: await env.openDatabase('bank') }
}

describe('a thread that dies outside the engine', () => {
  test('loses its work, locks and snapshots, however it ends, and nobody else notices', async () => {
    const { env, db } = await openBank()
    const mine = env.begin()
    await db.put('awaited', 'by me', { txn: mine })
    for (const ending of ['terminate', 'exit', 'throw']) {
      const victim = await startThread(env.home)
      await victim.reach('holdAndEnd', ending)
      if (ending === 'terminate') await victim.kill()
      expect(await env.transaction((txn) => db.get('held', { txn }))).toBeUndefined()
      expect(await env.transaction((txn) => db.get('child', { txn }))).toBeUndefined()
      env.locks.put(await env.locks.get(mine.id, 'own', 'write'))
      await expect.poll(() => env.txnStat().active).toBe(1)
    }
    await mine.commit()
    expect(await db.get('awaited')).toBe('by me')
    await expect.poll(() => env.lockStat()).toMatchObject({ locks: 0, lockers: 0 })
    expect(restartsOf(env)).toBe(0)
  })

  test('keeps a commit whose record it had logged', async () => {
    const { env, db } = await openBank()
    const victim = await startThread(env.home)
    await victim.reach('stopInside', 'commit', 'key')
    await victim.kill()
    expect(await env.transaction((txn) => db.get('key', { txn }))).toBe('first')
    expect(restartsOf(env)).toBe(0)
  })
})

describe('a thread that dies inside the engine', () => {
  test('has it recover in place, wherever it was', async () => {
    const { env, db } = await openBank()
    for (const [index, place] of ['latch', 'mutex', 'sync'].entries()) {
      await db.put('kept', place)
      const open = env.begin()
      await db.put('open', 1, { txn: open })
      const range = db.rangeSync({ gte: 'kept', lte: 'kept' })
      await db.put('kept', 'later')
      const victim = await startThread(env.home)
      await victim.reach('stopInside', place, place)
      await victim.kill()
      await env.transaction((txn) => db.get(place, { txn }))

      expect(restartsOf(env)).toBe(index + 1)
      expect(await db.get(place)).toBe(place === 'sync' ? 'first' : undefined)
      expect(await db.get('kept')).toBe('later')
      expect([...range]).toEqual([{ key: 'kept', value: place }])
      await expect(open.commit()).rejects.toEqual(coded('DB_RESTARTED'))
      expect(await db.get('open')).toBeUndefined()
    }
  })

  test('is why the holder of a lock of its own is told that it has lost it', async () => {
    const { env, db } = await openBank()
    const [holder, waiter] = [env.locks.createLocker(), env.locks.createLocker()]
    const lock = await env.locks.get(holder, 'door', 'write')
    const waiting = env.locks.get(waiter, 'door', 'write').catch((error) => error)
    await killOneInside(env.home)
    await db.put('victim', 'free again')
    expect(await waiting).toEqual(coded('DB_RESTARTED'))
    expect(() => env.locks.put(lock)).toThrow(coded('DB_RESTARTED', /lost/))
    await expect(env.locks.get(holder, 'door', 'write')).rejects.toEqual(coded('DB_RESTARTED'))
    env.locks.freeLocker(holder)
    await env.locks.get(env.locks.createLocker(), 'door', 'write', { noWait: true })
  })

  test("leaves its prepared transaction to be recovered, and the others' with their threads", async () => {
    const { env, db } = await openBank()
    const [committed, aborted] = [env.begin(), env.begin()]
    for (const txn of [committed, aborted]) {
      await db.put(txn.id, 'mine', { txn })
      await txn.prepare(`xid ${txn.id}`)
    }
    const victim = await startThread(env.home)
    await victim.reach('prepareAndFreeze', 'orphan')
    await victim.kill()
    const recovered = []
    await until(async () => recovered.push(...(await env.recoverPrepared())))

    expect(restartsOf(env)).toBe(1)
    expect(recovered.map(({ xid }) => Buffer.from(xid).toString())).toEqual(['orphan'])
    await expect(env.transaction((txn) => db.get(aborted.id, { txn }), { noWait: true })).rejects.toEqual(
      coded('DB_LOCK_NOTGRANTED'),
    )
    await Promise.all([committed.commit(), aborted.abort(), recovered[0].commit()])
    expect([committed.id, aborted.id, 'orphan'].map((key) => db.getSync(key))).toEqual(['mine', undefined, 'prepared'])
    expect(env.txnStat().active).toBe(0)
  })
})
