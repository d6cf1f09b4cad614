import { expect, test } from 'vitest'
import { putUntil } from '../../../dist/src/api/internals.js'
import { coded } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'
import { readerOf } from './reader.js'

const environmentWith = sharedEnvironments()
let databases = 0

async function create() {
  const env = await environmentWith()
  const indexes = { n: { key: 'n' }, unique: { key: 'n', unique: true } }
  return { env, db: await env.openDatabase(`db${databases++}`, { expiry: true, indexes }) }
}

/** Each says whether the transaction finds the record 'a'. */
const READS = {
  get: (db, txn) => db.getSync('a', { txn }) !== undefined,
  has: (db, txn) => db.hasSync('a', { txn }),
  getMany: (db, txn) => db.getManySync(['a'], { txn })[0] !== undefined,
  range: (db, txn) => db.rangeSync({ txn }).toArray().length > 0,
  count: (db, txn) => db.countSync({ txn }) > 0,
  cursor: (db, txn) => db.cursor({ txn }).lastSync() !== undefined,
  index: (db, txn) => db.index('n').countSync({ txn }) > 0,
  'unique index': (db, txn) => db.index('unique').getSync(-1, { txn }) !== undefined,
}

test.each(Object.keys(READS))('%s finds a record expired only after all who saw it alive', async (name) => {
  const { env, db } = await create()
  const finds = (txn) => READS[name](db, txn)
  const early = await readerOf(env, db, 'a', finds)
  const [second, late] = [env.begin(), env.begin({ noWait: true })]
  await until(() => !db.hasSync('a'))
  expect(() => finds(late)).toThrow(coded('DB_LOCK_NOTGRANTED'))
  await late.abort()
  expect(finds(early)).toBe(true)
  await early.commit()
  expect(finds(second)).toBe(false)
  await second.commit()
  expect((await env.verify()).problems).toEqual([])
})

test.each(Object.keys(READS))('no transaction finds a record after %s has found it expired', async (name) => {
  const { env, db } = await create()
  let early
  // The lock of `holder` keeps the sweep away. `early` fixes its time, and takes no lock on the record.
  const holder = await readerOf(env, db, 'a', (txn) => {
    early?.abortSync()
    db.hasSync('other', { txn: (early = env.begin()) })
    return db.hasSync('a', { txn })
  })
  await until(() => !db.hasSync('a'))
  holder.commitSync()
  expect(env.transactionSync((txn) => READS[name](db, txn))).toBe(false)
  expect(db.hasSync('a', { txn: early })).toBe(false)
  await early.commit()
})

test('the count of an index leaves out every entry of an expired record, not only the first', async () => {
  const env = await environmentWith()
  const indexes = { tags: { key: 'tags', multiEntry: true } }
  const db = await env.openDatabase(`db${databases++}`, { expiry: true, indexes })
  await db.put('live', { tags: ['z'] })
  // Its lock keeps the sweep away.
  const txn = env.begin()
  await putUntil(db, 'expired', { tags: ['a', 'b', 'c'] }, { txn }, 1)
  expect(db.index('tags').countSync({ txn })).toBe(1)
  await txn.commit()
})

test('a call that is refused after it has removed an expired record leaves its transaction able to commit', async () => {
  const { env, db } = await create()
  await db.put('live', { n: 1 })
  const [txn, holder] = [env.begin({ noWait: true }), env.begin()]
  for (const [n, key] of ['a', 'b'].entries()) await putUntil(db, key, { n: 10 + n }, { txn }, 1)
  await db.put('locked', {}, { txn: holder })
  await expect(db.update('a', () => ({ n: 1 }), { txn })).rejects.toEqual(coded('DB_KEYEXIST'))
  await expect(db.getMany(['b', 'locked'], { txn })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
  await holder.abort()
  await db.put('own', { n: 2 }, { txn })
  await txn.commit()
  expect(await db.index('n').keys().toArray()).toEqual([1, 2])
})

test('a scan goes on past what it removes, and only a transaction that writes waits for the disk', async () => {
  const { env, db } = await create()
  const keys = Array.from({ length: 300 }, (_, n) => n)
  const syncsOf = async (work) => {
    const holder = env.begin()
    for (const n of keys) await putUntil(db, n, { n }, { txn: holder }, n % 3 ? 0 : 1)
    holder.commitSync()
    const txn = env.begin({ durability: 'sync' })
    expect(db.keysSync({ txn }).toArray()).toEqual(keys.filter((n) => n % 3))
    work(txn)
    const { syncs } = env.logStat()
    txn.commitSync()
    return env.logStat().syncs - syncs
  }
  expect(await syncsOf((txn) => db.putSync('own', {}, { txn }))).toBeGreaterThan(0)
  await db.delete('own')
  // The actor syncs about once a second by itself, so one try may be unlucky.
  await until(async () => (await syncsOf(() => {})) === 0)
})
