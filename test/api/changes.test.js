import fs from 'node:fs'
import { Readable } from 'node:stream'
import { open } from 'clowderdb'
import { prometheusText } from 'clowderdb/metrics'
import { expect, test } from 'vitest'
import { EnvironmentHandle } from '../../dist/src/api/environment.js'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { engineOf, formatOf } from '../support/features.js'
import { inThread } from '../support/threads.js'
import { isPending, until } from '../support/waiting.js'

const SMALL_LOG = { logFileSize: 16384 }

async function start(options, home) {
  const env = await openEnvironment(options, home)
  return { env, db: await env.openDatabase('db', { changeFeed: true }) }
}

/** Each commit up to now, as `[key, previous, value]` for each of its changes. */
async function commitsOf(env, options) {
  const commits = []
  for await (const { changes } of env.changes({ databases: ['db'], until: await env.position(), ...options })) {
    commits.push(changes.map(({ key, previous, value }) => [key, previous, value]))
  }
  return commits
}

/** Adds about 100 KB of log that concerns no feed, and lets the log go that nothing holds. */
async function churn(env) {
  const other = await env.openDatabase('other')
  for (let count = 0; count < 50; count++) await other.put('key', String(count % 10).repeat(1000))
  await env.checkpoint()
}

test('a feed gives each commit whole, and nothing that was undone', async () => {
  const { env, db } = await start()
  const other = await env.openDatabase('other')
  await db.put('kept', { count: 1, text: 'the same' })
  const early = env.begin()
  await db.put('early', 1, { txn: early })
  await env
    .transaction((txn) => db.put('child', 1, { txn }).then(() => Promise.reject('no')), { parent: early })
    .catch(() => {})
  await early.prepare(Buffer.from('xid'))
  const after = await env.position()

  await env.transaction(async (txn) => {
    await db.put('kept', { count: 2, text: 'the same' }, { txn })
    await db.put('passing', 1, { txn })
    await other.put('key', 1, { txn })
    const child = env.begin({ parent: txn })
    await db.put('kept', 'undone', { txn: child })
    await db.put('undone', 1, { txn: child })
    await child.abort()
    await db.put('new', 1, { txn })
    await db.put('new', 2, { txn })
    await db.delete('passing', { txn })
  })
  const aborted = env.begin()
  await db.put('aborted', 1, { txn: aborted })
  await aborted.abort()
  await other.put('key', 2)
  await early.commit()
  await db.deleteRange({ prefix: 'ne' })
  await db.truncate()
  expect(await commitsOf(env, { after })).toEqual([
    [
      ['kept', { count: 1, text: 'the same' }, { count: 2, text: 'the same' }],
      ['new', undefined, 2],
    ],
    [['early', undefined, 1]],
    [['new', 2, undefined]],
    [
      ['early', 1, undefined],
      ['kept', { count: 2, text: 'the same' }, undefined],
    ],
  ])
})

test('it follows hash, recno and large values, and names each database', async () => {
  const env = await openEnvironment()
  const kinds = {
    hash: { type: 'hash' },
    recno: { type: 'recno' },
    bytes: { valueEncoding: 'binary', recordNumbers: true },
  }
  const [hash, recno, bytes] = await Promise.all(
    Object.entries(kinds).map(([name, options]) => env.openDatabase(name, { ...options, changeFeed: true })),
  )
  const feed = env.changes({ databases: Object.keys(kinds) })
  const [large, larger] = [Buffer.alloc(20_000, 'ab'), Buffer.alloc(300_000, 'xyz')]
  await env.transaction((txn) => Promise.all([hash.put(['a', 1], 'h', { txn }), recno.append('r', { txn })]))
  await bytes.put('key', large)
  await bytes.putStream('key', Readable.from([larger]))
  await bytes.delete('key')
  const next = async () => (await feed.next()).value.changes
  expect(await next()).toEqual([
    { database: 'hash', key: ['a', 1], value: 'h', previous: undefined },
    { database: 'recno', key: 1, value: 'r', previous: undefined },
  ])
  const text = ([{ previous, value }]) => [previous?.toString(), value?.toString()]
  expect([await next(), await next(), await next()].map(text)).toEqual([
    [undefined, String(large)],
    [String(large), String(larger)],
    [String(larger), undefined],
  ])
})

test('an expiry shows as a delete', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { changeFeed: true, expiry: true, indexes: { byName: { key: 'name' } } })
  const feed = env.changes({ databases: ['db'] })
  await db.put('key', { name: 'brief' }, { ttlMs: 1 })
  expect([(await feed.next()).value.changes, (await feed.next()).value.changes]).toEqual([
    [{ database: 'db', key: 'key', value: { name: 'brief' }, previous: undefined }],
    [{ database: 'db', key: 'key', value: undefined, previous: { name: 'brief' } }],
  ])
})

