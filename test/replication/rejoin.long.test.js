import fs from 'node:fs'
import { expect, test } from 'vitest'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { coded } from '../support/environments.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { isPending, until } from '../support/waiting.js'
import { contentOf, HandGroup } from './hand-group.js'

const SEED = seedOr(1)

const fill = (env, db, from, count, value) =>
  env.transaction((txn) => Promise.all(Array.from({ length: count }, (_, at) => db.put(from + at, value, { txn }))))

async function contentsOf(env) {
  const names = await env.listDatabases()
  return Promise.all(names.map(async (name) => [name, contentOf(await env.openDatabase(name, { create: false }))]))
}

async function caughtUp(site, master) {
  await site.env.replication.waitFor(await master.env.position())
}

/** The master is cut off, and both sides go on. Returns how many bytes its successor sends to bring it back. */
async function divergeAndRejoin(group, old, next, { onOld, onNext }) {
  await caughtUp(next, old)
  group.isolate(old.id)
  await onOld(old.env)
  await next.env.replication.start({ role: 'master' })
  await onNext(next.env)
  group.sent.length = 0
  group.heal()
  await until(() => old.env.repStat().masterId === next.id)
  await old.env.replication.ready()
  await caughtUp(old, next)
  expect(await contentsOf(old.env)).toEqual(await contentsOf(next.env))
  expect(await old.env.verify()).toEqual({ problems: [] })
  expect(fs.readdirSync(old.home).filter((name) => /^(copy|replaced)\./.test(name))).toEqual([])
  return group.sent.reduce((bytes, { from, rec }) => bytes + (from === next.id ? rec.length : 0), 0)
}

const putting = (key) => async (env) => (await env.openDatabase('data')).put(key, 'changed')

test('a former master with a few records of its own fetches a few pages', async () => {
  const group = await HandGroup.started(2)
  const [first, second] = group.sites
  await fill(first.env, await first.env.openDatabase('data'), 0, 5000, 'x'.repeat(1000))
  const plan = { onOld: putting(17), onNext: putting(4000) }
  // The first time, the master's checkpoint is from before the data was stored.
  expect(await divergeAndRejoin(group, first, second, plan)).toBeLessThan(200_000)
  const onNext = (env) => putting(3000)(env).then(() => env.checkpoint())
  expect(await divergeAndRejoin(group, second, first, { onOld: putting(18), onNext })).toBeLessThan(200_000)
})

test("a former master does not take records of its own for those at a later master's position", async () => {
  const group = await HandGroup.started(2)
  const [old, next] = group.sites
  await putting(1)(old.env)
  await caughtUp(next, old)
  group.isolate(old.id)
  await fill(old.env, await old.env.openDatabase('data'), 100, 100, 'lost')
  await next.env.replication.start({ role: 'master' })
  await putting(2)(next.env)
  await old.env.replication.start({ role: 'client' })

  const waiting = old.env.replication.waitFor(await next.env.position())
  await old.env.checkpoint()
  expect(await isPending(waiting)).toBe(true)
  group.heal()
  await waiting
  expect(await (await old.env.openDatabase('data')).getMany([2, 100])).toEqual(['changed', undefined])
})

test('a change to the catalog that is repeated after its master has stepped down says what became of it', async () => {
  const group = await HandGroup.started(2, { acks: 'quorum', sites: 2, ackTimeoutMs: 60_000 })
  const [old] = group.sites
  const { membership } = engineClientOf(old.env)
  const ask = (...args) => membership.ask('transaction', ...args, 1000)
  const [removed, renamed, kept] = await Promise.all(
    ['removed', 'renamed', 'kept', 'doubtful'].map((name) => ask('openDatabase', name, { type: 'btree' })),
  )
  const data = await old.env.openDatabase('kept', { indexes: { a: { key: 'a' }, b: { key: 'b' } } })
  const [first, second] = await membership.ask('transaction', 'listIndexes', kept)
  await Promise.all([old.env.removeDatabase('removed'), old.env.renameDatabase('renamed', 'new'), data.dropIndex('a')])
  group.isolate(old.id)
  const { commits } = membership.engine.transactions
  const ticket = commits.lastTicket
  const cutOff = old.env.renameDatabase('doubtful', 'perhaps').catch(({ code }) => code)
  await until(() => commits.lastTicket > ticket)
  await old.env.replication.start({ role: 'client' })

  expect(await cutOff).toBe('DB_REP_UNKNOWN_OUTCOME')
  await ask('removeDatabase', removed)
  await ask('renameDatabase', renamed, 'new')
  await ask('dropIndex', kept, first)
  await ask('createIndex', kept, 'b', second.index.definition)
  await expect(ask('removeDatabase', kept)).rejects.toEqual(coded('DB_REP_NOTMASTER'))
})

test(`it comes out the same as its master, whatever both have done to their files (seed ${SEED})`, async () => {
  const below = randomIntegers(SEED)
  const group = await HandGroup.started(2, {}, { logFileSize: 64 * 1024 })
  // The first compaction needs an answer from every site.
  await (await group.sites[0].env.openDatabase('open')).compact()
  const work = async (env) => {
    for (let steps = 6; steps > 0; steps--) {
      const name = `db${below(3)}`
      const db = await env.openDatabase(name, { type: name === 'db0' ? 'hash' : 'btree', pageSize: 512 })
      await fill(env, db, below(400), 1 + below(200), 'v'.repeat(below(8) === 0 ? 700 : below(60)))
      const action = below(8)
      if (action === 0) await env.removeDatabase(name)
      if (action === 1) await db.truncate()
      if (action === 2 || action === 3) await env.checkpoint()
      if ((action === 4 || action === 5) && name !== 'db0') await db.deleteRange({ lt: below(500) })
      if (action === 5) await db.compact()
    }
  }
  for (let round = 0; round < 4; round++) {
    const [old, next] = round % 2 === 0 ? group.sites : group.sites.toReversed()
    const onOld = async (env) => {
      await work(env)
      await (await env.openDatabase('open')).put(round, 'never committed', { txn: env.begin() })
    }
    await divergeAndRejoin(group, old, next, { onOld, onNext: work })
    expect(group.sent.some(({ type }) => type === 'copyBasis')).toBe(true)
  }
})
