import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { encodeToken } from '../../dist/src/api/page-token.js'
import { Bytes } from '../../dist/src/common/bytes.js'
import { coded, requestRestart } from '../support/environments.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()
let databases = 0

async function create(options) {
  const env = await environmentWith()
  return { env, db: await env.openDatabase(`db${databases++}`, { pageSize: 512, ...options }) }
}

const KINDS = {
  btree: {},
  counted: { recordNumbers: true },
  unsorted: { duplicates: 'unsorted' },
  sorted: { duplicates: 'sorted' },
  hash: { type: 'hash' },
  'hash with duplicates': { type: 'hash', duplicates: 'sorted' },
  recno: { type: 'recno' },
  renumbered: { type: 'recno', renumber: true },
  queue: { type: 'queue' },
}

/** Keys 1 to 40, with three values each where that is possible. Some values are large, and long ones start alike. */
async function filled(options) {
  const { env, db } = await create({ ...options, valueEncoding: 'utf8' })
  for (let key = 1; key <= 40; key++) {
    for (const copy of options.duplicates ? 'abc' : 'a')
      db.putSync(key, `${'x'.repeat(key % 4 ? 5 : 700)}${key}${copy}`)
  }
  return { env, db, all: db.rangeSync().toArray() }
}

function readPages(db, options) {
  const pages = [db.pageSync(options)]
  while (pages.at(-1).next) pages.push(db.pageSync({ ...options, after: pages.at(-1).next }))
  return pages.map(({ entries }) => entries)
}

describe('a prefix', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'b', '\0', '\u{10ffff}'), maxLength: 3 })
  const bytes = fc.array(fc.constantFrom(0, 1, 254, 255), { maxLength: 3 }).map((each) => Buffer.from(each))
  const element = fc.oneof(fc.constantFrom('a', 'a\0', 'ab', 1, 1.5, 255, [], [1], [1, 1], Buffer.of(0), new Date(1)))
  const tuple = fc.array(element, { maxLength: 3 })
  const kindOf = (key) => key.constructor
  const startsWith = (key, prefix) =>
    kindOf(key) === kindOf(prefix) &&
    JSON.stringify([...key].slice(0, [...prefix].length)) === JSON.stringify([...prefix])

  test.each([
    ['ordered', undefined, fc.oneof(text, bytes, tuple)],
    ['ordered', 'sorted', fc.oneof(text, bytes, tuple)],
    ['utf8', undefined, text],
    ['binary', undefined, bytes],
    ['binary', 'unsorted', bytes],
  ])('selects the %s keys that start so, within any bounds (duplicates: %s)', async (keyEncoding, duplicates, key) => {
    const { db } = await create({ keyEncoding, duplicates })
    fc.sample(key, { numRuns: 300, seed: 1 }).forEach((each, index) => db.putSync(each, index))
    const bounds = fc.record({ gt: key, gte: key, lt: key, lte: key, reverse: fc.boolean() }, { requiredKeys: [] })
    const property = fc.property(key, fc.oneof(fc.constant({}), bounds), (prefix, others) => {
      const expected = [...db.keysSync({ ...others })].filter((each) => startsWith(each, prefix))
      expect(db.keysSync({ ...others, prefix }).toArray()).toEqual(expected)
      expect(db.countSync({ ...others, prefix })).toBe(expected.length)
    })
    fc.assert(property, { numRuns: 80 })
  })

  test('that is longer than any key matches nothing, and one that cannot be a prefix is refused', async () => {
    const { db } = await create()
    db.putSync('k'.repeat(100), 1)
    expect(db.countSync({ prefix: 'k'.repeat(100) })).toBe(1)
    expect(db.countSync({ prefix: 'k'.repeat(5000) })).toBe(0)
    expect(() => db.range({ prefix: 7 })).toThrow(coded('EINVAL', /put it in an array/))
    await expect((await create(KINDS.hash)).db.count({ prefix: 'k' })).rejects.toEqual(coded('EINVAL', /Use a btree/))
    await expect((await create(KINDS.queue)).db.count({ prefix: 1 })).rejects.toEqual(coded('EINVAL', /Use bounds/))
  })
})