test('it goes on through a compaction, and ends at a new name', async () => {
  const { env, db } = await start()
  await env.transaction((txn) =>
    Promise.all(Array.from({ length: 60 }, (_, key) => db.put(key, String(key).repeat(2000), { txn }))),
  )
  await db.deleteRange({ lt: 59 })
  const feed = env.changes({ databases: ['db'] })
  await db.compact()
  await db.put(59, 'short')
  await env.renameDatabase('db', 'other')
  expect((await feed.next()).value.changes).toEqual([
    { database: 'db', key: 59, value: 'short', previous: '59'.repeat(2000) },
  ])
  await expect(feed.next()).rejects.toEqual(coded('ENOENT', /"db" was removed or renamed/))
})

test('verify finds a consumer whose place is not in the log', async () => {
  const { env } = await start()
  const { feeds } = EnvironmentHandle.backendOf(env)
  await feeds.write(undefined, (txn) => feeds.consumers.store(txn, 'lost', 2 ** 40))
  expect((await env.verify()).problems).toEqual([expect.stringMatching(/the catalog.*consumer "lost"/)])
  await env.removeConsumer('lost')
})

test('it waits for commits of any thread, through a restart, until it is ended', async () => {
  const { env, db } = await start()
  const controller = new AbortController()
  const [returned, signalled, closed] = [{}, { signal: controller.signal }, {}].map((options) =>
    env.changes({ databases: ['db'], ...options }),
  )
  const firsts = Promise.all([returned.next(), signalled.next(), closed.next()])
  expect(await isPending(firsts)).toBe(true)
  requestRestart(env)
  await inThread(env, async ({ env }) => (await env.openDatabase('db')).putSync('key', 1))
  const [{ value }, ...others] = await firsts
  expect(others.map((other) => other.value)).toEqual([value, value])
  expect(await db.get('key')).toBe(1)
  expect(engineOf(env).log.durable).toBeGreaterThanOrEqual(parseInt(value.position, 16))
  expect(await env.position()).toBe(value.position)

  const lasts = Promise.allSettled([returned.next(), signalled.next(), closed.next()])
  await returned.return()
  controller.abort('enough')
  await env.close()
  expect((await lasts).map(({ value, reason }) => reason ?? value.done)).toEqual([true, 'enough', true])
})

test('a feed that starts now has the commits that readers do not see yet', async () => {
  const { env, db } = await start({ durability: 'sync' })
  const committing = db.put('key', 1)
  const feed = env.changes({ databases: ['db'] })
  expect((await feed.next()).value.changes).toMatchObject([{ key: 'key' }])
  await committing
})

test('a consumer resumes where it stopped, and its log is kept across restarts and in a backup', async () => {
  const [home, backup] = [scratchDirectory(), scratchDirectory()]
  const { env, db } = await start(SMALL_LOG, home)
  const feed = env.changes({ databases: ['db'], consumer: 'mailer' })
  const long = env.begin()
  await db.put('long', 0, { txn: long })
  await churn(env)
  for (const key of ['a', 'b', 'c']) await db.put(key, 1)
  const [a, b] = [(await feed.next()).value.position, (await feed.next()).value.position]
  await env.transaction((txn) => feed.acknowledge(a, { txn }))
  await env.transaction((txn) => feed.acknowledge(b, { txn }).then(() => Promise.reject('no'))).catch(() => {})
  await expect(feed.acknowledge('00000000ffffff00')).rejects.toEqual(coded('EINVAL', /has not come to/))
  await feed.return()
  await long.commit()
  await churn(env)
  expect(env.logStat()).toMatchObject({
    consumers: [{ name: 'mailer', position: a, isTooOld: false }],
    retainedBy: { reason: 'consumer', name: 'mailer' },
  })
  expect(prometheusText(env)).toMatch(/^clowderdb_consumer_lag_bytes{feed_consumer="mailer"} \d{6}$/m)
  await env.backup(backup)
  await env.close()

  for (const directory of [home, backup]) {
    const again = await openEnvironment(SMALL_LOG, directory)
    await churn(again)
    expect((await commitsOf(again, { consumer: 'mailer' })).flat().map(([key]) => key)).toEqual(['b', 'c', 'long'])
    await again.removeConsumer('mailer')
    await expect(again.removeConsumer('mailer')).rejects.toEqual(coded('ENOENT'))
    await churn(again)
    expect(again.logStat().files).toBeLessThanOrEqual(2)
  }
})

