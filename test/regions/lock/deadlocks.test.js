import { describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { errorOf, newDatabase, newLockers, outcomeOf, waiterCount } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()

/** The read and write locks of each member of a ring, oldest first. Every policy has a victim of its own. */
const HOLDINGS = {
  oldest: [3, 3],
  minLocks: [0, 2],
  maxLocks: [9, 3],
  minWrite: [5, 1],
  maxWrite: [0, 7],
  youngest: [3, 3],
}

/** Each member waits for the next, and lets go of everything when its wait ends. Returns the victims' names. */
async function victimsOfRing(env, breakIt) {
  const { locks } = env
  const names = Object.keys(HOLDINGS)
  const [free, ...lockers] = newLockers(env, ...names, 'bystander')
  names.forEach((name, index) => {
    const [reads, writes] = HOLDINGS[name]
    for (let lock = 0; lock < reads + writes; lock++)
      locks.getSync(lockers[index], `${name} ${lock}`, lock < writes ? 'write' : 'read')
  })
  const wait = async (locker, name) => {
    const outcome = await outcomeOf(locks.get(locker, `${name} 0`, 'write'))
    locks.vecSync(locker, [{ op: 'putAll' }])
    return outcome
  }
  const bystander = wait(lockers.at(-1), names[0])
  const waits = names.map((_, index) => wait(lockers[index], names[(index + 1) % names.length]))
  await breakIt?.()
  const outcomes = await Promise.all(waits)
  expect(await bystander).toBe('ok')
  free()
  return names.filter((_, index) => outcomes[index] === 'DB_LOCK_DEADLOCK')
}

describe('policies', () => {
  test.each(Object.keys(HOLDINGS))('detect(%s) picks its victim', async (policy) => {
    const env = await environmentWith({ deadlockPolicy: 'manual' })
    const breakIt = async () => {
      expect(await env.locks.detect('expire')).toBe(0)
      expect(await env.locks.detect(policy)).toBe(1)
    }
    expect(await victimsOfRing(env, breakIt)).toEqual([policy])
  })

  test('random picks one, and not always the same', async () => {
    const env = await environmentWith({ deadlockPolicy: 'manual' })
    const seen = new Set()
    for (let round = 0; round < 50 && seen.size < 2; round++) {
      const victims = await victimsOfRing(env, () => env.locks.detect('random'))
      expect(victims).toHaveLength(1)
      seen.add(victims[0])
    }
    expect(seen.size).toBe(2)
  })

  test("the environment's policy needs no call of detect", async () => {
    expect(await victimsOfRing(await environmentWith())).toEqual(['youngest'])
    expect(await victimsOfRing(await environmentWith({ deadlockPolicy: 'oldest' }))).toEqual(['oldest'])
  })

  test('with manual, timeouts still end a cycle', async () => {
    const env = await environmentWith({ deadlockPolicy: 'manual' })
    const [free, a, b] = newLockers(env, 'a', 'b')
    for (const locker of [a, b]) await env.locks.get(locker, 'x', 'read')
    const waits = [a, b].map((locker) => outcomeOf(env.locks.get(locker, 'x', 'write', { timeoutMs: 20 })))
    expect(await Promise.all(waits)).toEqual(['DB_LOCK_TIMEOUT', 'DB_LOCK_TIMEOUT'])
    free()
  })

  test('no policy picks the same transaction for ever', async () => {
    const env = await environmentWith({ deadlockPolicy: 'oldest' })
    const db = await newDatabase(env)
    const rivals = []
    await env.transaction(
      async (txn) => {
        const [mine, theirs] = [`mine ${rivals.length}`, `theirs ${rivals.length}`]
        const rival = env.begin()
        await db.put(mine, 1, { txn })
        await db.put(theirs, 1, { txn: rival })
        rivals.push(outcomeOf(db.put(mine, 2, { txn: rival })).finally(() => rival.abort()))
        await db.put(theirs, 2, { txn })
      },
      { retries: 5 },
    )
    expect(await Promise.all(rivals)).toEqual(['ok', 'DB_LOCK_DEADLOCK'])
  })
})

describe('cycles', () => {
  test('the error shows the whole cycle, with decoded keys and names', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const [a, b, c] = ['pay', 'refund', 'audit\n'].map((name) => env.begin({ name }))
    await db.put('alice', 1, { txn: a })
    await db.put(42, 1, { txn: b })
    await env.locks.get(c.id, 'ledger', 'write')
    const waits = [db.get(42, { txn: a }), env.locks.get(b.id, 'ledger', 'iwrite')]
    const error = await errorOf(db.delete('alice', { txn: c }))
    expect(error.code).toBe('DB_LOCK_DEADLOCK')
    expect(
      error.message
        .replaceAll(/, thread \d+/g, '')
        .split('\n')
        .slice(1, -1),
    ).toEqual([
      `  transaction ${c.id} ("audit\\n") waits to write "alice" in "${db.name}"; transaction ${a.id} ("pay") holds it`,
      `  transaction ${a.id} ("pay") waits to read 42 in "${db.name}"; transaction ${b.id} ("refund") holds it`,
      `  transaction ${b.id} ("refund") waits to lock "ledger" in mode iwrite; transaction ${c.id} ("audit\\n") holds it`,
    ])
    await expect(c.commit()).rejects.toBe(error)
    await waits[1]
    await b.commit()
    await a.commit()
  })

  test("one runs through parents' locks and their children's requests", async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const parents = [env.begin(), env.begin()]
    for (const [index, txn] of parents.entries()) await db.put(index, 'parent', { txn })
    const children = parents.map((parent) => env.begin({ parent: env.begin({ parent }) }))
    const older = db.get(1, { txn: children[0] })
    await expect(db.get(0, { txn: children[1] })).rejects.toEqual(coded('DB_LOCK_DEADLOCK', /child of/))
    await parents[1].abort()
    expect(await older).toBeUndefined()
    await parents[0].commit()
  })

  test('siblings can deadlock, and the parent outlives the victim', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const parent = env.begin()
    const [a, b] = [env.begin({ parent }), env.begin({ parent })]
    await db.put('a', 'a', { txn: a })
    await db.put('b', 'b', { txn: b })
    const older = db.put('b', 'a', { txn: a })
    await expect(db.put('a', 'b', { txn: b })).rejects.toEqual(coded('DB_LOCK_DEADLOCK'))
    await b.abort()
    await older
    await parent.commit()
    expect([await db.get('a'), await db.get('b')]).toEqual(['a', 'a'])
  })

  test('one that runs through a queue is found', async () => {
    const env = await environmentWith()
    const [free, a, b, c] = newLockers(env, 'a', 'b', 'c')
    const read = await env.locks.get(a, 'x', 'read')
    const write = await env.locks.get(c, 'y', 'write')
    const waits = [env.locks.get(b, 'x', 'write'), env.locks.get(a, 'y', 'read')]
    await expect(env.locks.get(c, 'x', 'read')).rejects.toEqual(coded('DB_LOCK_DEADLOCK', /queued for it first/))
    for (const lock of [read, write]) env.locks.put(lock)
    await Promise.all(waits)
    free()
  })

  test('one that a grant closes, with no new wait, is found', async () => {
    const env = await environmentWith()
    const [free, holder, a, b] = newLockers(env, 'holder', 'a', 'b')
    const lock = await env.locks.get(holder, 'x', 'write')
    const other = await env.locks.get(b, 'y', 'write')
    const waits = [
      env.locks.get(a, 'x', 'write'),
      outcomeOf(env.locks.get(b, 'x', 'write')),
      env.locks.get(a, 'y', 'write'),
    ]
    expect(await env.locks.detect()).toBe(0)
    env.locks.put(lock)
    expect(await waits[1]).toBe('DB_LOCK_DEADLOCK')
    env.locks.put(other)
    await Promise.all(waits)
    free()
  })
})

