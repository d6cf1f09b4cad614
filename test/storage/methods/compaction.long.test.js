import fs from 'node:fs'
import path from 'node:path'
import { describe, expect, test } from 'vitest'
import { HandGroup } from '../../replication/hand-group.js'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../../support/environments.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { inThread, stopFlag } from '../../support/threads.js'

const SECRET = 'gone-for-good'
const entriesOf = (db) => [...db.rangeSync()]
const holdsSecret = (directory, pattern = /./) =>
  fs
    .readdirSync(directory, { withFileTypes: true })
    .filter((entry) => entry.isFile() && pattern.test(entry.name))
    .some(({ name }) => fs.readFileSync(path.join(directory, name)).includes(SECRET))

/** Those that are to be deleted carry the secret, in their keys too. A few of the last have large values. */
async function fill(env, db, count, keptOneIn) {
  const random = randomIntegers(seedOr(1))
  const isNumbered = db.type === 'recno' || db.type === 'queue'
  const doomed = []
  await env.transaction((txn) => {
    for (let index = 0; index < count; index++) {
      const isKept = db.type === 'queue' ? index >= count - count / keptOneIn : random(keptOneIn) === 0
      const value = (isKept ? `kept ${index} ` : SECRET).repeat(index > count * 0.9 && index % 10 === 0 ? 90 : 3)
      // Neighbours share the secret, so that the separators between them have it.
      const key = `${String(random(200)).padStart(3)}${isKept ? 'kept' : SECRET}${index}`
      const stored = isNumbered ? db.appendSync(value, { txn }) : (db.putSync(key, value, { txn }), key)
      if (!isKept) doomed.push(stored)
    }
  })
  return () => env.transaction((txn) => doomed.reverse().forEach((key) => db.deleteSync(key, { txn })))
}

test('every kind ends near the size of a fresh load, with nothing left of deleted records', async () => {
  const env = await openEnvironment()
  const kinds = [
    {},
    { type: 'hash' },
    { type: 'hash', fillFactor: 4 },
    { type: 'recno' },
    { type: 'queue', extentSize: 9999 },
  ]
  kinds.push(
    { duplicates: 'sorted' },
    { type: 'hash', duplicates: 'unsorted' },
    { recordNumbers: true },
    { type: 'recno', renumber: true },
  )
  for (const [index, kind] of kinds.entries()) {
    const options = { pageSize: 512, ...kind }
    const db = await env.openDatabase(`db ${index}`, options)
    const deleteMost = await fill(env, db, 1000, 5)
    await env.checkpoint()
    await deleteMost()
    const entries = entriesOf(db)
    const { bytesBefore, bytesAfter } = index % 2 ? db.compactSync() : await db.compact()
    expect(entriesOf(db)).toEqual(entries)

    const fresh = await env.openDatabase(`fresh ${index}`, options)
    const store = (txn, { key, value }) =>
      typeof key === 'number' ? fresh.appendSync(value, { txn }) : fresh.putSync(key, value, { txn })
    const inKeyOrder = entries.toSorted((a, b) => (a.key < b.key ? -1 : 1))
    env.transactionSync((txn) => inKeyOrder.forEach((entry) => store(txn, entry)))
    const freshBytes = (await fresh.compact()).bytesBefore
    expect.soft(bytesAfter / freshBytes, JSON.stringify(kind)).toBeLessThan(1.3)
    expect.soft(bytesAfter, JSON.stringify(kind)).toBeLessThan(bytesBefore / 2)
  }
  expect(holdsSecret(env.home, /^log/)).toBe(true)
  expect(holdsSecret(env.home, /^(data|doublewrite)/)).toBe(false)
  const backup = path.join(scratchDirectory(), 'backup')
  await env.backup(backup)
  expect(holdsSecret(backup)).toBe(false)
})

