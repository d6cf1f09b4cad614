import fs from 'node:fs'
import { expect, test } from 'vitest'
import { coded } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { contentOf, HandGroup } from './hand-group.js'

const QUORUM = { acks: 'quorum', sites: 2, ackTimeoutMs: PATIENCE_MS }
const SMALL_LOG = { logFileSize: 64 * 1024, maxRetainedLog: 0 }

const fill = (env, db, count, value) =>
  env.transaction((txn) => Promise.all(Array.from({ length: count }, (_, key) => db.put(key, value, { txn }))))

test('a commit is seen nowhere until a majority has it, and stays locked after its caller has given up', async () => {
  const group = await HandGroup.started(2, QUORUM)
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  await db.put('key', 'old')
  const copy = await group.converged(db, client)

  group.lose(({ type }) => type === 'ack')
  await master.env.replication.start({ ...QUORUM, role: 'master', ackTimeoutMs: 50 })
  await expect(db.put('key', 'new')).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  await expect(master.env.openDatabase('late')).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  await until(() => client.env.logStat().durable.offset === master.env.logStat().current.offset)
  expect([await db.get('key'), await copy.get('key')]).toEqual(['old', 'old'])
  expect(await client.env.listDatabases()).toEqual(['data'])
  const locked = master.env.transaction((txn) => db.get('key', { txn }), { noWait: true })
  await expect(locked).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))

  // Neither a checkpoint nor a recovery may show it, or lose the file of the undecided database.
  await client.env.checkpoint()
  await group.close(client)
  const reopened = await group.open(client.id)
  expect(reopened.env.repStat()).toMatchObject({ role: 'client', generation: 1, masterId: undefined })
  const again = await reopened.env.openDatabase('data')
  expect(await again.get('key')).toBe('old')
  await expect(again.put('key', 'mine')).rejects.toEqual(coded('DB_REP_NOTMASTER', /no master yet/))

  group.heal()
  await master.env.replication.start({ ...QUORUM, role: 'master' })
  await reopened.env.replication.start({ ...QUORUM, role: 'client' })
  await until(async () => (await db.get('key')) === 'new' && (await again.get('key')) === 'new')
  const late = await master.env.openDatabase('late')
  await late.put('a', 1)
  await group.converged(late, reopened)
})

test('commits that wait together each time out by their own clock, and not one after another', async () => {
  const [{ env }] = (await HandGroup.started(1)).sites
  const db = await env.openDatabase('data')
  await env.replication.start({ ...QUORUM, role: 'master', ackTimeoutMs: 1500 })
  const outcomes = await Promise.all(Array.from({ length: 500 }, (_, key) => db.put(key, 1).catch(({ code }) => code)))
  expect(new Set(outcomes)).toEqual(new Set(['DB_REP_UNKNOWN_OUTCOME']))
})

test("a client's snapshot outlasts the master's deletes, and its databases follow the master's", async () => {
  const group = await HandGroup.started(2)
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  await fill(master.env, db, 2000, 'x'.repeat(50))
  await db.put('large', 'y'.repeat(700_000))
  const copy = await group.converged(db, client)

  const txn = client.env.begin()
  await db.truncate()
  await master.env.checkpoint()
  await db.put('after', 1)
  await group.converged(db, client)
  expect([...copy.rangeSync({ txn })]).toHaveLength(2001)
  await txn.commit()

  await master.env.removeDatabase('data')
  const next = await master.env.openDatabase('next')
  await next.put('a', 1)
  await group.converged(next, client)
  await expect(copy.get('after')).rejects.toEqual(coded('EINVAL', /removed/))
  await client.env.checkpoint()
  const dataFiles = ({ home }) => fs.readdirSync(home).filter((name) => name.startsWith('data.'))
  await master.env.checkpoint()
  expect(dataFiles(client)).toEqual(dataFiles(master))

  // A reopened master has forgotten which file ids it used.
  await master.env.removeDatabase('next')
  await until(async () => (await client.env.listDatabases()).length === 0)
  await group.close(master)
  const reopened = await group.open(master.id)
  await reopened.env.replication.start({ role: 'master' })
  const reused = await reopened.env.openDatabase('reused')
  await reused.put('b', 2)
  await group.converged(reused, client)
  await expect(copy.get('b')).rejects.toEqual(coded('EINVAL', /removed/))
})