test('one that falls too far behind gets an error, and one with nothing to read does not fall behind', async () => {
  const { env, db } = await start({ ...SMALL_LOG, maxRetainedLog: 256 * 1024 })
  await env.changes({ databases: ['db'], consumer: 'absent' }).return()
  const waiting = env.changes({ databases: ['db'], consumer: 'idle' }).next()
  for (let round = 0; round < 5; round++) {
    await churn(env)
    await until(() => env.logStat().consumers[1]?.lagBytes < 2 * SMALL_LOG.logFileSize)
  }
  expect(env.logStat().consumers.map(({ isTooOld }) => isTooOld)).toEqual([true, false])
  expect(fs.readdirSync(env.home).filter((name) => name.startsWith('log.')).length).toBeLessThan(18)
  await db.put('key', 1)
  expect((await waiting).value.changes).toHaveLength(1)
  await expect(commitsOf(env, { consumer: 'absent' })).rejects.toEqual(coded('DB_POSITION_TOO_OLD', /maxRetainedLog/))
  expect(await commitsOf(env, { consumer: 'absent', after: await env.position() })).toEqual([])
  expect(env.logStat().consumers[0].isTooOld).toBe(false)
})

test('what it cannot tell ends it, after the commits before that', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { changeFeed: false })
  const before = await env.position()
  await db.put('unfed', 1)
  expect(formatOf(env.home).version).toBe(1)
  await expect(commitsOf(env)).rejects.toEqual(coded('EINVAL', /has no change feed/))
  await env.openDatabase('db', { changeFeed: true })
  expect(formatOf(env.home).features).toEqual(['changeFeed'])
  await expect(commitsOf(env, { after: before })).rejects.toEqual(coded('DB_POSITION_TOO_OLD', /with no feed/))

  const after = await env.position()
  await db.put('small', 1)
  await db.put('large', 'x'.repeat(50_000))
  const limited = env.changes({ databases: ['db'], after, maxCommitBytes: 40_000 })
  expect((await limited.next()).value.changes[0].key).toBe('small')
  const { code, message } = await limited.next().catch((error) => error)
  expect([code, (await limited.next()).done]).toEqual(['ENOMEM', true])

  const skipping = env.changes({ databases: ['db'], after: /position (\w+)/.exec(message)[1] })
  await db.put('last', 1)
  expect((await skipping.next()).value.changes[0].key).toBe('last')
  await env.removeDatabase('db')
  await expect(skipping.next()).rejects.toEqual(coded('ENOENT', /"db" was removed/))
})

test('a change that a child undid before the feed began does not end the feed', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db')
  const parent = env.begin()
  const child = env.begin({ parent })
  await db.put('undone', 1, { txn: child })
  await child.abort()
  await env.openDatabase('db', { changeFeed: true })
  const after = await env.position()
  await db.put('kept', 2, { txn: parent })
  await parent.commit()
  expect(await commitsOf(env, { after })).toEqual([[['kept', undefined, 2]]])
})

test('bad input is refused, and moves no consumer', async () => {
  const { env, db } = await start()
  await env.changes({ databases: ['db'], consumer: 'name' }).return()
  await db.put('key', 'x'.repeat(100))
  const { consumers } = env.logStat()
  const inRecord = (parseInt(await env.position(), 16) - 8).toString(16).padStart(16, '0')
  for (const options of [undefined, { databases: [] }, { databases: ['db'], after: 'soon' }, { databases: [''] }]) {
    expect(() => env.changes(options)).toThrow(/^EINVAL/)
  }
  for (const after of [inRecord, '0000100000000000']) {
    for (const consumer of [undefined, 'name']) {
      const feed = env.changes({ databases: ['db'], after, consumer })
      await expect(feed.next()).rejects.toEqual(coded('EINVAL', /not a position in this environment/))
    }
  }
  expect(env.logStat().consumers[0].position).toBe(consumers[0].position)
  await expect(commitsOf(env, { databases: ['missing'] })).rejects.toEqual(coded('ENOENT'))
  await expect(env.changes({ databases: ['db'] }).acknowledge(inRecord)).rejects.toEqual(coded('EINVAL', /has none/))
  for (const options of [{ type: 'queue' }, { duplicates: 'sorted' }, { type: 'recno', renumber: true }]) {
    await expect(env.openDatabase('new', { ...options, changeFeed: true })).rejects.toEqual(
      coded('EINVAL', /no change feed/),
    )
  }
  expect(await env.listDatabases()).toEqual(['db'])
  const reader = await open(env.home, { readOnly: true })
  await expect(reader.openDatabase('db', { changeFeed: false })).rejects.toEqual(coded('EACCES'))
  await expect(commitsOf(reader, { consumer: 'new' })).rejects.toEqual(coded('EACCES'))
  await reader.close()
})
