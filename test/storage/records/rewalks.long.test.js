import { expect, onTestFinished, test } from 'vitest'
import { LogReader } from '../../../dist/src/regions/log/log-reader.js'
import { Visibility } from '../../../dist/src/regions/txn/visibility.js'
import { newDatabase, outcomeOf } from '../../support/locking.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()

function countCalls({ prototype }, method) {
  const counted = prototype[method]
  const work = { calls: 0 }
  prototype[method] = function (...args) {
    work.calls++
    return counted.apply(this, args)
  }
  onTestFinished(() => void (prototype[method] = counted))
  return work
}

function fill(env, db, count) {
  env.transactionSync((txn) => {
    for (let key = 0; key < count; key++) db.putSync(key, key, { txn })
  })
}

const WAYS = {
  'in one transaction': (env, all) => env.transactionSync(all),
  'in a child': (env, all) => env.transactionSync((parent) => env.transactionSync(all, { parent })),
  'in a snapshot': (env, all) => env.transactionSync(all, { isolation: 'snapshot' }),
  'with no transaction': (_, all) => all(undefined),
}

test.for(
  Object.keys(WAYS).flatMap((way) => [
    { way, reverse: false },
    { way, reverse: true },
    { way, type: 'hash' },
  ]),
)('taking the first record and deleting it $way visits few cells ($reverse $type)', async ({ way, reverse, type }) => {
  const env = await environmentWith()
  const db = await newDatabase(env, {}, { type })
  fill(env, db, 2000)
  const keepsTombstones = db.range()
  const visits = countCalls(Visibility, 'hides')
  let taken = 0
  WAYS[way](env, (txn) => {
    for (let key; ([key] = db.keysSync({ limit: 1, reverse, txn })), key !== undefined; taken++)
      db.deleteSync(key, { txn })
  })
  expect([taken, await db.count()]).toEqual([2000, 0])
  expect(visits.calls / taken).toBeLessThan(50)
  expect(await keepsTombstones.toArray()).toHaveLength(2000)
})

test(`scans that jump over tombstones agree with a model (seed ${seedOr(1)})`, async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, {}, { pageSize: 512 })
  const random = randomIntegers(seedOr(1))
  fill(env, db, 400)
  let committed = new Set(db.keysSync())
  const snapshots = []
  const check = (keys, txn) => {
    const [gte, reverse, limit] = [random(2) * random(400), random(2) === 0, 1 + random(3)]
    const lt = gte + random(2) * random(400) + 1
    const all = [...keys]
      .filter((key) => key >= gte && (lt === gte + 1 || key < lt))
      .sort((a, b) => (reverse ? b - a : a - b))
    expect([...db.keysSync({ gte, lt: lt === gte + 1 ? undefined : lt, reverse, limit, txn })]).toEqual(
      all.slice(0, limit),
    )
  }
  const change = (keys, parent, depth) => {
    const [txn, own] = [env.begin({ parent }), new Set(keys)]
    for (let step = random(12); step > 0; step--) {
      const [move, key] = [random(6), random(400)]
      if (move === 0)
        for (let each = key; each < key + 120; each++)
          if (own.delete(each)) db.deleteSync(each, { txn })
          else if (move === 1) db.putSync(key, own.add(key).size, { txn })
          else if (move === 2 && depth < 2) {
            const after = change(own, txn, depth + 1)
            own.clear()
            for (const each of after) own.add(each)
          }
      for (const [keys, reader] of [[own, txn], [committed, undefined], ...snapshots]) check(keys, reader)
    }
    const commits = random(3) > 0
    txn[commits ? 'commitSync' : 'abortSync']()
    return commits ? own : new Set(keys)
  }
  for (let round = 0; round < 150; round++) {
    if (round % 25 === 0) snapshots.push([committed, env.begin({ isolation: 'snapshot' })])
    if (round % 25 === 20) {
      fill(env, db, 400)
      committed = new Set(Array.from({ length: 400 }, (_, key) => key))
    }
    committed = change(committed, undefined, 0)
  }
  for (const [, txn] of snapshots) txn.abortSync()
})

test('a serializable scan locks the tombstones that it jumps over', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  fill(env, db, 500)
  const keepsTombstones = db.range()
  await db.deleteRange({ lt: 499 })
  expect(await db.count()).toBe(1)
  const txn = env.begin()
  const visits = countCalls(Visibility, 'hides')
  expect([await db.count({ txn }), visits.calls < 10]).toEqual([1, true])
  expect(await outcomeOf(env.transaction((txn) => db.put(250, 1, { txn }), { noWait: true }))).toBe(
    'DB_LOCK_NOTGRANTED',
  )
  await txn.commit()
  await db.put(250, 1)
  expect(await db.keys().toArray()).toEqual([250, 499])
  await keepsTombstones.return()
})

test.for(['a snapshot', 'a plain read'])(
  '%s walks a long chain of versions once, and lets timers run',
  async (reader) => {
    const env = await environmentWith()
    const db = await newDatabase(env, { key: 'then' })
    const txn = env.begin({ isolation: 'snapshot' })
    const [writing, reading] = reader === 'a snapshot' ? [{}, { txn }] : [{ txn }, {}]
    for (let version = 0; version < 30_000; version++) db.putSync('key', version, writing)
    const reads = countCalls(LogReader, 'read')
    let readsAtTurn
    setImmediate(() => (readsAtTurn = reads.calls))
    expect(await db.get('key', reading)).toBe('then')
    expect(readsAtTurn).toBeLessThan(30_000)
    reads.calls = 0
    db.putSync('key', 'later', writing)
    expect([db.getSync('key', reading), await db.range(reading).toArray()]).toEqual([
      'then',
      [{ key: 'key', value: 'then' }],
    ])
    expect(reads.calls).toBeLessThan(500)
    await txn.commit()
    expect(await db.get('key')).toBe('later')
  },
)

test("a plain read does not go by its mark once a child's abort has let another commit to the key", async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, { key: 'first' })
  const parent = env.begin()
  const rewrite = (txn) => {
    for (let version = 0; version < 300; version++) db.putSync('key', version, { txn })
  }
  const child = env.begin({ parent })
  rewrite(child)
  expect(db.getSync('key')).toBe('first')
  child.abortSync()
  db.putSync('key', 'second')
  rewrite(parent)
  expect(db.getSync('key')).toBe('second')
  parent.abortSync()
})
