import { expect, test } from 'vitest'
import { expiryOf, putUntil } from '../../../dist/src/api/internals.js'
import { coded } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'
import { readerOf } from './reader.js'

const environmentWith = sharedEnvironments()
const HOUR = { ttlMs: 3_600_000 }
let databases = 0

async function create(options) {
  const env = await environmentWith()
  return { env, db: await env.openDatabase(`db${databases++}`, { expiry: true, ...options }) }
}

/** Stores records that have expired when it returns. It blocks, so that the sweep has had little chance at them. */
function putExpired(db, records, txn) {
  for (const [key, value] of records) db.putSync(key, value, { ttlMs: 1, txn })
  for (const end = Date.now() + 1; Date.now() < end;);
}

test.each(['btree', 'hash', 'recno'])('no read of a %s finds an expired record that is still stored', async (type) => {
  const { env, db } = await create({ type, pageSize: 512, indexes: { n: { key: 'n' } } })
  // Its locks keep the sweep away. Were it serializable, its first read would remove the expired records.
  const txn = env.begin({ isolation: 'readCommitted' })
  const keys = Array.from({ length: 60 }, (_, n) => n + 1)
  const valueOf = (n) => ({ n, filler: 'x'.repeat(n % 7 === 0 ? 900 : 1) })
  const live = keys.filter((n) => n % 20 < 2)
  for (const n of live) db.putSync(n, valueOf(n), { txn, ...(n % 2 && HOUR) })
  putExpired(
    db,
    keys.filter((n) => !live.includes(n)).map((n) => [n, valueOf(n)]),
    txn,
  )
  const sorted = (found) => found.toSorted((a, b) => a - b)
  const cursor = db.cursor({ txn })
  const walked = []
  for (let entry; (entry = cursor.prevSync());) walked.push(entry.key)
  expect(sorted(walked)).toEqual(live)
  expect(
    sorted(
      db
        .rangeSync({ txn })
        .toArray()
        .map(({ value }) => value.n),
    ),
  ).toEqual(live)
  expect(sorted(await db.keys({ txn }).toArray())).toEqual(live)
  expect(db.getManySync(keys, { txn }).flatMap((value) => value?.n ?? [])).toEqual(live)
  expect(keys.filter((n) => db.hasSync(n, { txn }))).toEqual(live)
  expect(keys.filter((n) => db.index('n').getSync(n, { txn }))).toEqual(live)
  expect([db.countSync({ txn }), db.index('n').countSync({ txn })]).toEqual([live.length, live.length])
  expect(db.deleteSync(2, { txn })).toBe(false)
  db.putSync(3, valueOf(3), { txn, noOverwrite: true })
  const child = env.begin({ parent: txn })
  expect(db.truncateSync({ txn: child })).toBe(live.length + 1)
  await child.abort()
  await txn.commit()
})

test('the sweep deletes records with their entries, and passes over those that are locked', async () => {
  const { env, db } = await create({ indexes: { n: { key: 'n' } } })
  const before = env.txnStat().expirations
  await db.put('later', { n: 1 }, HOUR)
  const reader = await readerOf(env, db, 'held', (txn) => db.index('n').hasSync(-1, { txn }))
  await env.transaction((txn) =>
    putExpired(
      db,
      Array.from({ length: 600 }, (_, n) => [n, { n }]),
      txn,
    ),
  )
  await until(async () => !db.hasSync('held') && (await db.stat()).expiredRecords === 1)
  await reader.commit()
  await until(async () => (await db.stat()).expiredRecords === 0)
  expect(await db.stat()).toMatchObject({ records: 1, expiringRecords: 1, indexes: { n: { entries: 1 } } })
  await until(() => env.txnStat().expirations >= before + 600)
})

test('a put replaces the time, and a cursor keeps it', async () => {
  const { db } = await create()
  const expiring = async () => (await db.stat()).expiringRecords
  await db.put('a', 1, HOUR)
  const cursor = db.cursor()
  await cursor.first()
  await cursor.update(2)
  expect([await db.get('a'), await expiring()]).toEqual([2, 1])
  await db.put('a', 3)
  expect(await expiring()).toBe(0)
  putExpired(db, [['a', 4]])
  expect([cursor.updateSync(5), db.getSync('a')]).toEqual([false, undefined])
})

