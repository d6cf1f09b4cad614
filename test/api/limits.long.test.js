import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { coded } from '../support/environments.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()
async function database(options) {
  const db = await (await environmentWith({ cacheSize: 1 })).openDatabase(JSON.stringify(options), options)
  db.truncateSync()
  return db
}
const keysOf = (db, options) => [...db.rangeSync(options)].map(({ key }) => key)

/** Each makes a key that takes so many bytes once encoded. */
const KEYS = [
  ['binary', (bytes) => Buffer.alloc(bytes, 0xff)],
  ['utf8', (bytes) => 'k'.repeat(bytes)],
  ['utf8', (bytes) => '🐈'.repeat(bytes >> 2) + 'k'.repeat(bytes & 3)],
  ['ordered', (bytes) => 'é'.repeat((bytes - 1) >> 1) + 'k'.repeat((bytes - 1) & 1)],
]

describe.each([
  [512, 127],
  [undefined, 2687],
  [65536, 21802],
])('with pageSize %s', (pageSize, limit) => {
  test.each(KEYS)(`%s keys hold ${limit} bytes, and one more is refused`, async (keyEncoding, keyOf) => {
    const db = await database({ pageSize, keyEncoding })
    const keys = Array.from({ length: 12 }, (_, less) => keyOf(limit - less))
    for (const key of keys) db.putSync(key, { key })
    const tooLong = keyOf(limit + 1)
    const refusal = coded('EINVAL', new RegExp(`${limit + 1} bytes.*limit.* ${limit}\\b`))
    expect(() => db.putSync(tooLong, 1)).toThrow(refusal)
    await expect(db.put(tooLong, 1)).rejects.toEqual(refusal)

    // A key that is too long to store is never taken for the stored key that it starts with.
    expect([db.getSync(tooLong), db.deleteSync(tooLong), db.getSync(keyOf(100_000))]).toEqual([
      undefined,
      false,
      undefined,
    ])
    assert.deepEqual(
      keys.map((key) => db.getSync(key).key),
      keys,
    )
    expect(keysOf(db, { lt: tooLong }).length + keysOf(db, { gte: tooLong }).length).toBe(keys.length)
    assert.deepEqual(new Set(keysOf(db)), new Set(keys))
  })
})

test.each([
  ['binary', 'binary', Buffer.alloc(0), Buffer.of(0)],
  ['utf8', 'utf8', '', '\0'],
  ['ordered', 'msgpack', '', '\0'],
  ['ordered', 'json', [], [[]]],
])(
  'an empty %s key and an empty %s value are a record like any other',
  async (keyEncoding, valueEncoding, empty, next) => {
    const db = await database({ keyEncoding, valueEncoding })
    await db.put(next, next)
    await db.put(empty, empty)
    expect(await db.get(empty)).toEqual(empty)
    expect([keysOf(db), keysOf(db, { gt: empty }), keysOf(db, { lte: empty, reverse: true })]).toEqual([
      [empty, next],
      [next],
      [empty],
    ])
    expect([await db.delete(empty), await db.get(empty), keysOf(db)]).toEqual([true, undefined, [next]])
  },
)

test('values of every length around the size of a page come back', async () => {
  const db = await database({ pageSize: 512, valueEncoding: 'binary' })
  const source = randomBytes(600)
  const lengths = Array.from(source.keys())
  for (const length of lengths) db.putSync(length, source.subarray(0, length))
  expect(lengths.filter((length) => !db.getSync(length).equals(source.subarray(0, length)))).toEqual([])
})

test('a value larger than the cache is stored, kept through an abort, and read in every way', async () => {
  const db = await database({ valueEncoding: 'binary' })
  const env = await environmentWith({ cacheSize: 1 })
  const value = randomBytes(3 * env.bufferStat().cacheSize)
  await db.put('key', value)
  const txn = env.begin()
  db.putSync('key', Buffer.alloc(value.length), { txn })
  expect((await db.get('key')).equals(value)).toBe(true)
  await txn.abort()
  const copies = [db.getSync('key'), [...db.rangeSync()][0].value, (await db.cursor().last()).value]
  expect(copies.map((copy) => copy.equals(value))).toEqual([true, true, true])
})

test('a value past the limit is refused with its size', async () => {
  const db = await database({ valueEncoding: 'binary' })
  await expect(db.put('key', new Uint8Array(2 ** 30 + 1))).rejects.toEqual(
    coded('EINVAL', /1073741825 bytes.*1073741824/),
  )
})

