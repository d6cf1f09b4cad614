import { expect, test } from 'vitest'
import { engineClientOf, localDatabaseOf, putUntil } from '../../../dist/src/api/internals.js'
import { TransactionHandle } from '../../../dist/src/api/transaction.js'
import { Bytes } from '../../../dist/src/common/bytes.js'
import { coded, openEnvironment, requestRestart } from '../../support/environments.js'
import { formatOf } from '../../support/features.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread, stopFlag } from '../../support/threads.js'
import { until } from '../../support/waiting.js'
import { readerOf } from '../expiry/reader.js'

const environmentWith = sharedEnvironments()
const EMAIL = { key: 'email', unique: true }
let databases = 0

async function filled(count, options) {
  const env = await environmentWith()
  const db = await env.openDatabase(`db${databases++}`, options)
  env.transactionSync((txn) => {
    for (let n = 0; n < count; n++) db.putSync(n, { email: `u${n}`, group: n % 10 }, { txn })
  })
  return { env, db }
}

/** Starts a build, and returns once it waits for a lock. */
async function waitingBuild(env, db) {
  const { conflicts } = env.lockStat()
  const build = db.createIndex('email', EMAIL)
  await until(() => env.lockStat().conflicts > conflicts)
  return { build }
}

test('an index is built while other threads write through older handles', async () => {
  const { env, db } = await filled(3000)
  const flag = stopFlag()
  const churn = async ({ env, random, stopped }, name) => {
    const db = await env.openDatabase(name)
    for (let count = 0; !stopped(); env.statistics.register(name, 'add', 1)) {
      const key = random(3500)
      if (++count % 4 === 0) db.deleteSync(key)
      else db.putSync(key, { email: `u${key}/${random(3)}`, group: random(10) })
    }
  }
  const writers = [1, 2].map((seed) => inThread(env, churn, db.name, { flag, seed }))
  const moreWrites = (before = env.statistics.get(db.name) ?? 0) =>
    until(() => env.statistics.get(db.name) > before + 200)
  await moreWrites()
  await Promise.all([
    db.createIndex('email', EMAIL),
    db.createIndex('email', EMAIL),
    db.createIndex('group', { key: 'group' }),
  ])
  await moreWrites()
  flag.stop()
  await Promise.all(writers)
  expect([await db.index('email').count(), await db.index('group').count()]).toEqual(Array(2).fill(await db.count()))
  expect(await env.verify()).toEqual({ problems: [] })
})

test('a build waits for an earlier writer, and is newer than an earlier snapshot', async () => {
  const { env, db } = await filled(3)
  const [writer, snapshot] = [env.begin(), env.begin({ isolation: 'snapshot' })]
  await db.put('late', { email: 'late' }, { txn: writer })
  const { build } = await waitingBuild(env, db)
  await writer.commit()
  await build
  expect((await db.index('email').get('late')).key).toBe('late')
  await expect(db.index('email').count({ txn: snapshot })).rejects.toEqual(coded('DB_SNAPSHOT_CONFLICT', /newer than/))
  await snapshot.abort()
})

test('during a build readers find no index, and after a restart it starts again', async () => {
  const { env, db } = await filled(600, { expiry: true })
  // The build deletes an expired record that it meets, and must wait for this reader of it.
  const txn = await readerOf(env, db, 'last', (txn) => db.hasSync('last', { txn }))
  await until(() => !db.hasSync('last'))
  const { build } = await waitingBuild(env, db)
  await expect(db.index('email').get('u0')).rejects.toEqual(coded('ENOENT'))
  await expect(db.put('new', { email: 'u0' })).rejects.toEqual(coded('DB_KEYEXIST'))
  expect([await db.listIndexes(), await env.verify()]).toEqual([{}, { problems: [] }])
  requestRestart(env)
  await build
  await txn.abort()
  expect(await db.index('email').count()).toBe(600)
})