test.each(['serializable', 'snapshot'])('a %s transaction keeps its time', async (isolation) => {
  const { env, db } = await create({ indexes: { n: { key: 'n' } } })
  const txn = await readerOf(env, db, 'a', (txn) => db.hasSync('a', { txn }), isolation)
  await until(() => !db.hasSync('a'))
  await db.put('b', {}, { ttlMs: 1 })
  await until(async () => (await db.stat()).expiredRecords === (isolation === 'snapshot' ? 0 : 1))
  expect([await db.get('a', { txn }), await db.index('n').count({ txn })]).toEqual([{ n: -1 }, 1])
  await txn.commit()
})

test('a range keeps the time of its call', async () => {
  const { env, db } = await create()
  let range
  const findsAfterRange = () => ((range?.return(), (range = db.rangeSync())), db.hasSync('a'))
  await (await readerOf(env, db, 'a', findsAfterRange)).abort()
  await until(() => !db.hasSync('a'))
  expect(range.toArray()).toHaveLength(1)
})

test('an expired record gives up its unique key, and a live one does not', async () => {
  const { env, db } = await create({ indexes: { email: { key: 'email', unique: true } } })
  await db.put('cy', { email: 'c' }, HOUR)
  await env.transaction(async (txn) => {
    putExpired(db, [['ann', { email: 'a' }]], txn)
    await db.put('bob', { email: 'a' }, { txn })
    await expect(db.put('dan', { email: 'c' }, { txn })).rejects.toEqual(coded('DB_KEYEXIST'))
  })
  expect(await db.stat()).toMatchObject({ records: 2, expiredRecords: 0 })
})

test('update and increment keep the time and the indexes, and start afresh on an expired record', async () => {
  const { db } = await create({ indexes: { n: { key: 'n', unique: true } } })
  const time = 4_000_000_000_000
  const large = 'x'.repeat(200_000)
  await Promise.all([
    putUntil(db, 'count', 1, {}, time),
    putUntil(db, 'user', { n: 1, large }, {}, time),
    db.put('other', { n: 3 }),
  ])
  expect([await db.increment('count'), db.updateSync('user', (user) => ({ ...user, n: 2 })).n]).toEqual([2, 2])
  await expect(db.update('user', () => ({ n: 3 }))).rejects.toEqual(coded('DB_KEYEXIST', /unique index/))
  expect([await expiryOf(db, 'count'), await expiryOf(db, 'user'), await db.get('user')]).toEqual([
    time,
    time,
    { n: 2, large },
  ])
  expect(db.index('n').keysSync().toArray()).toEqual([2, 3])
  await db.update('user', (user) => user, HOUR)
  expect(await expiryOf(db, 'user')).toBeLessThan(time)
  await putUntil(db, 'count', 7, {}, 1)
  expect([db.incrementSync('count'), await expiryOf(db, 'count')]).toEqual([1, 0])
})

test('streams take and obey a time', async () => {
  const { db } = await create({ valueEncoding: 'binary', indexes: { key: { key: '$key' } } })
  const bytes = Buffer.alloc(300_000, 'ab')
  await db.putStream('kept', [bytes], HOUR)
  await db.putStream('gone', [bytes], { ttlMs: 1 })
  await until(() => !db.hasSync('gone'))
  expect(await db.getStream('gone')).toBeUndefined()
  expect(Buffer.concat(await (await db.getStream('kept')).toArray()).equals(bytes)).toBe(true)
  expect(await db.index('key').keys().toArray()).toEqual(['kept'])
})

test('bad options are EINVAL', async () => {
  const { env, db } = await create()
  for (const ttlMs of [0, -1, NaN, Infinity, '5'])
    await expect(db.put('a', 1, { ttlMs })).rejects.toEqual(coded('EINVAL', /ttlMs/))
  const plain = await env.openDatabase('plain', { expiry: false })
  await expect(plain.put('a', 1, HOUR)).rejects.toEqual(coded('EINVAL', /ttlMs needs a database created with expiry/))
  for (const [name, options] of [
    ['plain', {}],
    ['a', { type: 'queue' }],
    ['a', { recordNumbers: true }],
    ['a', { duplicates: 'sorted' }],
    ['a', { type: 'recno', renumber: true }],
  ]) {
    await expect(env.openDatabase(name, { expiry: true, ...options })).rejects.toEqual(coded('EINVAL', /expiry/))
  }
  const longest = Number(/is (\d+),/.exec(await db.put('k'.repeat(9000), 1).catch(String))[1])
  await db.put('k'.repeat(longest - 1), 1, HOUR)
})