describe.each(Object.entries(KINDS))('%s', (_, kind) => {
  const isOrdered = kind.type !== 'hash'

  test('keys, count, has, getMany and pages agree with range at every isolation', async () => {
    const { env, db, all } = await filled(kind)
    const firstValueOf = (key) => all.find((entry) => entry.key === key)?.value
    for (const isolation of [undefined, 'serializable', 'snapshot', 'readCommitted', 'readUncommitted']) {
      const txn = isolation && env.begin({ isolation })
      expect(await db.keys({ txn }).toArray()).toEqual(all.map(({ key }) => key))
      expect([await db.count({ txn }), db.countSync({ txn, limit: 7 })]).toEqual([all.length, 7])
      expect([await db.has(4, { txn }), db.hasSync(5, { txn }), db.hasSync(41, { txn })]).toEqual([true, true, false])
      expect(await db.getMany([8, 99, 1, 8], { txn })).toEqual([8, 99, 1, 8].map(firstValueOf))
      expect(readPages(db, { txn, limit: 7 }).flat()).toEqual(all)
      expect(readPages(db, { txn, limit: 2, reverse: true }).flat()).toEqual(all.toReversed())
      expect(readPages(db, { txn, limit: all.length / 2 })).toHaveLength(2)
      await txn?.commit()
    }
  })

  test('no forged token reaches outside the range or harms the engine', async () => {
    const { env, db } = await filled(kind)
    const range = isOrdered ? { gt: 10, lt: 20 } : {}
    const inRange = db.rangeSync(range).toArray()
    const tokens = Array.from({ length: 39 }, (_, index) => db.pageSync({ limit: index * 3 + 1 }).next).filter(Boolean)
    const real = fc.constantFrom(...tokens).map((token) => Buffer.from(token, 'base64url').subarray(4))
    const noise = fc.oneof(fc.uint8Array({ maxLength: 12 }), fc.uint8Array({ minLength: 200, maxLength: 300 }))
    const changed = fc
      .tuple(real, fc.nat(12), noise)
      .map(([start, cut, end]) => Buffer.concat([start.subarray(0, cut), end]))
    const isolation = fc.constantFrom('serializable', 'readCommitted', 'snapshot')
    const property = fc.property(
      fc.oneof(real, noise, changed),
      fc.boolean(),
      isolation,
      (place, reverse, isolation) => {
        const options = { ...range, reverse, limit: 200, after: encodeToken(Bytes.from(place), db.name) }
        let entries = []
        try {
          entries = env.transactionSync((txn) => db.pageSync({ ...options, txn }).entries, { isolation })
        } catch (error) {
          expect(error).toEqual(coded('EINVAL', /after is damaged/))
        }
        expect(entries).toEqual((reverse ? inRange.toReversed() : inRange).slice(inRange.length - entries.length))
      },
    )
    fc.assert(property, { numRuns: 60 })
  })

  test.runIf(isOrdered)('deleteRange deletes its range, up to a limit, and an abort brings it back', async () => {
    const { env, db, all } = await filled(kind)
    const values = (entries) => entries.map(({ value }) => value)
    const txn = env.begin()
    expect(await db.deleteRange({ gte: 1, txn })).toBe(all.length)
    expect([db.countSync({ txn }), db.countSync()]).toEqual([0, all.length])
    await txn.abort()
    const kept = all.filter(({ key }) => key <= 10 || key > 30)
    expect(db.deleteRangeSync({ gt: 10, lte: 30 })).toBe(all.length - kept.length)
    expect(await db.deleteRange({ gte: 1, reverse: true, limit: 4 })).toBe(4)
    expect(values(await db.range().toArray())).toEqual(values(kept.slice(0, -4)))
  })
})

test('a token is URL-safe, outlives its record, and is refused if any character is changed', async () => {
  const { db } = await filled({})
  const { next } = await db.page({ limit: 3 })
  expect(next).toMatch(/^[\w-]+$/)
  await db.delete(3)
  expect((await db.page({ limit: 1, after: next })).entries[0].key).toBe(4)
  const changed = [...next].map((char, at) => next.slice(0, at) + (char === 'A' ? 'B' : 'A') + next.slice(at + 1))
  for (const after of [...changed, '', next.slice(0, -1), `${next}=`, ` ${next}`, null, 5]) {
    await expect(db.page({ limit: 1, after })).rejects.toEqual(coded('EINVAL', /after/))
  }
  await expect((await filled({})).db.page({ limit: 1, after: next })).rejects.toEqual(
    coded('EINVAL', /not from a page/),
  )
  for (const options of [undefined, {}, { limit: 0 }])
    expect(() => db.pageSync(options)).toThrow(coded('EINVAL', /limit/))
})