test('a drop that deadlocks with an older reader of the index gives way, and tries again', async () => {
  const { env, db } = await filled(3, { indexes: { email: EMAIL } })
  const txn = env.begin()
  await db.index('email').has('u1', { txn })
  const { conflicts } = env.lockStat()
  const drop = db.dropIndex('email')
  await until(() => env.lockStat().conflicts > conflicts)
  await db.put(1, { email: 'new' }, { txn })
  await txn.commit()
  await drop
  expect(await db.listIndexes()).toEqual({})
})

test('a build inside a transaction that has written names the way out, and leaves nothing', async () => {
  const { env, db } = await filled(3)
  const impatient = await openEnvironment({ lockTimeoutMs: 20 }, env.home)
  const handle = await impatient.openDatabase(db.name)
  await env.transaction(async (txn) => {
    await db.put(9, {}, { txn })
    await expect(handle.createIndex('email', EMAIL)).rejects.toEqual(
      coded('DB_LOCK_TIMEOUT', /make it after that has ended/),
    )
  })
  expect(env.bufferStat().databases).not.toHaveProperty([`${db.name}/email`])
})

test('the sweep and a build fit a small lock table, and only their use ends format 1', async () => {
  const env = await openEnvironment({ maxLocks: 40 })
  await env.openDatabase('plain', { expiry: false, indexes: {} })
  expect(formatOf(env.home).version).toBe(1)
  const db = await env.openDatabase('db', { expiry: true })
  for (let n = 0; n < 100; n++) db.putSync(n, { email: n })
  await db.createIndex('email', EMAIL)
  expect(formatOf(env.home)).toEqual({ version: 2, features: ['indexes', 'expiry'] })
  // They expire together, and a put may find that the sweep has taken the last free lock.
  for (let n = 0, time = Date.now() + 200; n < 100; n++)
    await until(() =>
      putUntil(db, n, { email: n }, {}, time).then(
        () => true,
        () => false,
      ),
    )
  await until(async () => (await db.stat()).indexes.email.entries === 0)
})

test.each([
  [{ email: 'u5' }, coded('DB_KEYEXIST', /"odd" and 5 in .* "u5" in the unique index "email"/)],
  [{ email: {} }, coded('EINVAL', /index "email" .* field "email" of "odd"/)],
])('a record that does not fit leaves no index (%#)', async (value, error) => {
  const { env, db } = await filled(600, { expiry: true })
  await db.put('odd', value)
  await expect(db.createIndex('email', EMAIL)).rejects.toEqual(error)
  expect([await db.listIndexes(), env.bufferStat().databases[`${db.name}/email`]]).toEqual([{}, undefined])
  await putUntil(db, 'odd', value, {}, 1)
  await db.createIndex('email', EMAIL)
  expect(await db.index('email').count()).toBe(600)
})

test('verify finds an index or an expiry time that differs from the records', async () => {
  const { env, db } = await filled(3, { expiry: true, indexes: { email: EMAIL } })
  const { file, indexes } = localDatabaseOf(db).method
  const client = engineClientOf(env)
  const behindItsBack = (change) =>
    env.transactionSync((txn) => client.engine.driver.call(change, TransactionHandle.backendOf(txn, client.scope).txn))
  const problems = async () => (await env.verify()).problems.join('\n')
  await db.put(0, { email: 'u0' }, { ttlMs: 3_600_000 })
  behindItsBack((txn) => file.records.delete(txn, Bytes.from(Buffer.of(0x20))))
  expect(await problems()).toMatch(/1 expiry times that belong to no record/)
  expect(await problems()).toMatch(/"db\d+\/email": .* 1 entries that match no record, such as "u0" for 0/)
  behindItsBack((txn) => indexes.current()[0].entries.delete(txn, Bytes.from(Buffer.from('\x40u1\0\0'))))
  expect(await problems()).toMatch(/lacks 1 entries, such as "u1" for 1/)
  await env.removeDatabase(db.name)
})
