import { expect, onTestFinished, test, vi } from 'vitest'
import { engineClientOf } from '../../../dist/src/api/internals.js'
import { coded, openEnvironment, scratchDirectory } from '../../support/environments.js'
import { contentOf, newDatabase, outcomeOf } from '../../support/locking.js'
import { HandGroup } from '../../replication/hand-group.js'
import { heldSyncs } from '../../support/held-syncs.js'
import { isPending } from '../../support/waiting.js'

const many = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)))

async function durableEnvironment() {
  const disk = heldSyncs()
  const env = await openEnvironment({ durability: 'sync' }, scratchDirectory(), disk.source)
  onTestFinished(disk.release)
  return { env, disk }
}

test('commits that share a key, a recno database or a scanned range share a sync', async () => {
  const { env, disk } = await durableEnvironment()
  const [db, log, rooms] = [
    await newDatabase(env),
    await newDatabase(env, {}, { type: 'recno' }),
    await newDatabase(env),
  ]
  const workloads = [
    () => env.transaction(async (txn) => db.put('n', ((await db.get('n', { txn })) ?? 0) + 1, { txn })),
    () => db.increment('m'),
    () => env.transaction((txn) => log.append(1, { txn })),
    () => env.transaction(async (txn) => rooms.put(await rooms.count({ txn }), 1, { txn })),
  ]
  for (const work of workloads) {
    const [{ syncs }, { commits }] = [env.logStat(), env.txnStat()]
    disk.hold()
    const done = many(100, work)
    // While the disk stands still, all get as far as their commit.
    await expect.poll(() => disk.waitingCommits(env)).toBe(100)
    expect(env.txnStat().commits).toBe(commits)
    disk.release()
    await done
    expect(env.logStat().syncs - syncs).toBeLessThan(5)
  }
  expect([await db.get('n'), await db.get('m'), await log.count(), await rooms.count()]).toEqual([100, 100, 100, 100])
  expect(env.lockStat()).toMatchObject({ locks: 0, passedEarly: expect.toSatisfy((count) => count >= 4 * 99) })
})

test('only work that can run again passes, and it ends after the commit that it passed', async () => {
  const { env, disk } = await durableEnvironment()
  const db = await newDatabase(env, { key: 'old' })
  disk.hold()
  const write = db.put('key', 'new')
  const seen = []
  const read = async (txn) => seen.push(await db.get('key', { txn, forUpdate: true }), await db.get('key', { txn }))
  const dependents = [
    env.transaction(read, { durability: 'none' }),
    env.transaction(read, { isolation: 'readCommitted' }),
    env.transaction(read, { isolation: 'snapshot' }),
    env.transaction((parent) => env.transaction(read, { parent })),
    env.transaction((txn) => read(txn).then(() => Promise.reject({ code: 'thrown' }))),
    db.put('key', 'other', { noOverwrite: true }),
  ].map(outcomeOf)
  await expect.poll(() => seen.length).toBeGreaterThanOrEqual(8)
  expect(new Set(seen)).toEqual(new Set(['new']))
  expect(await isPending(Promise.race(dependents))).toBe(true)
  expect([await db.get('key'), contentOf(db)]).toEqual(['old', { key: 'old' }])
  expect(await outcomeOf(env.transaction(read, { noWait: true }))).toBe('DB_LOCK_NOTGRANTED')
  const txn = env.begin()
  const waits = db.get('key', { txn })
  expect(await isPending(waits)).toBe(true)
  disk.release()
  await write
  expect(await waits).toBe('new')
  await txn.commit()
  expect(await Promise.all(dependents)).toEqual(['ok', 'ok', 'ok', 'ok', 'thrown', 'DB_KEYEXIST'])
})

