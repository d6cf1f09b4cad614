import { setImmediate as nextTurn } from 'node:timers/promises'
import { open } from 'clowderdb'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { ROOT, runNode } from '../support/application.js'
import { coded, scratchDirectory } from '../support/environments.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()
let databases = 0

async function create(options = { ambient: true }, databaseOptions = {}) {
  const env = await environmentWith(options)
  return { env, db: await env.openDatabase(`db${databases++}`, databaseOptions) }
}

const UNDO = new Error('undo')
const fail = () => {
  throw UNDO
}
const undone = (promise) => expect(promise).rejects.toBe(UNDO)

describe('an ambient transaction', () => {
  test('takes in every kind of call, across awaits and timers, and undoes them all', async () => {
    const { env, db } = await create(undefined, { type: 'queue' })
    await db.append('old')
    const cursor = db.cursor()
    await undone(
      env.transaction(async () => {
        await nextTurn()
        db.appendSync('new')
        await new Promise((resolve) => setTimeout(() => resolve(db.put(9, 'late'))))
        await cursor.first()
        await cursor.update('changed')
        expect(await db.consume()).toEqual({ key: 1, value: 'changed' })
        expect([await db.keys().toArray(), await db.count(), await db.count({ txn: null })]).toEqual([[2, 9], 2, 1])
        fail()
      }),
    )
    expect(() => env.transactionSync(() => fail(db.truncateSync()))).toThrow(UNDO)
    expect(await db.range().toArray()).toEqual([{ key: 1, value: 'old' }])
  })

  test('is apart from those that run beside it, through their retries', async () => {
    const { env, db } = await create()
    await db.put('count', 0)
    const add = () => env.transaction(async () => db.put('count', (await nextTurn(await db.get('count'))) + 1))
    await Promise.all(Array.from({ length: 20 }, add))
    expect(await db.get('count')).toBe(20)
  })

  test('nests a transaction, unless its parent is null, and leaves out a call whose txn is null', async () => {
    const { env, db } = await create()
    await undone(
      env.transaction(async () => {
        await db.put('outer', 1)
        await env.transaction(() => db.put('outer', 2))
        await undone(env.transaction(async () => fail(await db.put('outer', 3))))
        expect(await db.get('outer')).toBe(2)
        await env.transaction(() => db.put('own', 1), { parent: null })
        await db.put('lone', 1, { txn: null })
        fail()
      }),
    )
    expect(await db.keys().toArray()).toEqual(['lone', 'own'])
  })

  test.each(['commit', 'abort'])('refuses calls that come after its %s', async (end) => {
    const { env, db } = await create()
    let release, late
    const ended = new Promise((resolve) => (release = resolve))
    const calls = [
      () => db.put('late', 1),
      () => db.get('late'),
      () => env.transaction(() => {}),
      () => db.put('free', 1, { txn: null }),
    ]
    await env.transaction((txn) => {
      late = Promise.allSettled(calls.map((call) => ended.then(call)))
      return txn[end]()
    })
    release()
    const refused = (option) => coded('EINVAL', `pass \\{ ${option}: null`)
    expect((await late).map(({ reason }) => reason)).toEqual([
      refused('txn'),
      refused('txn'),
      refused('parent'),
      undefined,
    ])
    expect(await db.keys().toArray()).toEqual(['free'])
  })

  test("is found through another environment's, and is ignored by a handle without the option", async () => {
    const { env, db } = await create()
    const other = await create({ ambient: true, lockTimeoutMs: 20 })
    const plainEnv = await open(env.home)
    const plain = await plainEnv.openDatabase(db.name)
    await undone(
      env.transaction(async () => {
        await other.env.transaction(() =>
          Promise.all([db.put('outer', 1), other.db.put('inner', 1), plain.put('plain', 1)]),
        )
        fail()
      }),
    )
    await plainEnv.close()
    expect([await db.keys().toArray(), await other.db.count()]).toEqual([['plain'], 1])
  })

  test("leaves Node's promise hooks off in a program that does not ask for it", async () => {
    const source = `
      import { executionAsyncId } from 'node:async_hooks'
      import { open } from 'clowderdb'
      const idOf = () => Promise.resolve().then(executionAsyncId)
      const env = await open(${JSON.stringify(scratchDirectory())})
      await env.transaction((txn) => txn.afterCommit(() => {}))
      console.log((await idOf()) === (await idOf()))
      await env.close()`
    expect(await runNode(ROOT, '--input-type=module', '-e', source)).toMatchObject({ stdout: 'true\n' })
  })
})

