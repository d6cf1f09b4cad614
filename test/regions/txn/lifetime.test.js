import { setImmediate as nextTurn } from 'node:timers/promises'
import { open } from 'clowderdb'
import { describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { contentOf, errorOf, newDatabase, outcomeOf, waiterCount } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { isPending, until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()

/** An environment and a database in which `holder` has written the key "held". */
async function withHolder() {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const holder = env.begin()
  await db.put('held', 'holder', { txn: holder })
  return { env, db, holder }
}

describe('nesting', () => {
  test.each([
    ['commit', 1000],
    ['abort', 0],
  ])('goes 1000 deep, and the root can %s it all', async (end, records) => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const chain = []
    while (chain.length < 1000) {
      chain.push(env.begin({ parent: chain.at(-1) }))
      db.putSync(chain.length, 1, { txn: chain.at(-1) })
    }
    expect(() => env.begin({ parent: chain.at(-1) })).toThrow(coded('ENOMEM', /1000 deep/))
    await chain[900].commit()
    await chain[0][end]()
    expect([...db.rangeSync()]).toHaveLength(records)
    await expect(chain[500].commit()).rejects.toEqual(coded('EINVAL'))
  })

  test('of two children at once, the one that throws vanishes and the other stays', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const failure = new Error('no')
    await env.transaction(async (parent) => {
      const child = (name) => async (txn) => {
        await db.put(name, 1, { txn })
        await db.put('shared', name, { txn })
        await nextTurn()
        if (name === 'bad') throw failure
      }
      const results = await Promise.allSettled(['bad', 'good'].map((name) => env.transaction(child(name), { parent })))
      expect(results.map(({ reason }) => reason)).toEqual([failure, undefined])
    })
    expect(contentOf(db)).toEqual({ good: 1, shared: 'good' })
  })

  test("a commit waits for a child's work, and so never keeps half of it", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const parent = env.begin()
    let goOn
    const paused = new Promise((resolve) => (goOn = resolve))
    const children = ['good', 'bad'].map((name) =>
      outcomeOf(
        env.transaction(
          async (txn) => {
            await db.put(`${name} 1`, 1, { txn })
            await paused
            await db.put(`${name} 2`, 1, { txn })
            if (name === 'bad') throw 'thrown'
          },
          { parent },
        ),
      ),
    )
    await nextTurn()
    expect(() => parent.commitSync()).toThrow(coded('DB_SELF_DEADLOCK'))
    const committed = parent.commit()
    expect(await isPending(committed)).toBe(true)
    goOn()
    await committed
    expect(await Promise.all(children)).toEqual(['ok', 'thrown'])
    expect(contentOf(db)).toEqual({ 'good 1': 1, 'good 2': 1 })
  })

  test("a child whose commit fails beside its parent's is aborted alone", async () => {
    const { env, db, holder } = await withHolder()
    const parent = env.begin()
    await db.put('parent', 1, { txn: parent })
    const txn = env.begin({ parent, lockTimeoutMs: 5 })
    const calls = [db.put('child', 1, { txn }), db.put('held', 1, { txn }), txn.commit(), parent.commit()]
    expect(await Promise.all(calls.map(outcomeOf))).toEqual(['ok', 'DB_LOCK_TIMEOUT', 'DB_LOCK_TIMEOUT', 'ok'])
    await holder.abort()
    expect(contentOf(db)).toEqual({ parent: 1 })
  })

  test("a parent's abort ends its child's waits, and disposing of that child does nothing more", async () => {
    const { env, db, holder } = await withHolder()
    await env.locks.get(holder.id, 'own', 'write')
    const parent = env.begin()
    const txn = env.begin({ parent })
    const waits = [db.put('held', 1, { txn }), env.locks.get(txn.id, 'own', 'read')].map(outcomeOf)
    const aborted = parent.abort()
    await txn[Symbol.asyncDispose]()
    await aborted
    expect(await Promise.all(waits)).toEqual(['EINVAL', 'EINVAL'])
    await holder.abort()
  })
})

describe('pending operations', () => {
  test('apply in call order, also behind one that waits, and commit waits for them', async () => {
    const { env, db, holder } = await withHolder()
    const txn = env.begin()
    const calls = [db.get('held', { txn })]
    for (let value = 0; value < 200; value++) calls.push(db.put('k', value, { txn }), db.get('k', { txn }))
    expect(() => db.getSync('k', { txn })).toThrow(coded('DB_SELF_DEADLOCK'))
    const committed = txn.commit()
    await expect(db.get('k', { txn })).rejects.toEqual(coded('EINVAL', /being committed/))
    await holder.commit()
    await committed
    const seen = (await Promise.all(calls)).filter((value) => value !== undefined)
    expect(seen).toEqual(['holder', ...Array(200).keys()])
    expect(await db.get('k')).toBe(199)
  })

  // Vitest fails the run on an unhandled rejection.
  test.each(['put', 'delete'])(
    'a %s that nobody awaits may lose a deadlock, and the work runs again',
    async (method) => {
      const { env, db, holder } = await withHolder()
      let attempts = 0
      const done = env.transaction((txn) => {
        attempts++
        db.put('mine', attempts, { txn })
        if (method === 'put') db.put('held', 'work', { txn })
        else db.delete('held', { txn })
      })
      await db.put('mine', 'holder', { txn: holder })
      await holder.commit()
      await done
      expect(contentOf(db)).toEqual({ mine: 2, held: method === 'put' ? 'work' : undefined })
    },
  )

  test('one that nobody awaits may meet a snapshot conflict too', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    let attempts = 0
    await env.transaction(
      (txn) => {
        if (++attempts === 1) db.putSync('k', 'newer')
        db.put('k', attempts, { txn })
      },
      { isolation: 'snapshot' },
    )
    expect(await db.get('k')).toBe(2)
  })
})

describe('close', () => {
  test("aborts its handle's transactions and ends their waits, and leaves other handles' alone", async () => {
    const { env, db, holder } = await withHolder()
    await env.locks.get(holder.id, 'own', 'write')
    const other = await open(env.home)
    const same = await other.openDatabase(db.name)
    const locker = other.locks.createLocker()
    const calls = [
      other.locks.get(locker, 'own', 'read'),
      other.transaction(async (parent) => {
        await same.put('early', 1, { txn: parent })
        await other.transaction((txn) => same.put('held', 1, { txn }), { parent })
      }),
    ].map(outcomeOf)
    await until(() => waiterCount(env) === 2)
    await other.close()
    expect(await Promise.all(calls)).toEqual(['EINVAL', 'EINVAL'])
    env.locks.freeLocker(locker)
    await holder.commit()
    expect(contentOf(db)).toEqual({ held: 'holder' })
  })

  test('lets a commit that has been called finish', async () => {
    const { env, db, holder } = await withHolder()
    const other = await open(env.home)
    const same = await other.openDatabase(db.name)
    const txn = other.begin()
    const calls = [same.put('held', 'late', { txn }), txn.commit(), other.close()]
    expect(await isPending(calls[2])).toBe(true)
    await holder.commit()
    await Promise.all(calls)
    expect(await db.get('held')).toBe('late')
  })

  test('between two attempts, keeps the next from beginning', async () => {
    const env = await environmentWith()
    const other = await open(env.home)
    let attempts = 0
    let closed
    const error = await errorOf(
      other.transaction(() => {
        attempts++
        setImmediate(() => (closed ??= other.close()))
        throw Object.assign(new Error('lost'), { code: 'DB_LOCK_DEADLOCK' })
      }),
    )
    await closed
    expect([error, attempts]).toEqual([coded('EINVAL', /closed/), 1])
  })
})