test('record numbers keep no deleted key at any level of their index, and stay right for old snapshots', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { recordNumbers: true })
  const random = randomIntegers(seedOr(1))
  // Three levels. Long runs of deleted keys leave whole nodes empty.
  const isKept = (n) => n % 1024 > 300 && n % 2048 < 1900 && random(12) === 0
  const keys = Array.from({ length: 7000 }, (_, n) => `${String(n).padStart(4)} ${isKept(n) ? 'kept' : SECRET}`)
  const kept = keys.filter((key) => key.endsWith('kept'))
  env.transactionSync((txn) => keys.forEach((key) => db.putSync(key, 0, { txn })))
  env.transactionSync((txn) => keys.forEach((key) => key.endsWith(SECRET) && db.deleteSync(key, { txn })))
  const byNumber = (txn) => kept.map((_, index) => db.getAtSync(index + 1, { txn }).key)

  const snapshot = env.begin({ isolation: 'snapshot' })
  const writer = env.begin()
  db.putSync('late', 0, { txn: writer })
  expect(() => db.compactSync()).toThrow(coded('DB_SELF_DEADLOCK'))
  const compacted = db.compact()
  await writer.abort()
  await compacted
  expect([byNumber(), byNumber(snapshot)]).toEqual([kept, kept])
  await expect(db.put('late', 0, { txn: snapshot })).rejects.toEqual(coded('DB_SNAPSHOT_CONFLICT'))
  await snapshot.abort()
  await db.compact()
  expect(holdsSecret(env.home, /^data/)).toBe(false)
  expect(await env.verify()).toEqual({ problems: [] })
  env.transactionSync((txn) => keys.forEach((key, n) => n % 9 === 0 && db.putSync(key, 0, { txn })))
})

test('keys of any length up to the limit are packed', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { pageSize: 512, keyEncoding: 'utf8' })
  const random = randomIntegers(seedOr(1))
  const model = new Map()
  for (let round = 0; round < 4; round++) {
    env.transactionSync((txn) => {
      for (const key of model.keys()) if (random(3) > 0 && model.delete(key)) db.deleteSync(key, { txn })
      for (let count = 0; count < 400; count++) {
        const key = `${random(4)}${'x'.repeat(random(3) * 60)}${random(9999)}`
        model.set(key, count)
        db.putSync(key, count, { txn })
      }
    })
    db.compactSync()
    expect(await env.verify()).toEqual({ problems: [] })
    expect(new Map(entriesOf(db).map(({ key, value }) => [key, value]))).toEqual(model)
  }
})

async function changeAndCheck({ env, assert, stopped }) {
  const dbs = [await env.openDatabase('btree'), await env.openDatabase('hash')]
  const model = new Map()
  let round = 0
  for (; !stopped(); round++) {
    const key = `${String((round * 7) % 200).padStart(3)} of the worker`
    for (const db of dbs) assert.equal(db.getSync(key), model.get(key))
    model.set(key, round % 3 === 0 ? undefined : 'v'.repeat(round % 300))
    for (const db of dbs) void (round % 3 === 0 ? db.deleteSync(key) : db.putSync(key, model.get(key)))
  }
  return round
}

test('other threads read and write meanwhile, and a snapshot keeps what it sees', async () => {
  const env = await openEnvironment()
  const flag = stopFlag()
  const dbs = await Promise.all(['btree', 'hash'].map((type) => env.openDatabase(type, { type, pageSize: 512 })))
  const checker = inThread(env, changeAndCheck, undefined, { flag })
  await expect.poll(() => dbs[1].countSync()).toBeGreaterThan(0)
  for (let round = 0; round < 3; round++) {
    for (const db of dbs) {
      const deleteMost = await fill(env, db, 800, 20)
      await deleteMost()
      await db.compact()
    }
  }
  const deleteMost = await fill(env, dbs[0], 300, 20)
  const txn = env.begin({ isolation: 'snapshot' })
  const seen = [...dbs[0].rangeSync({ txn })]
  await deleteMost()
  await dbs[0].compact()
  expect([...dbs[0].rangeSync({ txn })]).toEqual(seen)
  await txn.commit()
  flag.stop()
  expect(await checker).toBeGreaterThan(0)
})