test("a prepared transaction, and a transaction's own locks, keep others waiting until the commit is final", async () => {
  const { env, disk } = await durableEnvironment()
  const db = await newDatabase(env)
  const prepared = env.begin()
  await db.put('prepared', 1, { txn: prepared })
  await prepared.prepare('xid')
  disk.hold()
  const lock = (txn) => env.locks.get(txn.id, 'own', 'write')
  const commits = [prepared.commit(), env.transaction((txn) => Promise.all([lock(txn), db.put('other', 1, { txn })]))]
  await expect.poll(() => disk.waitingCommits(env)).toBe(2)
  for (const work of [(txn) => db.get('prepared', { txn }), lock]) {
    await expect(env.transaction(work, { lockTimeoutMs: 5 })).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
  }
  disk.release()
  await Promise.all(commits)
})

test('a reader of a commit that the group does not acknowledge gets an error in place of the data', async () => {
  const { env } = await new HandGroup().open()
  const db = await env.openDatabase('data')
  await env.replication.start({ role: 'master', acks: 'quorum', sites: 3, ackTimeoutMs: 20 })
  expect(await outcomeOf(db.put('key', 1))).toBe('DB_REP_UNKNOWN_OUTCOME')
  const read = (txn) => db.get('key', { txn })
  for (const work of [read, (txn) => read(txn).then((value) => Promise.reject(new Error(`found ${value}`)))]) {
    await expect(env.transaction(work)).rejects.toEqual(coded('DB_REP_UNAVAIL', /changed nothing/))
  }
  expect(await env.transaction((txn) => db.get('another', { txn }))).toBeUndefined()
})

test("async commits of durability 'write' share writes, and their thread reads them although it has not awaited them", async () => {
  const disk = heldSyncs()
  const env = await openEnvironment({ durability: 'write' }, scratchDirectory(), disk.source)
  const db = await newDatabase(env)
  const before = disk.logWrites()
  await many(32, async (client) => {
    for (let round = 0; round < 100; round++) await db.put(client, round)
  })
  expect(disk.logWrites() - before).toBeLessThan(3200 / 4)

  const blocking = env.begin()
  for (const [value, read] of [
    () => db.getSync(5),
    () => contentOf(db)[5],
    () => env.transactionSync((txn) => db.getSync(5, { txn }), { noWait: true }),
    () => db.getSync(5, { txn: blocking }),
  ].entries()) {
    const puts = many(8, (key) => db.put(key, value))
    expect(read()).toBe(value)
    await puts
  }
  await blocking.commit()
})

test('a consumer finds the records of a commit that it depends on', async () => {
  const { env, disk } = await durableEnvironment()
  const [db, jobs] = [await newDatabase(env), await newDatabase(env, {}, { type: 'queue' })]
  disk.hold()
  const append = env.transaction((txn) => Promise.all([db.put('jobs', 1, { txn }), jobs.append('job', { txn })]))
  await expect.poll(() => disk.waitingCommits(env)).toBe(1)
  expect(await jobs.consume()).toBeUndefined()
  const taken = env.transaction(async (txn) => [await db.get('jobs', { txn }), (await jobs.consume({ txn }))?.value])
  await expect.poll(() => disk.waitingCommits(env)).toBe(2)
  disk.release()
  expect(await taken).toEqual([1, 'job'])
  await append
})

test("a consumer takes its thread's appends of durability 'write' in order, although they were not awaited", async () => {
  const jobs = await newDatabase(await openEnvironment({ durability: 'write' }), {}, { type: 'queue' })
  const appends = many(3, (job) => jobs.append(job))
  jobs.appendSync(3)
  expect([0, 1, 2, 3].map(() => jobs.consumeSync()?.value)).toEqual([0, 1, 2, 3])
  await appends
})

test('an async write of several steps asks for its sync before a blocking call waits for its lock', async () => {
  const { env } = await durableEnvironment()
  const log = await newDatabase(env, {}, { type: 'recno' })
  const rings = vi.spyOn(engineClientOf(env).engine.transactions.batch, 'ring')
  const txn = env.begin()
  const append = log.append('entry')
  expect([log.getSync(1, { txn }), rings.mock.calls.length]).toEqual(['entry', 1])
  await Promise.all([append, txn.commit()])
})
