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
