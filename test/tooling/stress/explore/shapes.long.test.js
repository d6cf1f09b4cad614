import fs from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'clowderdb'
import { ClowderLevel } from 'clowderdb/level'
import { explore } from 'clowderdb/stress'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { callsOf, expectSafe, failureOf, holds, twice, withRecords } from './scenes.js'

const add = async (db, options, between) => {
  const count = (await db.get('count', options)) ?? 0
  await between?.()
  await db.put('count', count + 1, { txn: options?.txn })
}
const counter = { setup: withRecords(), check: holds('count', 2) }
const hasRecords = (count) => async (state) => (await state.db.count()) === count

describe('races', () => {
  it('through a range', async () => {
    const booking = (isolation) => ({
      setup: withRecords([[['show', 'eve'], true]]),
      tasks: twice(({ env, db }, guest) =>
        env.transaction(
          async (txn) => {
            const guests = await db.keys({ prefix: ['show'], txn }).toArray()
            if (guests.length < 2) await db.put(['show', guest], true, { txn })
          },
          { isolation },
        ),
      ),
      check: hasRecords(2),
    })
    expect((await failureOf(booking('snapshot'))).report).toContain('keys records prefix ["show"] → ["show", "eve"]')
    await expectSafe(booking('serializable'))
  })

  it('through an index', async () => {
    const signUp = (unique) => ({
      setup: withRecords([], { indexes: { email: { key: 'email', unique } } }),
      tasks: twice(async ({ db }, user) => {
        if (await db.index('email').has('a@example.com')) return
        await db.put(user, { email: 'a@example.com' }).catch(({ code }) => expect(code).toBe('DB_KEYEXIST'))
      }),
      check: hasRecords(1),
    })
    expect((await failureOf(signUp(false))).report).toContain('has records/email "a@example.com" → false')
    await expectSafe(signUp(true))
  })

  it('through a cursor on a queue, whose numbers start anew in each order', async () => {
    const jobs = {
      async setup({ env }) {
        const db = await env.openDatabase('jobs', { type: 'queue' })
        expect(await db.append('job')).toBe(1)
        return { db, notes: [] }
      },
      check: ({ notes }) => notes.length === 1,
    }
    const peek = async ({ db, notes }) => {
      const cursor = db.cursor()
      if (await cursor.first()) notes.push(await cursor.delete())
    }
    const consume = async ({ db, notes }) => (await db.consume({ wait: true, timeoutMs: 3_600_000 })) && notes.push(1)
    expect((await failureOf({ ...jobs, tasks: twice(peek) })).report).toContain('cursor.first jobs → 1 = "job"')
    await expectSafe({ ...jobs, tasks: twice(consume) })
    const { report } = await failureOf({ ...jobs, tasks: twice(({ db }) => db.consume({ wait: true })) })
    expect(report).toContain('"bob" waits in consume jobs')
  })

  it('through nested and ambient transactions, also on a handle that setup opens', async () => {
    const nested = (options) => twice(({ env, db }) => env.transaction(() => env.transaction(() => add(db, options))))
    await expectSafe({ ...counter, environment: { ambient: true }, tasks: nested({ forUpdate: true }) })
    const setup = async ({ env }) => counter.setup({ env: await open(env.home, { ambient: true }) })
    expect(callsOf(await failureOf({ ...counter, setup, tasks: nested({ txn: null }) }))).toContain('bob begin')
  })

  it('through env.locks', async () => {
    const guarded = (mode) =>
      twice(async ({ env: { locks }, db }) => {
        const lock = await locks.get(locks.createLocker(), 'count', mode)
        await add(db)
        locks.put(lock)
      })
    expect((await failureOf({ ...counter, tasks: guarded('read') })).report).toContain('locks.get read "count"')
    await expectSafe({ ...counter, tasks: guarded('write') })
    const crossed = twice(async ({ env: { locks } }, name) => {
      const locker = locks.createLocker()
      for (const object of name === 'ann' ? 'xy' : 'yx') await locks.get(locker, object, 'write')
      await locks.vec(locker, [{ op: 'putAll' }])
    })
    expect((await failureOf({ setup: withRecords(), tasks: crossed })).error.code).toBe('DB_LOCK_DEADLOCK')
  })

  it('through a sequence, whose numbers do not commit in order', async () => {
    const failure = await failureOf({
      setup: async ({ env }) => ({ db: await env.openDatabase('events'), ids: await env.openSequence('ids') }),
      tasks: {
        ...twice(async ({ db, ids }) => db.put(await ids.next(), true)),
        reader: async ({ db }) => expect(await db.keys().toArray()).not.toEqual([2]),
      },
    })
    expect(callsOf(failure)).toEqual(['ann sequence.next', 'bob sequence.next', 'bob put', 'reader keys'])
  })

  it('between calls that a task makes together', async () => {
    const move = ({ env, db }) =>
      env.transaction((txn) => Promise.all(['x', 'y'].map((key) => db.put(key, 1, { txn }))))
    const reading = (read) => ({
      setup: withRecords(),
      tasks: { move, read: async ({ db }) => expect(new Set(await read(db)).size).toBe(1) },
    })
    await failureOf(reading((db) => Promise.all([db.get('x'), db.get('y')])))
    await expectSafe(reading((db) => db.getMany(['x', 'y'])))
  })

  it('through a cache in memory', async () => {
    const { report } = await failureOf({
      setup: async (context) => ({ ...(await withRecords([['price', 1]])(context)), cache: new Map() }),
      tasks: {
        reader: async ({ db, cache }) => cache.set('price', await db.get('price')),
        writer: ({ db, cache }) => db.put('price', 2).then(() => cache.delete('price')),
      },
      check: ({ cache }) => cache.get('price') !== 1,
    })
    expect(report).toMatch(/writer +put.*\n +reader +\(goes on\)/)
  })

  it('through the catalog and a change feed', async () => {
    const seed = async ({ env }) => {
      if ((await env.listDatabases()).length === 0) await (await env.openDatabase('records')).increment('seeded')
    }
    const isSeededOnce = async ({ env }) => (await (await env.openDatabase('records')).get('seeded')) === 1
    await failureOf({ setup: (context) => context, tasks: twice(seed), check: isSeededOnce })
    await failureOf({
      async setup({ env }) {
        const db = await env.openDatabase('records', { changeFeed: true })
        return { db, feed: env.changes({ databases: ['records'], consumer: 'mailer' }) }
      },
      tasks: {
        ...twice(({ db }, name) => db.put(name, true)),
        reader: async ({ feed }) => expect((await feed.next()).value.changes[0].key).toBe('ann'),
      },
    })
  })

  it('through the Level adapter', async () => {
    const failure = await failureOf({
      async setup({ env }) {
        const level = new ClowderLevel(env.home, { valueEncoding: 'json' })
        return level.open().then(() => level)
      },
      tasks: twice(async (level) => level.put('count', ((await level.get('count')) ?? 0) + 1)),
      check: async (level) => (await level.get('count')) === 2,
    })
    expect(failure.report).toMatch(/bob +getMany level <\w+> → undefined/)
  })

  it("in update's change, which may run again", async () => {
    const tasks = { impure: ({ db, notes }) => db.update('count', () => notes.push(1)) }
    await failureOf({ setup: withRecords(), tasks, check: holds('count', 1), provokeRetries: true })
  })
})

