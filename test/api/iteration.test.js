import { describe, expect, test } from 'vitest'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()
const KEYS = Array.from({ length: 120 }, (_, key) => key)

async function* walk(cursor, move) {
  for (let entry; (entry = await cursor[move]());) yield { ...entry, cursor }
}

const ITERATIONS = {
  range: (db, txn, reverse) => db.range({ txn, reverse }),
  rangeSync: (db, txn, reverse) => db.rangeSync({ txn, reverse }),
  cursor: (db, txn, reverse) => walk(db.cursor({ txn }), reverse ? 'prev' : 'next'),
}

/** The new values are longer, and some large, so that pages split under the iteration. */
const grown = (key) => 'x'.repeat(key % 10 === 0 ? 1000 : 100)
const CHANGES = {
  updating: (db, txn, { key, cursor }) => (cursor ? cursor.update(grown(key)) : db.putSync(key, grown(key), { txn })),
  deleting: (db, txn, { key, cursor }) => (cursor ? cursor.deleteSync() : db.delete(key, { txn })),
}

describe.each(['no transaction', 'serializable', 'snapshot', 'readCommitted'])('with %s', (isolation) => {
  const cases = Object.keys(CHANGES).flatMap((change) =>
    Object.keys(ITERATIONS).map((iteration) => [change, iteration]),
  )

  test.each(cases)('%s each key of a %s sees each once, both ways', async (change, iteration) => {
    const env = await environmentWith()
    const db = await env.openDatabase('db', { pageSize: 512 })
    for (const reverse of [false, true]) {
      env.transactionSync((txn) => KEYS.forEach((key) => db.putSync(key, 'old', { txn })))
      const seen = []
      const visitAll = async (txn) => {
        for await (const entry of ITERATIONS[iteration](db, txn, reverse)) {
          seen.push([entry.key, entry.value])
          await CHANGES[change](db, txn, entry)
        }
      }
      await (isolation === 'no transaction' ? visitAll() : env.transaction(visitAll, { isolation }))
      expect(seen).toEqual((reverse ? KEYS.toReversed() : KEYS).map((key) => [key, 'old']))
      expect([...db.rangeSync()].map(({ value }) => value)).toEqual(change === 'deleting' ? [] : KEYS.map(grown))
    }
    expect(env.lockStat().conflicts).toBe(0)
  })
})

test('a scan outside a transaction ends although each step adds a key ahead of it', async () => {
  const db = await (await environmentWith()).openDatabase('growing', { pageSize: 512 })
  for (const key of KEYS) db.putSync(key, 'old')
  const seen = []
  for await (const { key } of db.range()) {
    seen.push(key)
    await db.put(key + KEYS.length, 'new')
  }
  expect(seen).toEqual(KEYS)
})

test('a scan inside a transaction follows what that writes ahead of it', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('ahead', { pageSize: 512 })
  for (const key of KEYS) db.putSync(key, 'old')
  const seen = []
  env.transactionSync((txn) => {
    for (const { key, value } of db.rangeSync({ txn })) {
      seen.push([key, value])
      if (key !== 100) continue
      db.deleteSync(101, { txn })
      db.putSync(101.5, 'new', { txn })
      db.putSync(102, 'changed', { txn })
    }
  })
  expect(seen.slice(100, 104)).toEqual([
    [100, 'old'],
    [101.5, 'new'],
    [102, 'changed'],
    [103, 'old'],
  ])
})

describe('a range over many leaves', () => {
  async function filled(keys) {
    const env = await environmentWith()
    const db = await env.openDatabase(`leaves ${expect.getState().currentTestName}`.slice(-60), { pageSize: 4096 })
    env.transactionSync((txn) => keys.forEach((key) => db.putSync(key, grown(key).repeat(5), { txn })))
    return { env, db }
  }

  test.each([false, true])(
    'gives its snapshot, whichever record of a leaf has changed (reverse: %s)',
    async (reverse) => {
      const { db } = await filled(KEYS)
      const all = [...db.rangeSync({ reverse })]
      const ranges = [db.rangeSync({ reverse }), db.rangeSync({ reverse, gt: 3, lt: 117, limit: 200 })]
      for (const key of KEYS) if (key % 13 === 0 || (key > 40 && key < 60)) db.deleteSync(key)
      for (const key of KEYS) if (key % 17 === 0) db.putSync(key + 0.5, 'new')
      expect(all.map(({ key }) => key)).toEqual(reverse ? KEYS.toReversed() : KEYS)
      expect([...ranges[0]]).toEqual(all)
      expect([...ranges[1]]).toEqual(all.filter(({ key }) => key > 3 && key < 117))
    },
  )

  test('goes from leaf to leaf without a descent for each', async () => {
    const keys = KEYS.filter((key) => key % 10 !== 0)
    const { env, db } = await filled(keys)
    const { leafPages } = await db.stat()
    await env.checkpoint()
    const before = env.bufferStat().hits
    expect([...db.rangeSync({ limit: keys.length })]).toHaveLength(keys.length)
    expect(env.bufferStat().hits - before).toBeLessThan(1.5 * leafPages)
  })

  test('is not disturbed by one that has ended', async () => {
    const { db } = await filled(KEYS)
    const ended = db.range({ gte: 100 })
    await Promise.all([ended.next(), ended.return(), ended.return()])
    const [first, second] = [db.rangeSync({ gte: 1 }), db.rangeSync({ gte: 51 })]
    expect([first.next().value.key, second.next().value.key]).toEqual([1, 51])
    expect(await ended.next()).toEqual({ done: true, value: undefined })
    expect([first.next().value.key, second.next().value.key]).toEqual([2, 52])
    for (const range of [first, second]) range.return()
  })
})