describe('what an encoding cannot hold exactly', () => {
  const holey = Object.assign([], { 1: 'x' })
  const cyclic = {}
  cyclic.self = cyclic
  const NEVER = [undefined, () => {}, Symbol('s'), new (class Cat {})(), new Date(NaN), holey, cyclic]

  test.each([
    ['ordered', 'a', [...NEVER, null, NaN, -0, {}, '\ud800', ['\udc00'], [undefined], 2n ** 4000n]],
    ['utf8', 'a', [...NEVER, '\ud800', 1, ['a'], Buffer.from('a')]],
    ['binary', Buffer.of(1), [...NEVER, 'a', [1], new Uint16Array(1), new ArrayBuffer(1)]],
  ])('is refused as a %s key by every call', async (keyEncoding, good, bad) => {
    const db = await database({ keyEncoding })
    db.putSync(good, 'kept')
    for (const key of bad) {
      const calls = [
        () => db.putSync(key, 1),
        () => db.getSync(key),
        () => db.deleteSync(key),
        () => db.cursor().seekSync(key),
      ]
      if (key !== undefined) calls.push(() => db.rangeSync({ gte: key }))
      for (const call of calls) expect(call).toThrow(coded('EINVAL'))
      await expect(db.put(key, 1)).rejects.toEqual(coded('EINVAL'))
    }
    expect([...db.rangeSync()]).toEqual([{ key: good, value: 'kept' }])
  })

  test.each([
    ['msgpack', 'a', [...NEVER, '\ud800', { nested: [/x/] }, new WeakMap()]],
    ['json', 'a', [...NEVER, NaN, -0, 1n, new Date(0), new Map(), { lost: undefined }, Buffer.of(1)]],
    ['utf8', 'a', [...NEVER, '\ud800', 1, Buffer.from('a')]],
    ['binary', Buffer.of(1), [...NEVER, 'a', new Float32Array(1)]],
  ])('is refused as a %s value, and the transaction goes on', async (valueEncoding, good, bad) => {
    const db = await database({ valueEncoding })
    const env = await environmentWith({ cacheSize: 1 })
    await env.transaction(async (txn) => {
      await db.put('key', good, { txn })
      const cursor = db.cursor({ txn })
      await cursor.first()
      for (const value of bad) {
        await expect(db.put('key', value, { txn })).rejects.toEqual(coded('EINVAL'))
        expect(() => cursor.updateSync(value)).toThrow(coded('EINVAL'))
      }
    })
    expect(await db.get('key')).toEqual(good)
  })
})

test('keys that look alike stay apart, in their documented order', async () => {
  const db = await database({})
  const keys = [
    true,
    1,
    2 ** 53,
    1n,
    2n ** 53n,
    2n ** 53n + 1n,
    new Date(1),
    '1',
    'e\u0301',
    'é',
    Buffer.from('1'),
    [1],
    ['1'],
    ['1', ''],
    ['1\0'],
    [['1']],
  ]
  for (const [index, key] of [...keys.entries()].reverse()) db.putSync(key, index)
  expect([...db.rangeSync()]).toStrictEqual(keys.map((key, value) => ({ key, value })))
})

test('changing a key, a value or a result afterwards changes nothing stored', async () => {
  const db = await database({ keyEncoding: 'binary', valueEncoding: 'binary' })
  const [key, value] = [Buffer.of(1), Buffer.alloc(100_000, 2)]
  const stored = db.put(key, value)
  for (const buffer of [key, value]) buffer.fill(9)
  await stored
  db.getSync(Buffer.of(1)).fill(9)
  expect(db.getSync(Buffer.of(1)).every((byte) => byte === 2)).toBe(true)
})

test('a transaction that needs more than maxLocks fails alone, and names the setting', async () => {
  const env = await environmentWith({ maxLocks: 100 })
  const db = await env.openDatabase('db')
  await db.put('old', 1)
  const modest = env.begin()
  await db.put('modest', 1, { txn: modest })
  const greedy = env.transaction(async (txn) => {
    for (let key = 0; key < 1_000_000; key++) {
      await db.put(key, key, { txn })
      expect(keysOf(db)).toEqual(['old'])
    }
  })
  await expect(greedy).rejects.toEqual(coded('ENOMEM', /maxLocks/))
  await db.put('more', 1, { txn: modest })
  await modest.commit()
  expect(keysOf(db)).toEqual(['modest', 'more', 'old'])
})