describe('the search', () => {
  const apart = (name) => async (state) => {
    for (let count = 0; count < 3; count++) state.notes.push(await state.db.put(name, count).then(() => name))
  }
  const tasks = { a: apart('a'), b: apart('b'), c: apart('c') }

  it('skips orders whose calls commute, unless the tasks share memory', async () => {
    const options = { setup: withRecords(), tasks, check: ({ notes }) => notes.join('') !== 'cbcbcbaaa' }
    expect((await expectSafe(options)).schedules).toBeLessThan(210)
    await failureOf({ ...options, sharesMemory: true })
  })

  it('stops at maxSchedules, and samples the same orders for the same seed', async () => {
    async function ordersOf(seed) {
      const orders = []
      const check = ({ notes }) => orders.push(notes.join(''))
      const result = await explore({ setup: withRecords(), tasks, check, sharesMemory: true, maxSchedules: 40, seed })
      expect(result).toMatchObject({ ok: true, schedules: 40, isExhaustive: false, warnings: [/maxSchedules/] })
      return orders
    }
    const orders = await ordersOf(1)
    expect(await ordersOf(1)).toEqual(orders)
    expect(await ordersOf(2)).not.toEqual(orders)
  })

  it('lets either transaction of a deadlock lose', async () => {
    const losers = new Set()
    const task = ({ env, db }, name) => {
      let attempts = 0
      return env.transaction((txn) => (attempts++ > 0 && losers.add(name), add(db, { txn })))
    }
    await expectSafe({ ...counter, tasks: twice(task) })
    expect(losers.size).toBe(2)
  })

  it('starts each order with nothing of the last', async () => {
    await expectSafe({
      async setup({ env }) {
        expect(await env.listDatabases()).toEqual([])
        expect([env.txnStat().transactions, env.lockStat().locks]).toEqual([[], 0])
        const db = await env.openDatabase('records')
        expect([await db.count(), await db.listIndexes(), db.listIndexesSync()]).toEqual([0, {}, {}])
        return { env, db }
      },
      tasks: {
        async builder({ env, db }) {
          await db.createIndex('name', { key: 'name' })
          await env.openDatabase('old')
          await env.renameDatabase('old', 'new')
        },
        async leaker({ env, db }) {
          await db.put(1, { name: 'kept' })
          const txn = env.begin()
          await db.get(2, { txn })
          await txn.prepare('xid')
          await env.locks.get(env.locks.createLocker(), 'held', 'write')
        },
      },
    })
  })
})

