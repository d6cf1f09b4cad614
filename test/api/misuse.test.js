import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { describe, expect, test } from 'vitest'
import { coded, scratchDirectory } from '../support/environments.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()

async function setUp() {
  const env = await environmentWith()
  const db = await env.openDatabase('db')
  await db.put('key', 'kept')
  return { env, db }
}

/** The call may throw or reject. Afterwards the environment must work, without having had to restart. */
async function expectRefusal(call, message, code = 'EINVAL') {
  await expect((async () => call())()).rejects.toEqual(coded(code, message))
  const env = await environmentWith()
  const db = await env.openDatabase('db')
  expect(await env.transaction((txn) => db.get('key', { txn, forUpdate: true }))).toBe('kept')
  expect(env.actorStat()[0].restarts).toBe(0)
}

const twins = (...methods) => methods.flatMap((method) => [method, `${method}Sync`])
const DATABASE_CALLS = [
  ...twins('get', 'delete').map((method) => [method, (db, options) => db[method]('key', options)]),
  ...twins('put').map((method) => [method, (db, options) => db[method]('key', 'changed', options)]),
  ...[...twins('truncate', 'range'), 'cursor'].map((method) => [method, (db, options) => db[method](options)]),
]
const CURSOR_CALLS = twins('first', 'last', 'next', 'prev', 'current', 'find', 'seek', 'count', 'update', 'delete')

describe('options', () => {
  test.each(DATABASE_CALLS)('of %s that are misspelt or of the wrong type are named', async (_, call) => {
    const { env, db } = await setUp()
    await expectRefusal(() => call(db, { tnx: undefined, txm: 1 }), /tnx|txm/)
    await expectRefusal(() => call(db, { txn: 7 }), /txn/)
    await expectRefusal(() => call(db, { txn: { id: 7 } }), /txn/)
    await expectRefusal(() => call(db, 'text'), /options/)
    await expectRefusal(() => env.transaction((txn) => call(db, txn)), /txn/)
  })

  test.each([
    [/isolaton[^]*isolation/, ({ env }) => env.begin({ isolaton: 'snapshot' })],
    [/isolation/, ({ env }) => env.transactionSync(() => {}, { isolation: 'strict' })],
    [/retries/, ({ env }) => env.transaction(() => {}, { retries: -1 })],
    [/parent|txn/, ({ env }) => env.begin({ parent: {} })],
    [/function/, ({ env }) => env.transaction({})],
    [/promise/, ({ env, db }) => env.transactionSync(async (txn) => db.putSync('key', 'changed', { txn }))],
    [/pagesize[^]*pageSize/, ({ env }) => env.openDatabase('new', { pagesize: 512 })],
    [/pageSize/, ({ env }) => env.openDatabase('new', { pageSize: 1000 })],
    [/keyEncoding/, ({ env }) => env.openDatabase('db', { keyEncoding: 'utf8' })],
    [/name/, ({ env }) => env.openDatabase(7)],
    [/256 bytes/, ({ env }) => env.openDatabase('é'.repeat(128))],
    [/name/, ({ env }) => env.removeDatabase()],
    [/limit/, ({ db }) => db.range({ limit: '3' })],
    [/noOverwrite/, ({ db }) => db.put('key', 'changed', { noOverwrite: 1 })],
    [/forUpdate/, ({ db }) => db.get('key', { forUpdate: 'yes' })],
    [/claer/, ({ env }) => env.lockStat({ claer: true })],
    [/cacheSize/, ({ env }) => open(env.home, { cacheSize: 1024 * 1024 })],
    [/path/, () => open()],
  ])('%s is named', async (message, call) => {
    const handles = await setUp()
    await expectRefusal(() => call(handles), message)
    expect(await handles.env.listDatabases()).not.toContain('new')
  })

  test('that open refuses create no directory', async () => {
    const home = path.join(scratchDirectory(), 'new')
    await expect(open(home, { cachesize: 1 })).rejects.toEqual(coded('EINVAL', /cachesize[^]*cacheSize/))
    await expect(open(home, { durability: true })).rejects.toEqual(coded('EINVAL', /durability/))
    await expect(open(home, { create: false })).rejects.toEqual(coded('ENOENT'))
    expect(fs.existsSync(home)).toBe(false)
  })
})