test('a new master rolls back what was open, keeps what was prepared, and can leave', async () => {
  const group = await HandGroup.started(2)
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  const [open, prepared] = [master.env.begin(), master.env.begin()]
  await db.put('open', 1, { txn: open })
  await db.put('prepared', 1, { txn: prepared })
  await prepared.prepare('xid')
  await db.put('committed', 1)
  const copy = await group.converged(db, client)
  group.isolate(master.id)

  let attempts = 0
  await client.env.transaction(async (txn) => {
    if (++attempts === 1) await client.env.replication.start({ role: 'master' })
    await copy.put('open', 2, { txn })
  })
  expect(attempts).toBe(2)
  const [inherited] = await client.env.recoverPrepared()
  expect(Buffer.from(inherited.xid).toString()).toBe('xid')
  const locked = client.env.transaction((txn) => copy.put('prepared', 2, { txn }), { noWait: true })
  await expect(locked).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
  await inherited.commit()
  expect(contentOf(copy).flat()).toEqual(['committed', 1, 'open', 2, 'prepared', 1])

  await client.env.replication.leave()
  expect(client.env.repStat()).toMatchObject({ role: 'none', generation: 0 })
  copy.putSync('alone', 1)
  await group.close(client)
  const reopened = await group.open(client.id)
  await (await reopened.env.openDatabase('data')).put('still alone', 1)
})

test('an outdated site says so, or fetches pages while the master writes', async () => {
  const group = await HandGroup.started(2, {}, SMALL_LOG)
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  await db.put('early', 1)
  const copy = await group.converged(db, client)
  await client.env.replication.start({ role: 'client', autoInit: false })

  group.isolate(client.id)
  await fill(master.env, db, 3000, 'x'.repeat(1000))
  await master.env.checkpoint()
  group.heal()
  await until(() => client.has('OUTDATED'))
  expect(contentOf(copy)).toEqual([['early', 1]])

  const snapshot = copy.rangeSync()
  let lost = 0
  group.lose(({ type }) => type === 'copyPiece' && lost++ % 7 === 3)
  await client.env.replication.start({ role: 'client' })
  for (let round = 0; !client.env.repStat().startupDone; round++) {
    await fill(master.env, db, 50, `round ${round}`)
    if (round % 20 === 0) await master.env.checkpoint()
  }
  expect(lost).toBeGreaterThan(8)
  expect(() => snapshot.next()).toThrow(coded('DB_SNAPSHOT_TOO_OLD'))
  await group.converged(db, client)
  expect(contentOf(copy)).toHaveLength(3001)
  expect(fs.readdirSync(client.home).filter((name) => /^(copy|replaced)\./.test(name))).toEqual([])
})

test('data that no other site has is set aside, not deleted', async () => {
  const group = await HandGroup.started(1)
  const db = await group.sites[0].env.openDatabase('data')
  const client = await group.open()
  await (await client.env.openDatabase('own')).put('precious', 1)
  await client.env.replication.start({ role: 'client' })
  await group.converged(db, client)

  const rescue = await group.open()
  await group.close(rescue)
  fs.rmSync(rescue.home, { recursive: true })
  fs.mkdirSync(rescue.home)
  for (const name of fs.readdirSync(client.home).filter((name) => name.startsWith('replaced.'))) {
    fs.copyFileSync(`${client.home}/${name}`, `${rescue.home}/${name.slice('replaced.'.length)}`)
  }
  const { env } = await group.open(rescue.id)
  expect(await (await env.openDatabase('own')).get('precious')).toBe(1)
})