describe('what is not a database call', () => {
  const detour = () => sleep(Math.random() * 3).then(() => fs.stat('.'))

  it('waits for timers and I/O, so that they decide nothing', async () => {
    await failureOf({ ...counter, tasks: twice(({ db }) => add(db, undefined, detour)) })
    const locking = ({ env, db }) => env.transaction((txn) => add(db, { txn, forUpdate: true }, detour))
    await expectSafe({ ...counter, tasks: twice(locking) })
  })

  it('lets tasks await each other', async () => {
    const winners = new Set()
    await expectSafe({
      setup: async (context) => ({ ...(await counter.setup(context)), turn: Promise.resolve() }),
      tasks: twice(
        (state, name) => (state.turn = state.turn.then(() => add(state.db)).then(() => state.notes.push(name))),
      ),
      check: (state) => (winners.add(state.notes[0]), counter.check(state)),
    })
    expect(winners.size).toBe(2)
  })

  it('runs under fake timers', async () => {
    vi.useFakeTimers()
    onTestFinished(() => vi.useRealTimers())
    await expectSafe({ ...counter, tasks: twice(({ env, db }) => env.transaction((txn) => add(db, { txn }))) })
  })

  it('ends with a task that polls, and says what it has left out', async () => {
    const poller = async ({ db }) => {
      while (!(await db.has('done'))) await sleep(1)
    }
    const result = await explore({ setup: withRecords(), tasks: { poller, worker: ({ db }) => db.put('done', 1) } })
    expect(result).toMatchObject({ ok: true, isExhaustive: false, warnings: [expect.stringContaining('polls')] })
  })

  it('goes on while a task polls a variable', async () => {
    async function poller({ db, notes }) {
      while (notes.length === 0) await sleep(1)
      await add(db)
    }
    await expectSafe({ ...counter, tasks: { poller, worker: ({ db, notes }) => add(db).then(() => notes.push(1)) } })
  })

  it('lets a lock timeout pass, at once, only when nothing else can happen', async () => {
    const impatient = ({ env, db }) =>
      env.transaction(async (txn) => {
        await db.put(1, 1, { txn })
        const second = env.transaction((other) => db.put(1, 2, { txn: other }), { lockTimeoutMs: 3_600_000 })
        await expect(second).rejects.toThrow('waited 3600 s')
      })
    await expectSafe({ setup: withRecords(), tasks: { impatient } })
    const hasty = ({ env, db }) =>
      env.transaction((txn) => add(db, { txn, forUpdate: true }, detour), { lockTimeoutMs: 1 })
    await expectSafe({ ...counter, tasks: twice(hasty) })
  })

  it('says that it cannot come between blocking calls', async () => {
    const tasks = twice(({ db }) => db.putSync('count', (db.getSync('count') ?? 0) + 1))
    const { isExhaustive, warnings } = await explore({ ...counter, tasks })
    expect([isExhaustive, warnings[0]]).toEqual([false, expect.stringContaining('"ann" calls get and then put')])
  })

  it('says so when state outlives an order', async () => {
    let runs = 0
    const tasks = twice(async ({ db }) => (++runs > 4 ? db.has(1) : db.get(1)).then(() => db.put(1, 1)))
    const { failure } = await explore({ setup: withRecords(), tasks })
    expect(failure.message).toBe('the tasks are not deterministic')
    expect(failure.report).toContain('called get records in one run, and called has records in another')
  })

  it('fails a task that awaits what never comes', async () => {
    const { failure } = await explore({ setup: withRecords(), tasks: { dreamer: () => new Promise(() => {}) } })
    expect(failure.report).toContain('"dreamer" awaits something that is not a database call')
  })
})