/** Tries all that was or can be got through a database. */
async function expectAllRefused(db, options, { cursor, range }, message) {
  for (const [, call] of DATABASE_CALLS) await expectRefusal(() => call(db, options), message)
  for (const method of CURSOR_CALLS) await expectRefusal(() => cursor[method]('key'), message)
  await expectRefusal(() => range.next(), message)
}

function openOn(db, txn) {
  const cursor = db.cursor({ txn })
  cursor.firstSync()
  return { cursor, range: db.range({ txn }) }
}

test.each([
  ['commit', /committed/],
  ['abort', /aborted/],
])('after %s, a transaction and all it opened say so', async (end, message) => {
  const { env, db } = await setUp()
  const txn = env.begin()
  const opened = openOn(db, txn)
  await txn[end]()
  await expectAllRefused(db, { txn }, opened, message)
  for (const method of twins('commit', 'abort', 'prepare')) await expectRefusal(() => txn[method]('xid'), message)
  await expectRefusal(() => env.begin({ parent: txn }), message)
})

test('after close, a handle and all it opened say so, and its transactions are aborted', async () => {
  const closing = await open((await setUp()).env.home)
  const db = await closing.openDatabase('db')
  const txn = closing.begin()
  await db.put('key', 'changed', { txn })
  const opened = openOn(db)
  await Promise.all([closing.close(), closing.close()])
  await expectAllRefused(db, undefined, opened, /closed/)
  await expectRefusal(() => txn.commit(), /closed/)
  for (const method of ['begin', 'listDatabases', 'flush', 'checkpoint', 'verify', 'txnStat', 'actorStat']) {
    await expectRefusal(() => closing[method](), /closed/)
  }
  for (const method of ['openDatabase', 'removeDatabase']) await expectRefusal(() => closing[method]('db'), /closed/)
  for (const method of twins('transaction')) await expectRefusal(() => closing[method](() => {}), /closed/)
})

test('a closed cursor says so', async () => {
  const { cursor } = openOn((await setUp()).db)
  cursor.close()
  for (const method of CURSOR_CALLS) await expectRefusal(() => cursor[method]('key'), /closed/)
})

test('the handle of a removed database does not reach a new one of its name', async () => {
  const { env } = await setUp()
  const old = await env.openDatabase('again')
  await old.put('key', 'old')
  const range = old.range()
  await env.removeDatabase('again')
  const fresh = await env.openDatabase('again')
  for (const [name, call] of DATABASE_CALLS) if (name !== 'cursor') await expectRefusal(() => call(old), /removed/)
  await expectRefusal(() => old.cursor().first(), /removed/)
  await expectRefusal(() => range.next(), /removed/, 'DB_SNAPSHOT_TOO_OLD')
  expect([...fresh.rangeSync()]).toEqual([])
})

test("another environment's transaction is refused", async () => {
  const { db } = await setUp()
  const other = await environmentWith({ durability: 'write' })
  await expectRefusal(() => other.transaction((txn) => db.put('key', 'changed', { txn })), /another environment/)
})

test('readOnly refuses every write', async () => {
  const { env } = await setUp()
  const reading = await open(env.home, { readOnly: true })
  for (const db of [await reading.openDatabase('db'), await env.openDatabase('db', { readOnly: true })]) {
    const { cursor } = openOn(db)
    for (const write of [
      () => db.put('key', 1),
      () => db.deleteSync('key'),
      () => db.truncate(),
      () => cursor.update(1),
    ]) {
      await expectRefusal(write, /readOnly/, 'EACCES')
    }
  }
  await expectRefusal(() => reading.removeDatabase('db'), /readOnly/, 'EACCES')
  await reading.close()
})