describe('a blocked thread', () => {
  test('is refused at once if it would wait for its own transaction', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    let attempts = 0
    const work = (txn) => {
      attempts++
      db.putSync('k', 1, { txn })
      db.putSync('k', 2)
    }
    expect(() => env.transactionSync(work, { name: 'forgetful' })).toThrow(
      coded('DB_SELF_DEADLOCK', /"k".*"forgetful".*pass \{ txn \}/),
    )
    expect(attempts).toBe(1)
  })

  test('freezes its async transactions, so the victim is the one that can run', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txn = env.begin()
    await db.put('main', 1, { txn })
    const worker = inThread(
      env,
      async ({ env }, name) => {
        const db = await env.openDatabase(name)
        const frozen = env.begin()
        await db.put('frozen', 1, { txn: frozen })
        db.putSync('main', 2)
        await frozen.commit()
      },
      db.name,
    )
    await until(() => waiterCount(env) === 1)
    await expect(db.put('frozen', 2, { txn })).rejects.toEqual(coded('DB_LOCK_DEADLOCK', /"frozen".*"main"/s))
    await txn.abort()
    await worker
  })

  test('two that each wait for what the other has frozen end in DB_SELF_DEADLOCK', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const txn = env.begin()
    await db.put('main', 1, { txn })
    const worker = inThread(
      env,
      async ({ env }, name) => {
        const db = await env.openDatabase(name)
        await env.transaction(async (txn) => {
          await db.put('worker', 1, { txn })
          db.putSync('main', 2)
        })
      },
      db.name,
    )
    await until(() => waiterCount(env) === 1)
    expect(() => db.putSync('worker', 2)).toThrow(coded('DB_SELF_DEADLOCK', /Use the async call/))
    await txn.abort()
    await worker
  })

  test('may queue behind a request of its own that is granted along with it', async () => {
    const env = await environmentWith()
    const [free, holder] = newLockers(env, 'holder')
    const lock = await env.locks.get(holder, 'x', 'write')
    const worker = inThread(env, async ({ env: { locks } }) => {
      const first = locks.get(locks.createLocker(), 'x', 'read')
      locks.getSync(locks.createLocker(), 'x', 'read')
      await first
    })
    await Promise.race([worker, until(() => waiterCount(env) === 2)])
    expect(await env.locks.detect()).toBe(0)
    env.locks.put(lock)
    await worker
    free()
  })
})
