import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { open } from 'clowderdb'
import { ClowderLevel } from 'clowderdb/level'
import fc from 'fast-check'
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { ROOT, runNode } from '../../support/application.js'
import { coded, scratchDirectory } from '../../support/environments.js'
import { seedOr } from '../../support/seeds.js'

const home = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
let env
let count = 0

beforeAll(async () => void (env = await open(home, { cacheSize: 1024 * 1024, maxTransactions: 16 })))
afterAll(async () => {
  expect(await env.verify()).toEqual({ problems: [] })
  await env.close()
  fs.rmSync(home, { recursive: true })
})

async function openLevel(options) {
  const db = new ClowderLevel(home, { database: `level ${count++}`, ...options })
  onTestFinished(() => db.close())
  await db.open()
  return db
}

const puts = (keys, value) => keys.map((key) => ({ type: 'put', key, value }))

test('ranges, seeks and reads ahead agree with a sorted array', async () => {
  const db = await openLevel({ pageSize: 512 })
  const name = (number) => String(number).padStart(3, '0')
  const keys = Array.from({ length: 150 }, (_, index) => name(2 * index + 2))
  await db.batch(puts(keys, 'value'))
  const key = fc.nat(304).map(name)
  const range = fc.record({ gt: key, gte: key, lt: key, lte: key, reverse: fc.boolean() }, { requiredKeys: [] })
  const moves = fc.array(fc.oneof(key, fc.integer({ min: 1, max: 60 })))
  await fc.assert(
    fc.asyncProperty(range, moves, async (range, moves) => {
      const { gt = '', gte, lt = 'z', lte, reverse } = range
      const isInside = (key) => (gte ? key >= gte : key > gt) && (lte ? key <= lte : key < lt)
      const all = reverse ? keys.filter(isInside).reverse() : keys.filter(isInside)
      let left = [...all]
      const iterator = db.keys({ ...range })
      for (const move of moves) {
        if (typeof move === 'number') {
          expect(await iterator.nextv(move)).toEqual(left.splice(0, move))
        } else {
          iterator.seek(move)
          left = isInside(move) ? all.filter((key) => (reverse ? key <= move : key >= move)) : []
        }
      }
      expect(await iterator.all()).toEqual(left)
    }),
    { seed: seedOr(1), numRuns: 200 },
  )
})

test('snapshots far outnumber the transactions allowed, and each keeps its moment', async () => {
  const db = await openLevel({ durability: 'none' })
  const snapshots = []
  for (let version = 0; version < 100; version++) {
    await db.put('key', String(version))
    for (let copy = 0; copy < 100; copy++) snapshots.push(db.snapshot())
  }
  await db.del('key')
  for (const [index, snapshot] of snapshots.entries()) {
    if (index % 50 === 0) expect(db.getSync('key', { snapshot })).toBe(String(Math.floor(index / 100)))
    await snapshot.close()
  }
  await env.checkpoint()
  expect(env.logStat().retainedBy.reason).toBe('checkpoint')
})

test('a read that waits for pages sees no write that was called after it', async () => {
  const db = await openLevel()
  const keys = Array.from({ length: 1500 }, (_, index) => `key ${index}`)
  await db.batch(puts(keys, 'old'.padEnd(1500)))
  const [values, entries] = await Promise.all([db.getMany(keys), db.values().all(), db.batch(puts(keys, 'new'))])
  expect(new Set([...values, ...entries])).toEqual(new Set(['old'.padEnd(1500)]))
})

test('writes that are not awaited apply in order, one that fails takes no other along, and close waits', async () => {
  const db = await openLevel({ valueEncoding: 'buffer' })
  const reused = Buffer.alloc(1)
  const writes = Array.from({ length: 200 }, (_, index) =>
    db.batch(puts(index === 100 ? ['half', 'k'.repeat(5000)] : ['last', `key ${index}`], reused.fill(index))),
  )
  const [outcomes] = await Promise.all([Promise.allSettled(writes), db.close()])
  expect(outcomes.flatMap(({ reason }) => reason ?? [])).toEqual([coded('EINVAL', /the key has 5000 bytes/)])
  await db.open()
  expect(await db.getMany(['last', 'key 99', 'half'])).toEqual([Buffer.of(199), Buffer.of(99), undefined])
})

test('a write with sync is durable when it returns', async () => {
  const db = await openLevel({ durability: 'none' })
  // The purge of earlier aborts would add to the log at a moment of its own.
  await env.checkpoint()
  await db.put('key', 'x'.repeat(100_000), { sync: true })
  const { current, durable } = db.environment.logStat()
  expect(durable).toEqual(current)
  expect(await db.values().all()).toEqual(['x'.repeat(100_000)])
})