test('it takes indexes along, can be aborted, outlasts a restart, and is refused where it cannot run', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { indexes: { byTag: { key: 'tag' } } })
  env.transactionSync((txn) =>
    Array.from({ length: 2000 }, (_, key) => db.putSync(key, { tag: key % 9 ? SECRET : 'kept' }, { txn })),
  )
  await env.checkpoint()
  env.transactionSync((txn) => Array.from({ length: 2000 }, (_, key) => key % 9 && db.deleteSync(key, { txn })))
  const controller = new AbortController()
  const aborted = db.compact({ signal: controller.signal })
  controller.abort(new Error('enough'))
  await expect(aborted).rejects.toThrow('enough')
  const restarted = db.compact()
  requestRestart(env)
  await restarted
  expect(holdsSecret(env.home, /^data/)).toBe(false)
  expect(await db.index('byTag').count()).toBe(223)

  await expect(db.compact({ fill: 1 })).rejects.toEqual(coded('EINVAL'))
  await expect((await env.openDatabase('db', { readOnly: true })).compact()).rejects.toEqual(coded('EACCES'))
  await env.removeDatabase('db')
  await expect(db.compact()).rejects.toEqual(coded('EINVAL', /removed/))
})

describe('renameDatabase', () => {
  test('keeps records, indexes and open handles, through a restart and a reopen', async () => {
    const env = await openEnvironment()
    const db = await env.openDatabase('old', { indexes: { byTag: { key: 'tag' } } })
    await env.openDatabase('taken')
    await db.put(1, { tag: 'a' })
    await expect(env.renameDatabase('old', 'taken')).rejects.toEqual(coded('DB_KEYEXIST', /"taken"/))
    await expect(env.renameDatabase('none', 'new')).rejects.toEqual(coded('ENOENT'))
    await expect(env.renameDatabase('old', '')).rejects.toEqual(coded('EINVAL'))
    const outcomes = await Promise.allSettled(['new', 'other'].map((name) => env.renameDatabase('old', name)))
    expect(outcomes.map(({ reason }) => reason?.code)).toEqual([undefined, 'ENOENT'])
    expect(Object.keys(env.bufferStat().databases)).toContain('new')
    requestRestart(env)
    await db.put(2, { tag: 'a' })
    expect(entriesOf(await env.openDatabase('old'))).toEqual([])
    await env.close()
    const again = await openEnvironment({}, env.home)
    expect(await again.listDatabases()).toEqual(['new', 'old', 'taken'])
    expect(await (await again.openDatabase('new')).index('byTag').count()).toBe(2)
  })
})

test('a replica follows a compaction and a rename, with its handles open', async () => {
  const group = new HandGroup()
  const [{ env: master }, { env: client }] = [await group.open(0), await group.open(1)]
  await master.replication.start({ role: 'master' })
  await client.replication.start({ role: 'client' })
  await expect.poll(() => client.repStat().startupDone).toBe(true)
  const db = await master.openDatabase('db', { type: 'hash', pageSize: 512 })
  const deleteMost = await fill(master, db, 800, 10)
  await expect.poll(() => client.listDatabases()).toEqual(['db'])
  const copy = await client.openDatabase('db')
  await expect.poll(() => entriesOf(copy).length).toBe(800)
  await client.checkpoint()
  await deleteMost()
  await expect(copy.compact()).rejects.toEqual(coded('DB_REP_NOTMASTER'))
  await db.compact()
  await master.renameDatabase('db', 'renamed')
  const sizesIn = ({ home }) =>
    fs.readdirSync(home).flatMap((name) => (name.startsWith('data') ? fs.statSync(path.join(home, name)).size : []))
  await expect.poll(() => sizesIn(client)).toEqual(sizesIn(master))
  await expect.poll(() => client.listDatabases()).toEqual(['renamed'])
  expect(entriesOf(copy)).toEqual(entriesOf(db))
})
