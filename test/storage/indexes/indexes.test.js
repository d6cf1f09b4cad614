import { describe, expect, test } from 'vitest'
import { encodeToken } from '../../../dist/src/api/page-token.js'
import { Bytes } from '../../../dist/src/common/bytes.js'
import { coded } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { isPending, until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()
let databases = 0

const EMAIL = { key: 'email', unique: true }
const CITY = { key: 'city' }

async function create(indexes, records = {}, options = {}) {
  const env = await environmentWith()
  const db = await env.openDatabase(`db${databases++}`, { indexes, ...options })
  for (const [key, value] of Object.entries(records)) db.putSync(key, value)
  return { env, db }
}

const primaryKeys = (db, name, options) =>
  db
    .index(name)
    .rangeSync(options)
    .toArray()
    .map(({ key }) => key)

describe('keys', () => {
  test('entries are in the order of index keys, null first, and then of primary keys', async () => {
    const ordered = [
      null,
      false,
      -1.5,
      0,
      1,
      1.25,
      2n,
      new Date(5),
      '',
      'a',
      'a\0',
      'ab',
      Buffer.of(0),
      [],
      [null],
      [1, [2]],
    ]
    const { db } = await create({ v: { key: 'a.v' } }, {}, { keyEncoding: 'binary' })
    const keys = [Buffer.of(), Buffer.of(0), Buffer.of(255)]
    const expected = ordered.flatMap((v, at) =>
      keys
        .map((key) => ({ key: Buffer.of(...key, ...key, at), value: { a: { v } }, indexKey: v }))
        .sort((a, b) => a.key.compare(b.key)),
    )
    for (const { key, value } of expected.toReversed()) db.putSync(key, value)
    const index = db.index('v')
    expect(await index.range().toArray()).toEqual(expected)
    for (const v of ordered) {
      expect(await index.get(v)).toEqual(expected.find(({ indexKey }) => indexKey === v))
      expect(index.countSync({ gte: v, lte: v })).toBe(3)
      expect(index.countSync({ gt: v })).toBe(3 * (ordered.length - 1 - ordered.indexOf(v)))
    }
    expect(index.keysSync({ prefix: 'a', reverse: true, limit: 7 }).toArray()).toEqual(
      [...'111222'].map((n) => (n > 1 ? 'a\0' : 'ab')).concat('a'),
    )
  })

  test('a record without the field is left out, and -0 is found as 0', async () => {
    const records = { a: {}, b: null, c: 'text', d: { constructor: -0 }, e: { constructor: undefined }, f: [] }
    const { db } = await create({ c: { key: 'constructor' } }, records)
    expect(primaryKeys(db, 'c')).toEqual(['d'])
    expect([await db.index('c').has(0), db.index('c').hasSync(1)]).toEqual([true, false])
  })

  test('a compound key may use the primary key, and multiEntry gives each distinct element', async () => {
    const { db } = await create({ tags: { key: ['$key.0', 'tags'], multiEntry: true } })
    await db.put(['t1', 1], { tags: ['x', 'y', 'x', null] })
    await db.put(['t1', 2], { tags: 'x' })
    await db.put(['t1', 3], { tags: [] })
    await db.put(['t2', 1], { tags: [new Date(1), new Date(1)] })
    expect(primaryKeys(db, 'tags', { prefix: ['t1', 'x'] })).toEqual([
      ['t1', 1],
      ['t1', 2],
    ])
    expect(
      db
        .index('tags')
        .keysSync({ prefix: ['t1'] })
        .toArray(),
    ).toEqual([
      ['t1', null],
      ['t1', 'x'],
      ['t1', 'x'],
      ['t1', 'y'],
    ])
    expect((await db.stat()).indexes).toEqual({ tags: { entries: 5, pages: 3, pageSize: 8192 } })
  })

  test.each([
    [{ a: 1, b: {} }, /index "ab" of "db\d+" cannot take the field "b" of "k": a key cannot hold/],
    [{ a: NaN, b: 1 }, /the field "a" of "k": a key cannot hold NaN/],
    [{ a: 1, b: 'x'.repeat(3000) }, /the field "b" of "k": .* bytes together, and the limit is/],
    [
      { a: Array.from({ length: 300 }, (_, n) => n), b: Array.from({ length: 300 }, (_, n) => n) },
      /"a" with "b".*90000 entries/,
    ],
  ])('a field that cannot be a key changes nothing, and its transaction goes on (%#)', async (value, message) => {
    const { env, db } = await create(
      { a: { key: '$key' }, ab: { key: ['a', 'b'], multiEntry: true } },
      { k: { a: 0, b: 0 } },
    )
    await env.transaction(async (txn) => {
      await expect(db.put('k', value, { txn })).rejects.toEqual(coded('EINVAL', message))
      await db.put('other', {}, { txn })
    })
    expect(await db.index('ab').range().toArray()).toEqual([{ key: 'k', value: { a: 0, b: 0 }, indexKey: [0, 0] }])
  })

  test('a key to look up may be longer than any entry', async () => {
    const { db } = await create({ email: EMAIL }, { a: { email: 'x'.repeat(2000) }, b: { email: 'y' } })
    const long = 'x'.repeat(9000)
    expect(await db.index('email').get(long)).toBeUndefined()
    expect([{ gt: long }, { lte: long }, { prefix: long }].map((bounds) => primaryKeys(db, 'email', bounds))).toEqual([
      ['b'],
      ['a'],
      [],
    ])
    await expect(db.index('email').get({})).rejects.toEqual(coded('EINVAL', /an index key cannot hold/))
  })

  test('pages go both ways over large values, and no token leaves the range', async () => {
    const { db } = await create({ email: EMAIL })
    const emails = [null, null, null, 'a', 'b', 'c', 'd', 'e']
    for (const [n, email] of emails.entries()) db.putSync(n, { email, filler: 'x'.repeat(n * 40_000) })
    for (const reverse of [false, true]) {
      const seen = []
      for (
        let page = {};
        (page = db.index('email').pageSync({ limit: 2, reverse, after: page.next })),
          seen.push(...page.entries),
          page.next;
      );
      expect(seen.map(({ key, value }) => [key, value.filler.length])).toEqual(
        (reverse ? [...emails.keys()].reverse() : [...emails.keys()]).map((n) => [n, n * 40_000]),
      )
      for (const place of [[0], [255], [0x40, 0x63]]) {
        const after = encodeToken(Bytes.from(Buffer.from(place)), `${db.name}/email`)
        const { entries } = await db.index('email').page({ gte: 'b', lte: 'd', limit: 9, reverse, after })
        expect(entries.filter(({ indexKey }) => indexKey < 'b' || indexKey > 'd')).toEqual([])
      }
    }
    expect(primaryKeys(db, 'email')).toEqual([...emails.keys()])
  })
})

describe('unique', () => {
  test('a conflict names both records and changes nothing, and null equals nothing', async () => {
    const records = {
      ann: { email: 'a', city: 'Oslo' },
      bob: { email: 'b', city: 'Rome' },
      c: { email: null },
      d: { email: null },
    }
    const { env, db } = await create({ city: CITY, email: EMAIL }, records)
    await env.transaction(async (txn) => {
      const message = /"bob" and "ann" in "db\d+" would both have "a" in the unique index "email"/
      await expect(db.put('bob', { email: 'a', city: 'Kyiv' }, { txn })).rejects.toEqual(coded('DB_KEYEXIST', message))
      await db.put('ann', { email: 'z', city: 'Oslo' }, { txn })
      await db.put('c', { email: 'a' }, { txn })
    })
    expect([primaryKeys(db, 'city'), primaryKeys(db, 'email')]).toEqual([
      ['ann', 'bob'],
      ['d', 'c', 'bob', 'ann'],
    ])
  })

  test.each(['serializable', 'snapshot', 'readCommitted', 'readUncommitted'])(
    'it holds under %s',
    async (isolation) => {
      const { env, db } = await create({ email: EMAIL })
      const [first, second] = [env.begin({ isolation }), env.begin({ isolation })]
      await db.put('ann', { email: 'a' }, { txn: first })
      const late = db.put('bob', { email: 'a' }, { txn: second })
      expect(await isPending(late)).toBe(true)
      const refused = expect(late).rejects.toEqual(
        coded(isolation === 'snapshot' ? 'DB_SNAPSHOT_CONFLICT' : 'DB_KEYEXIST', /"a" in/),
      )
      await first.commit()
      await refused
      await second.abort()
    },
  )

  test('a refused append uses no number', async () => {
    const { db } = await create({ email: EMAIL, number: { key: '$key' } }, {}, { type: 'recno' })
    await db.append({ email: 'a' })
    await expect(db.append({ email: 'a' })).rejects.toEqual(coded('DB_KEYEXIST'))
    expect(await db.append({ email: 'b' })).toBe(2)
    expect(db.index('number').keysSync().toArray()).toEqual([1, 2])
  })
})

describe('locks', () => {
  test('writers with the same index key do not wait, and unchanged entries are left alone', async () => {
    const { env, db } = await create({ city: CITY }, { ann: { city: 'Oslo' } })
    const txns = [0, 1, 2].map(() => env.begin({ noWait: true }))
    expect(db.index('city').countSync({ gte: 'Oslo', lte: 'Oslo', txn: txns[0] })).toBe(1)
    db.putSync('ann', { city: 'Oslo', age: 1 }, { txn: txns[1] })
    txns[0].commitSync()
    db.putSync('bob', { city: 'Oslo' }, { txn: txns[1] })
    db.putSync('cy', { city: 'Oslo' }, { txn: txns[2] })
    for (const txn of txns.slice(1)) txn.commitSync()
    expect(primaryKeys(db, 'city')).toEqual(['ann', 'bob', 'cy'])
  })

  test('a serializable read keeps out phantoms, and the error shows the index key', async () => {
    const { env, db } = await create(
      { city: { key: ['city', 'age'] }, email: EMAIL },
      { ann: { city: 'Oslo', age: 1 } },
    )
    const txn = env.begin()
    const write = (key, value) => env.transaction((txn) => db.put(key, value, { txn }), { noWait: true })
    expect(primaryKeys(db, 'city', { prefix: ['Oslo'], txn })).toEqual(['ann'])
    expect(await db.index('email').has('b', { txn })).toBe(false)
    await expect(write('bob', { city: 'Oslo', age: 7 })).rejects.toEqual(
      coded('DB_LOCK_NOTGRANTED', /\["Oslo", 7\] in "db\d+\/city"/),
    )
    await expect(write('bob', { email: 'b' })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED', /"b" in "db\d+\/email"/))
    await expect(write('ann', { city: 'Oslo', age: 1, x: 1 })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED', /"ann"/))
    await write('bob', { city: 'Rome', age: 7 })
    await txn.commit()
  })

  test('each isolation sees through an index what it sees of the records', async () => {
    const { env, db } = await create({ city: CITY }, { ann: { city: 'Oslo' } })
    const readers = ['snapshot', 'readCommitted', 'readUncommitted'].map((isolation) => env.begin({ isolation }))
    const seen = () =>
      [...readers, undefined].map((txn) =>
        db
          .index('city')
          .rangeSync({ txn })
          .toArray()
          .map(({ indexKey, value }) => indexKey + value.city)
          .join(),
      )
    await db.put('ann', { city: 'Rome' })
    const writer = env.begin()
    await db.put('ann', { city: 'Kyiv' }, { txn: writer })
    expect(seen()).toEqual(['OsloOslo', 'RomeRome', 'KyivKyiv', 'RomeRome'])
    for (const txn of [writer, ...readers]) await txn.abort()
  })

  test('a profile shows the index key', async () => {
    const { env, db } = await create({ email: EMAIL })
    await env.startProfile()
    const txn = env.begin()
    await db.put('ann', { email: 'ann@example.com' }, { txn })
    const late = db.put('bob', { email: 'ann@example.com' })
    await until(() => env.lockStat().locks > 3)
    await txn.abort()
    await late
    expect((await env.stopProfile()).objects).toMatchObject([{ database: `${db.name}/email`, key: 'ann@example.com' }])
  })
})

describe('definitions', () => {
  test('they are stored, and openDatabase refuses another of the same name', async () => {
    const { env, db } = await create({ email: EMAIL, city: { ...CITY, unique: false } })
    const again = (indexes, options) => env.openDatabase(db.name, { indexes, ...options })
    await again({ city: CITY })
    await expect(again({ fresh: CITY, email: CITY })).rejects.toEqual(
      coded('EINVAL', /"email" with another definition/),
    )
    await expect(db.createIndex('email', CITY)).rejects.toEqual(coded('EINVAL', /another definition/))
    await expect(again({ fresh: CITY }, { readOnly: true })).rejects.toEqual(coded('ENOENT', /no index named "fresh"/))
    await expect((await again({}, { readOnly: true })).dropIndex('city')).rejects.toEqual(coded('EACCES'))
    expect(await db.listIndexes()).toEqual({ city: CITY, email: EMAIL })
    expect(await env.listDatabases()).not.toContain('email')
  })

  test.each([
    [{ duplicates: 'sorted' }, CITY, /cannot have indexes/],
    [{ type: 'queue' }, CITY, /cannot have indexes/],
    [{ type: 'recno', renumber: true }, CITY, /cannot have indexes/],
    [{ valueEncoding: 'utf8' }, CITY, /'utf8' values .* have no fields/],
    [{}, { key: [] }, /dotted path/],
    [{}, { key: 'a..b' }, /dotted path/],
    [{}, { key: '$key.x' }, /dotted path/],
    [{}, { key: 'a'.repeat(2000) }, /the limit is/],
    [{}, { keyPath: 'a' }, /Did you mean key/],
    [{}, 'city', /must be an object/],
  ])('a bad one creates no database (%#)', async (options, definition, message) => {
    const env = await environmentWith()
    await expect(env.openDatabase('bad', { ...options, indexes: { i: definition } })).rejects.toEqual(
      coded('EINVAL', message),
    )
    expect(await env.listDatabases()).not.toContain('bad')
  })

  test('a dropped index is ENOENT, and its file goes, as it does with its database', async () => {
    const { env, db } = await create({ email: EMAIL, city: CITY }, { ann: { email: 'a' } })
    const files = () => Object.keys(env.bufferStat().databases).filter((name) => name.startsWith(`${db.name}/`))
    await db.dropIndex('email')
    await db.put('bob', { email: 'a' })
    await expect(db.index('email').get('a')).rejects.toEqual(coded('ENOENT', /has no index named "email"/))
    await expect(db.dropIndex('email')).rejects.toEqual(coded('ENOENT'))
    expect(files()).toEqual([`${db.name}/city`])
    const count = Object.keys(env.bufferStat().databases).length
    await env.removeDatabase(db.name)
    expect(Object.keys(env.bufferStat().databases)).toHaveLength(count - 2)
    await expect(db.createIndex('city', CITY)).rejects.toEqual(coded('EINVAL', /removed/))
  })
})

describe('blocking calls', () => {
  test('create, list and drop an index, with the errors of their async twins', async () => {
    const { db } = await create({}, { ann: { city: 'Oslo' }, bob: { city: 'Oslo' } })
    db.createIndexSync('byCity', CITY)
    expect(primaryKeys(db, 'byCity')).toEqual(['ann', 'bob'])
    expect(() => db.createIndexSync('one', { ...CITY, unique: true })).toThrow(
      coded('DB_KEYEXIST', /ann.*bob|bob.*ann/),
    )
    expect(() => db.createIndexSync('byCity', EMAIL)).toThrow(coded('EINVAL'))
    expect(db.listIndexesSync()).toEqual(await db.listIndexes())
    db.dropIndexSync('byCity')
    expect(db.listIndexesSync()).toEqual({})
    expect(() => db.dropIndexSync('byCity')).toThrow(coded('ENOENT'))
  })

  test('list more definitions than fit the first answer', async () => {
    const indexes = Object.fromEntries(Array.from('abcdefghijk', (name) => [name, { key: name.repeat(1600) }]))
    const { db } = await create(indexes)
    expect(db.listIndexesSync()).toMatchObject(indexes)
  })

  test("wait no longer than the lock timeout for their own thread's transaction", async () => {
    const env = await environmentWith({ lockTimeoutMs: 20 })
    const db = await env.openDatabase(`db${databases++}`)
    const txn = env.begin({ name: 'mine' })
    db.putSync('ann', {}, { txn })
    expect(() => db.createIndexSync('byCity', CITY)).toThrow(coded('DB_LOCK_TIMEOUT', /mine/))
    txn.abortSync()
  })
})