describe('afterCommit', () => {
  test('runs in order, outside the transaction, for the attempt and the children that lasted', async () => {
    const { env, db } = await create()
    const heard = []
    const note = (txn, what) => txn.afterCommit(async () => heard.push(await nextTurn(what)))
    let attempts = 0
    await env.transaction(
      async (txn) => {
        note(txn, `attempt ${++attempts}`)
        if (attempts === 1) await db.put('key', 0, { txn: null })
        await db.put('key', 1)
        await env.transaction((child) => note(child, 'child'))
        await undone(
          env.transaction(async () => fail(await env.transaction((grandchild) => note(grandchild, 'undone')))),
        )
        txn.afterCommit(async () => heard.push(await db.get('key'), await db.delete('key')))
        expect(heard).toEqual([])
      },
      { isolation: 'snapshot' },
    )
    expect(heard).toEqual(['attempt 2', 'child', 1, true])
  })

  test('runs once however the commit is made, and never after an abort', async () => {
    const { env } = await create({})
    const callback = vi.fn()
    const begin = (options) => {
      const txn = env.begin(options)
      txn.afterCommit(callback)
      return txn
    }
    const ways = [
      () => begin().commit(),
      () => begin().commitSync(),
      () => env.transactionSync((txn) => txn.afterCommit(callback)),
      () => env.transaction((parent) => void begin({ parent })),
      () => env.transaction((txn) => (txn.afterCommit(callback), txn.commit())),
      async () => {
        const prepared = await env.transaction(
          async (txn) => (txn.afterCommit(callback), await txn.prepare('xid'), txn),
        )
        expect(callback).not.toHaveBeenCalled()
        await prepared.commit()
      },
    ]
    for (const commit of ways) {
      await commit()
      expect(callback).toHaveBeenCalledOnce()
      callback.mockClear()
    }
    const aborted = begin()
    expect(() => aborted.afterCommit('text')).toThrow(coded('EINVAL', /takes a function/))
    await aborted.abort()
    expect(() => aborted.afterCommit(callback)).toThrow(coded('EINVAL', /has been aborted/))
    expect(callback).not.toHaveBeenCalled()
  })

  test('that fails is a warning, and neither repeats the transaction nor stops the next callback', async () => {
    const { env } = await create({})
    const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
    onTestFinished(() => warn.mockRestore())
    const cause = Object.assign(new Error('no mail'), { code: 'DB_LOCK_DEADLOCK' })
    const next = vi.fn()
    const work = (txn) => [() => Promise.reject(cause), fail, next].map((each) => txn.afterCommit(each)).length
    expect([await env.transaction(work), env.transactionSync(work)]).toEqual([3, 3])
    await nextTurn()
    expect(next).toHaveBeenCalledTimes(2)
    expect(warn).toHaveBeenCalledTimes(4)
    expect(warn.mock.calls[0][0]).toMatchObject({
      name: 'ClowderWarning',
      message: expect.stringContaining('no mail'),
      cause,
    })
  })
})

test.each([false, true])(
  'a wait for your own lock names the way out that the call has (ambient: %s)',
  async (ambient) => {
    const { env, db } = await create({ ambient, lockTimeoutMs: 20 })
    const lone = ambient ? /leave out \{ txn: null/ : /pass \{ txn \}/
    await env.transaction(async (txn) => {
      const sibling = env.begin({ parent: txn })
      await db.put('key', 1, { txn: sibling })
      const write = (other) => db.putSync('key', 2, { txn: other })
      await expect(db.put('key', 2, { txn: null })).rejects.toEqual(coded('DB_LOCK_TIMEOUT', lone))
      expect(() => write(null)).toThrow(coded('DB_SELF_DEADLOCK', lone))
      expect(() => env.transactionSync(write, { parent: null })).toThrow(coded('DB_SELF_DEADLOCK', /with \{ parent \}/))
      expect(() => env.transactionSync(write, { parent: txn })).toThrow(coded('DB_SELF_DEADLOCK', /one at a time/))
      await expect(env.removeDatabase(db.name)).rejects.toEqual(coded('DB_LOCK_TIMEOUT', /after that has ended/))
    })
  },
)
