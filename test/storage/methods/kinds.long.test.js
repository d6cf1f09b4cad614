import fs from 'node:fs'
import path from 'node:path'
import { describe, expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { randomIntegers } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()
let databases = 0

const KINDS = Object.entries({
  btree: {},
  hash: { type: 'hash' },
  unsorted: { duplicates: 'unsorted' },
  'sorted hash': { type: 'hash', duplicates: 'sorted' },
  recordNumbers: { recordNumbers: true },
  recno: { type: 'recno' },
  renumber: { type: 'recno', renumber: true },
  queue: { type: 'queue' },
})
const isRanked = ({ recordNumbers, renumber }) => recordNumbers || renumber

async function create(options) {
  const env = await environmentWith()
  const db = await env.openDatabase(`db-${++databases}`, options)
  const times = (count, work) =>
    env.transactionSync((txn) => Array.from({ length: count }, (_, at) => work(at + 1, { txn })))
  const pagesFor = async (work) => {
    // The purge's requests count too, so it must have nothing left to do.
    await env.checkpoint()
    const before = env.bufferStat().databases[db.name].requests
    work()
    return env.bufferStat().databases[db.name].requests - before
  }
  return { env, db, times, pagesFor }
}

describe.for(KINDS)('%s', ([, options]) => {
  test('has page counts that add up to its file', async () => {
    const { home } = await environmentWith()
    await (await environmentWith()).checkpoint()
    const others = fs.readdirSync(home)
    const { env, db, times } = await create({ ...options, pageSize: 512 })
    times(1200, (n, txn) => db.putSync(options.duplicates && n > 800 ? 1 : n, `${n}`.repeat(n % 40 ? 12 : 300), txn))
    times(300, (n, txn) => db.deleteSync(n + 100, txn))
    await env.checkpoint()
    const stat = await db.stat()
    const file = fs.readdirSync(home).find((name) => name.startsWith('data.') && !others.includes(name))
    const pages = Object.entries(stat).filter(([name]) => /^(buckets|pages|\w+Pages)$/.test(name))
    expect(pages.reduce((sum, [, count]) => sum + count, 0) * 512).toBe(fs.statSync(path.join(home, file)).size)
    expect(stat).toMatchObject({ records: 900, keys: options.duplicates ? 500 : 900, pageSize: 512 })
    if (stat.type === 'queue') return
    expect(stat.duplicatePages > 0).toBe(options.duplicates !== undefined)
    expect(stat.bigPages ?? stat.overflowPages).toBeGreaterThan(20)
  })

  test('has a fast stat that reads a few pages, and is exact or as last saved', async () => {
    const { env, db, times, pagesFor } = await create({ ...options, pageSize: 512 })
    const isExact = options.recordNumbers || db.type === 'recno'
    times(500, (n, txn) => db.putSync(n, n, txn))
    expect((await (await env.openDatabase(db.name, { readOnly: true })).stat()).records).toBe(500)
    expect(db.statSync({ fast: true }).records).toBe(isExact ? 500 : 0)
    db.statSync()
    db.deleteSync(1)
    expect(await pagesFor(() => expect(db.statSync({ fast: true }).keys).toBe(isExact ? 499 : 500))).toBeLessThan(16)
    expect(db.statSync({ fast: true })).not.toHaveProperty('freePages')
  })

  test('locks a key by itself, unless it is ranked, and names the lock', async () => {
    const { env, db } = await create(options)
    const [first, second] = [env.begin(), env.begin({ noWait: true })]
    db.putSync(7, 'a', { txn: first })
    const name = isRanked(options) ? /the record numbers/ : /write 7 in "db-/
    expect(() => db.putSync(7, 'b', { txn: second })).toThrow(coded('DB_LOCK_NOTGRANTED', name))
    if (!isRanked(options)) db.putSync(8, 'b', { txn: second })
    first.abortSync()
    second.commitSync()
    expect(db.statSync().records).toBe(isRanked(options) ? 0 : 1)
  })

  test('keeps a missing key missing, and a scanned range as it was', async () => {
    const { env, db } = await create(options)
    for (const read of [(txn) => db.getSync(5, { txn }), (txn) => [...db.rangeSync({ txn })]]) {
      const [reader, writer] = [env.begin(), env.begin({ noWait: true })]
      read(reader)
      expect(() => db.putSync(5, 'a', { txn: writer })).toThrow(coded('DB_LOCK_NOTGRANTED'))
      reader.abortSync()
      writer.abortSync()
    }
  })

  test('refuses a snapshot’s write of a key that has changed', async () => {
    const { env, db } = await create(options)
    db.putSync(1, 'a')
    for (const [key, write] of [
      [1, (txn) => db.deleteSync(1, { txn })],
      [2, (txn) => db.putSync(2, 'z', { txn, noOverwrite: true })],
    ]) {
      const txn = env.begin({ isolation: 'snapshot' })
      db.putSync(key, 'b')
      expect(() => write(txn)).toThrow(coded('DB_SNAPSHOT_CONFLICT'))
      txn.abortSync()
    }
  })

  test('shows each record once to a scan that deletes as it goes', async () => {
    const { env, db, times } = await create({ ...options, pageSize: 512 })
    const values = times(200, (n, txn) => (db.putSync(n, n, txn), n))
    const seen = []
    env.transactionSync((txn) => {
      for (const { key, value } of db.rangeSync({ txn })) if (db.deleteSync(key, { txn })) seen.push(value)
    })
    expect(seen.sort((a, b) => a - b)).toEqual(values)
  })
})

describe('a hash database', () => {
  test.for([undefined, 1, 8, 200])('grows a bucket at a time, with fillFactor %s', async (fillFactor) => {
    const { db, times } = await create({ type: 'hash', fillFactor, pageSize: 1024, keyEncoding: 'binary' })
    const keyOf = (n) => Buffer.from(new Uint32Array([0, n << 16, n << 16]).buffer)
    let buckets = 0
    times(4000, (n, txn) => {
      db.putSync(keyOf(n), 'value', txn)
      if (n > 300) return
      expect(db.statSync({ fast: true }).buckets - buckets).toBeLessThanOrEqual(3)
      buckets = db.statSync({ fast: true }).buckets
    })
    const stat = db.statSync()
    const perBucket = 4000 / stat.buckets / (fillFactor ?? 15)
    expect([perBucket > 0.6, perBucket < 1.4]).toEqual([true, true])
    if (fillFactor === 200) expect(stat.overflowPages).toBeGreaterThan(stat.buckets)
    else expect(stat.overflowPages).toBeLessThan(stat.buckets / 2)
  })

  test('shows a cursor each record once while it grows', async () => {
    const { db, times } = await create({ type: 'hash', pageSize: 512 })
    const keys = times(300, (n, txn) => (db.putSync(n, n, txn), n))
    const seen = []
    const cursor = db.cursor()
    for (let entry, added = 0; (entry = cursor.nextSync());) {
      if (typeof entry.key === 'number') times(8, (_, txn) => db.putSync(`new ${added++}`, 0, txn))
      seen.push(entry.key)
    }
    expect(new Set(seen).size).toBe(seen.length)
    expect(seen.filter((key) => typeof key === 'number').sort((a, b) => a - b)).toEqual(keys)
  })

  test('has no order to seek in', async () => {
    const { db } = await create({ type: 'hash' })
    expect(() => db.rangeSync({ gte: 1 })).toThrow(coded('EINVAL', /hash/))
    await expect(db.cursor().seek(1)).rejects.toEqual(coded('EINVAL', /hash/))
  })
})

describe('duplicates', () => {
  test.for(['unsorted', 'sorted'])('%s take keys of 2 KiB, and name their limit', async (duplicates) => {
    const { db } = await create({ type: 'hash', duplicates, keyEncoding: 'binary' })
    for (const key of [Buffer.alloc(2339), Buffer.alloc(2339, 255)]) {
      for (const value of ['a', 'b'.repeat(9000)]) db.putSync(key, value)
      expect(db.cursor().findSync(key, 'b'.repeat(9000)).key).toEqual(key)
    }
    expect(() => db.putSync(Buffer.alloc(2340), 'a')).toThrow(coded('EINVAL', /2340 bytes.* 2339/))
    expect(db.getSync(Buffer.alloc(5000))).toBeUndefined()
  })

  test.for([
    ['unsorted', 0],
    ['sorted', 0],
    ['sorted', 200],
  ])('%s, alike for %d bytes, are added and found in a few pages', async ([duplicates, alike]) => {
    const { db, times, pagesFor } = await create({ duplicates, pageSize: 512, valueEncoding: 'utf8' })
    const valueOf = (n) => '='.repeat(alike) + String(n).padStart(6, '0')
    times(4000, (n, txn) => db.putSync('key', valueOf(2 * n), txn))
    const cursor = db.cursor()
    const work = () => {
      db.putSync('key', valueOf(3001))
      expect(db.getSync('key')).toBe(valueOf(2))
      if (duplicates === 'sorted') expect(cursor.findSync('key', valueOf(5000))).toBeDefined()
    }
    expect(await pagesFor(work)).toBeLessThan(alike ? 700 : 60)
  })

  test.for(['unsorted', 'sorted'])('%s are counted, and passed over a key at a time', async (duplicates) => {
    const { db } = await create({ duplicates })
    for (const [key, value] of ['a1', 'a2', 'a3', 'b1', 'c1', 'c2']) db.putSync(key, value)
    const cursor = db.cursor()
    const step = (move) => [cursor[move](), cursor.countSync()]
    expect(Array(4).fill('nextKeySync').map(step)).toEqual([
      [{ key: 'a', value: '1' }, 3],
      [{ key: 'b', value: '1' }, 1],
      [{ key: 'c', value: '1' }, 2],
      [undefined, 2],
    ])
    expect(Array(3).fill('prevKeySync').map(step)).toEqual([
      [{ key: 'b', value: '1' }, 1],
      [{ key: 'a', value: '3' }, 3],
      [undefined, 3],
    ])
  })

  test('that are long and crowd into one gap stay in order, under a cursor and a snapshot', async () => {
    const { db, times } = await create({ duplicates: 'sorted', pageSize: 512, valueEncoding: 'utf8' })
    const values = ['0', '4', '5', '9'].map((digit) => '='.repeat(200) + digit)
    for (const value of values) db.putSync('key', value)
    const snapshot = db.rangeSync()
    const cursor = db.cursor()
    cursor.findSync('key', values[2])
    const added = times(300, (n, txn) => {
      const value = values[1] + (n % 2 ? 1000 + n : 9000 - n)
      db.putSync('key', value, txn)
      return value
    })
    expect([...db.rangeSync()].map(({ value }) => value)).toEqual([...values, ...added].sort())
    expect([...snapshot].map(({ value }) => value)).toEqual(values)
    expect([cursor.currentSync().value, cursor.prevSync().value]).toEqual([values[2], `${values[1]}8998`])
  })
})

describe('record numbers', () => {
  test('are found in a few pages, as the index grows and shrinks', async () => {
    const { env, db, times, pagesFor } = await create({ recordNumbers: true, pageSize: 512 })
    times(5000, (n, txn) => db.putSync((n * 7) % 5000, n, txn))
    expect(await pagesFor(() => expect(db.getAtSync(4321).key).toBe(4320))).toBeLessThan(80)
    times(4000, (n, txn) => db.deleteSync(n + 99, txn))
    await env.checkpoint()
    expect([100, 101, 1000, 1001].map((number) => db.getAtSync(number)?.key)).toEqual([99, 4100, 4999, undefined])
  })

  test('follow scattered deletes with renumber', async () => {
    const { db, times } = await create({ type: 'recno', renumber: true })
    const random = randomIntegers(1)
    const list = times(9000, (n, txn) => (db.appendSync(n, txn), n))
    for (const count of [3500, 5400]) {
      times(count, (_, txn) => {
        const index = random(list.length)
        db.deleteSync(index + 1, txn)
        list.splice(index, 1)
      })
      expect([...db.rangeSync()]).toEqual(list.map((value, index) => ({ key: index + 1, value })))
    }
  })

  test.for(KINDS.slice(-3))('may lie far past the end of %s, up to a limit', async ([, options]) => {
    const { db } = await create(options)
    db.appendSync('first')
    db.putSync(2 ** 48 - 2, 'far')
    expect(db.appendSync('last')).toBe(2 ** 48 - 1)
    expect(() => db.appendSync('more')).toThrow(coded('EINVAL', /is the last/))
    db.deleteSync(1)
    expect([...db.rangeSync({ gt: 0 })][0]).toEqual({ key: 2 ** 48 - (options.renumber ? 3 : 2), value: 'far' })
    for (const key of [0, -1, 1.5, '1', 2 ** 48, NaN]) expect(() => db.getSync(key)).toThrow(coded('EINVAL'))
  })

  test('of recno are given to one appender at a time, so that an abort leaves no hole', async () => {
    const { env, db } = await create({ type: 'recno' })
    const txn = env.begin()
    db.appendSync('aborted', { txn })
    const second = db.append('kept')
    txn.abortSync()
    expect(await second).toBe(1)
  })
})

test('a fixed length limits structured values without spoiling them', async () => {
  for (const valueEncoding of ['msgpack', 'json']) {
    const { db } = await create({ type: 'queue', recordLength: 20, padByte: 0, valueEncoding })
    expect(db.getSync(db.appendSync({ id: 1 }))).toEqual({ id: 1 })
    expect(() => db.appendSync('x'.repeat(20))).toThrow(coded('EINVAL', /recordLength/))
  }
})

test('a method of another kind is refused by name', async () => {
  const { db } = await create({})
  for (const method of ['append', 'consume', 'getAt']) {
    await expect(db[method]()).rejects.toEqual(coded('EINVAL', new RegExp(`${method} needs`)))
  }
})

test('an option that equals its default does not contradict a database created without it', async () => {
  const { env, db } = await create({ type: 'queue' })
  await env.openDatabase(db.name, { padByte: 32, extentSize: 0 })
  await expect(env.openDatabase(db.name, { padByte: 0 })).rejects.toEqual(coded('EINVAL', /padByte/))
})