test("another database's snapshot is refused", async () => {
  const [db, other] = [await openLevel(), await openLevel()]
  await expect(db.get('key', { snapshot: other.snapshot() })).rejects.toEqual(coded('EINVAL', /snapshot/))
  expect(() => db.iterator({ snapshot: other.snapshot() })).toThrow(coded('EINVAL'))
})

test('a directory of its own is created only if allowed, keeps its data, and is locked to other processes', async () => {
  const location = path.join(scratchDirectory(), 'level')
  const db = new ClowderLevel(location, { valueEncoding: 'json', compression: false })
  await expect(db.open({ createIfMissing: false })).rejects.toMatchObject({ cause: coded('ENOENT', /does not exist/) })
  expect(fs.existsSync(location)).toBe(false)
  await db.open()
  await db.put('key', { n: 1 })
  const script = `new (require('clowderdb/level').ClowderLevel)(process.argv[1]).open()
    .catch(({ cause }) => console.log(cause.code))`
  expect(await runNode(ROOT, '--input-type=commonjs', '-e', script, location)).toMatchObject({
    stdout: 'LEVEL_LOCKED\n',
  })
  await db.close()
  await db.open()
  expect(await db.get('key')).toEqual({ n: 1 })
  await db.close()
})

test("a directory of LevelDB's is not taken for an empty database", async () => {
  const location = scratchDirectory()
  fs.writeFileSync(path.join(location, 'CURRENT'), 'MANIFEST-000002\n')
  await expect(new ClowderLevel(location).open()).rejects.toMatchObject({ cause: coded('EINVAL', /LevelDB/) })
  expect(fs.readdirSync(location)).toEqual(['CURRENT'])
})

test('clear takes its place among writes that are not awaited', async () => {
  const db = await openLevel()
  const key = fc.constantFrom('a', 'b', 'c', 'd')
  const calls = fc.array(fc.tuple(fc.constantFrom('put', 'put', 'del', 'clear'), key), { maxLength: 12 })
  const model = new Map()
  const property = fc.asyncProperty(calls, async (list) => {
    const pending = list.map(([method, key], index) => {
      if (method === 'put') return (model.set(key, `${index}`), db.put(key, `${index}`))
      if (method === 'del') return (model.delete(key), db.del(key))
      for (const each of model.keys()) if (each >= key) model.delete(each)
      return db.clear({ gte: key })
    })
    await Promise.all(pending)
    expect(new Map(await db.iterator().all())).toEqual(model)
  })
  await fc.assert(property, { seed: seedOr(1), numRuns: 60 })

  const many = Array.from({ length: 2500 }, (_, index) => `key ${index}`)
  await Promise.all([db.batch(puts(many, 'old')), db.clear(), db.put('key 999', 'new')])
  expect(await db.iterator().all()).toEqual([['key 999', 'new']])
})

test.each(['opening', 'open'])('a buffer may be reused as soon as a call on an %s database returns', async (status) => {
  const db = new ClowderLevel(home, { database: `level ${count++}`, keyEncoding: 'buffer', valueEncoding: 'view' })
  onTestFinished(() => db.close())
  if (status === 'open') await db.open()
  const reused = Buffer.alloc(1)
  const withByte = (byte, call) => [call(reused.fill(byte)), reused.fill(0xee)][0]
  await Promise.all([
    ...[1, 2, 3].map((byte) => withByte(byte, (key) => db.put(key, key))),
    withByte(4, (key) => db.batch([{ type: 'put', key, value: key }])),
    withByte(2, (key) => db.del(key)),
    withByte(3, (key) => db.clear({ gte: key, lte: key })),
  ])
  await withByte(5, (key) => db.batch().put(key, key)).write()
  expect((await db.iterator().all()).flat().map(([byte]) => byte)).toEqual([1, 1, 4, 4, 5, 5])
  expect(await withByte(4, (key) => db.hasMany([key]))).toEqual([true])
})

test('every call refuses a txn option, and writes nothing', async () => {
  const db = await openLevel()
  await db.put('a', 'kept')
  const txn = env.begin()
  onTestFinished(() => txn.abort())
  const calls = [
    () => db.put('a', 'lost', { txn }),
    () => db.del('a', { txn }),
    () => db.clear({ txn }),
    () => db.batch(puts(['a'], 'lost'), { txn }),
    () => db.batch([{ type: 'del', key: 'a', txn }]),
    () => db.batch().del('a', { txn }),
    () => db.batch().del('a').write({ txn }),
    () => db.sublevel('part').put('a', 'lost', { txn }),
    () => db.get('a', { txn }),
    () => db.getSync('a', { txn }),
    () => db.getMany(['a'], { txn }),
    () => db.has('a', { txn }),
    () => db.keys({ txn }),
  ]
  for (const call of calls) await expect(async () => call(), String(call)).rejects.toEqual(coded('EINVAL', /txn/))
  expect(await db.iterator().all()).toEqual([['a', 'kept']])
})