test.each([undefined, 'unsorted', 'sorted'])(
  'keys, count and has read no value (duplicates: %s)',
  async (duplicates) => {
    const { env, db } = await create({ valueEncoding: 'binary', duplicates })
    for (const key of [1, 2, 3]) await db.put(key, Buffer.alloc(100_000))
    await env.checkpoint()
    const pagesReadBy = (read) => {
      const { hits, misses } = env.bufferStat()
      read()
      const after = env.bufferStat()
      return after.hits + after.misses - hits - misses
    }
    expect(pagesReadBy(() => db.getSync(1))).toBeGreaterThan(200)
    expect(pagesReadBy(() => [db.keysSync().toArray(), db.countSync(), db.hasSync(1)])).toBeLessThan(50)
  },
)

test('getMany and count see one state, though commits land while they run', async () => {
  const { env, db } = await create()
  const keys = Array.from({ length: 3000 }, (_, key) => key)
  env.transactionSync((txn) => keys.forEach((key) => db.putSync(key, 0, { txn })))
  // The first key and the last always have the same value, and one of two keys is always there.
  const change = (round) =>
    env.transactionSync((txn) => {
      for (const key of [0, 2999]) db.putSync(key, round, { txn })
      db.deleteSync(round % 2 ? -1 : 5000, { txn })
      db.putSync(round % 2 ? 5000 : -1, 0, { txn })
    })
  change(0)
  let round = 0
  for (let overlaps = 0; overlaps < 3;) {
    const before = round
    let writer = setImmediate(function write() {
      change(++round)
      writer = setImmediate(write)
    })
    const [values, count] = await Promise.all([db.getMany([...keys, ...keys, ...keys]), db.count()])
    clearImmediate(writer)
    expect([values.at(-1), count]).toEqual([values[0], 3001])
    if (round > before) overlaps++
  }
})

test("count, has and deleteRange keep phantoms out, and run in their transaction's call order", async () => {
  const { env, db } = await create()
  await db.put(['a', 1], 1)
  const tryPut = (key) => env.transaction((txn) => db.put(key, 1, { txn }), { noWait: true })
  for (const read of [
    (txn) => db.count({ prefix: ['a'], txn }),
    (txn) => db.has(['a', 2], { txn }),
    (txn) => db.deleteRange({ prefix: ['a'], txn }),
  ]) {
    const txn = env.begin()
    await read(txn)
    await expect(tryPut(['a', 2])).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
    await tryPut(['b', 1])
    await txn.abort()
  }
  const results = await env.transaction((txn) =>
    Promise.all([
      db.count({ txn }),
      db.deleteRange({ prefix: ['a'], txn }),
      db.put(['a', 3], 3, { txn }),
      db.getMany(
        [
          ['a', 1],
          ['a', 3],
        ],
        { txn },
      ),
    ]),
  )
  expect(results).toEqual([2, 1, undefined, [undefined, 3]])
})

test('deleteRange is applied once across a restart, and bad calls change nothing', async () => {
  const { env, db } = await filled({})
  await expect(db.deleteRange({ prefix: undefined })).rejects.toEqual(coded('EINVAL', /use truncate/))
  await expect(db.getMany('abc')).rejects.toEqual(coded('EINVAL', /array of keys/))
  const readOnly = await env.openDatabase(db.name, { readOnly: true })
  await expect(readOnly.deleteRange({ gt: 0 })).rejects.toEqual(coded('EACCES'))
  requestRestart(env)
  expect(await Promise.all([db.deleteRange({ gt: 30 }), db.getMany([1])])).toEqual([10, ['xxxxx1a']])
  expect(await db.count()).toBe(30)
})

test('toArray returns what is left, and disposal ends a range', async () => {
  const { db } = await filled({})
  const range = db.keys({ lte: 3 })
  expect(await Promise.all([range.next(), range.toArray(), range.toArray()])).toEqual([
    { done: false, value: 1 },
    [2, 3],
    [],
  ])
  const [awaited, blocking] = [db.range(), db.rangeSync()]
  await awaited[Symbol.asyncDispose]()
  blocking[Symbol.dispose]()
  expect([await awaited.toArray(), blocking.toArray()]).toEqual([[], []])
})
