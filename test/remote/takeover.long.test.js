import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, onTestFinished, test } from 'vitest'
import { findOwner } from '../../dist/src/runtime/ownership/index.js'
import { freePorts } from '../replication/network/helpers.js'
import { tcpNetwork } from '../replication/managed-group.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { until } from '../support/waiting.js'
import { planGroup } from './forwarded-bank.js'
import { processOn, runsLocally, shareWithOwner, startProcess } from './processes.js'

const closeOwner = (owner) => owner.run(({ env }) => env.close())

test('when the owner closes, handles stay valid and their calls become local', async () => {
  const { home, owner, env } = await shareWithOwner()
  const pets = await env.openDatabase('pets', { indexes: { kind: { key: 'kind' } } })
  const jobs = await env.openDatabase('jobs', { type: 'queue' })
  const ids = await env.openSequence('ids')
  for (const name of ['Felix', 'Rex', 'Tom']) await pets.put(name, { kind: name === 'Rex' ? 'dog' : 'cat' })
  await env.renameDatabase('pets', 'animals')
  const cursor = pets.cursor()
  await cursor.first()
  const firstId = await ids.next()
  const waiting = jobs.consume({ wait: true })
  const [begun, prepared] = [env.begin(), env.begin()]
  await pets.put('Lost', { kind: 'cat' }, { txn: begun })
  await pets.put('Kept', { kind: 'dog' }, { txn: prepared })
  await prepared.prepare('xid')
  const locker = env.locks.createLocker()
  const lock = await env.locks.get(locker, 'printer', 'write')
  expect(runsLocally(env)).toBe(false)

  await closeOwner(owner)
  await until(() => runsLocally(env))
  expect(await findOwner(home)).toMatchObject({ sameProcess: true })
  await expect(begun.commit()).rejects.toEqual(coded('DB_RESTARTED'))
  await prepared.commit()
  expect(() => env.locks.put(lock)).toThrow(coded('DB_RESTARTED'))
  await expect(env.locks.get(locker, 'printer', 'write')).rejects.toEqual(coded('DB_RESTARTED'))
  expect((await cursor.next()).key).toBe('Kept')
  expect(await pets.index('kind').count({ prefix: 'cat' })).toBe(2)
  expect(await ids.next()).toBeGreaterThan(firstId)
  await jobs.append('feed the cat')
  expect((await waiting).value).toBe('feed the cat')

  const next = await processOn(home)
  expect(await next.run(async ({ env }) => (await env.openDatabase('animals')).count())).toBe(4)
})

test('commits that were in flight when the owner was killed are applied once', async () => {
  const { owner, env } = await shareWithOwner()
  const counters = await env.openDatabase('counters')
  const log = await env.openDatabase('log', { type: 'recno' })
  await counters.put('doomed', 1)
  await owner.run(({ syncs }) => syncs.hold())
  let runs = 0
  const txn = env.begin()
  await counters.increment('begun', 1, { txn })
  const logged = [
    counters.increment('alone', 5),
    counters.put('new', 1, { noOverwrite: true }),
    counters.delete('doomed'),
    counters.update('updated', (old = 0) => old + 1),
    log.append('once'),
    env.transaction((txn) => (runs++, counters.increment('function', 1, { txn }))),
    txn.commit(),
  ]
  // These are in the log's file, and none has been answered.
  await owner.run(async ({ env, syncs, until, engineClientOf }, count) => {
    await until(() => syncs.waitingCommits(env) === count)
    const { log, driver } = engineClientOf(env).engine
    driver.call(() => log.write(log.end))
  }, logged.length)
  owner.signal('SIGSTOP')
  const unheard = [counters.increment('alone', 2), env.transaction((txn) => counters.increment('late', 1, { txn }))]
  await owner.kill()

  expect(await Promise.all(logged)).toEqual([5, undefined, true, 1, 1, 1, undefined])
  expect(await Promise.all(unheard)).toEqual([7, 1])
  expect(runs).toBe(1)
  const stored = Object.fromEntries((await counters.range().toArray()).map(({ key, value }) => [key, value]))
  expect(stored).toEqual({ alone: 7, begun: 1, function: 1, late: 1, new: 1, updated: 1 })
  expect(await log.count()).toBe(1)
})

test('a blocked thread takes over in the middle of a transaction, which runs again', async () => {
  const { owner, env } = await shareWithOwner()
  const counters = await env.openDatabase('counters')
  let runs = 0
  env.transactionSync((txn) => {
    counters.incrementSync('a', 1, { txn })
    if (runs++ === 0) process.kill(owner.pid, 'SIGKILL')
    counters.incrementSync('b', 1, { txn })
    if (runs === 1) for (;;) counters.getSync('a', { txn })
  })
  expect([runs, counters.getSync('a'), counters.getSync('b')]).toEqual([2, 1, 1])
})

test('a feed that is far behind goes on with no gap, and its consumer stays where it was', async () => {
  const { owner, env } = await shareWithOwner({ logFileSize: 16 * 1024, durability: 'write' })
  const events = await env.openDatabase('events', { changeFeed: true })
  const plain = env.changes({ databases: ['events'] })
  const named = env.changes({ databases: ['events'], consumer: 'mailer' })
  await events.put(0, 'first')
  const first = (await named.next()).value
  await plain.next()
  await named.return()
  await env.removeConsumer('mailer')
  for (let key = 1; key < 200; key++) await events.put(key, 'x'.repeat(1000))
  const again = env.changes({ databases: ['events'], consumer: 'late' })
  await events.put(200, 'read, and not acknowledged')
  await again.next()

  await closeOwner(owner)
  await events.put(201, 'last')
  await env.checkpoint()
  for (let key = 1; key <= 201; key++) expect((await plain.next()).value.changes[0].key).toBe(key)
  expect((await again.next()).value.changes[0].key).toBe(201)
  await again.return()
  const resumed = env.changes({ databases: ['events'], consumer: 'late' })
  const { position, changes } = (await resumed.next()).value
  expect([changes[0].key, position > first.position]).toEqual([200, true])
})

test('a site rejoins its group, although the process that takes over never called join', async () => {
  const [port] = await freePorts(1)
  const { home, owner, env } = await shareWithOwner()
  const options = { envId: 1, secret: 'a secret of this test', sites: { 1: `127.0.0.1:${port}` } }
  const roles = []
  env.replication.on('master', () => roles.push('master'))
  const second = await processOn(home)
  for (const each of [owner, second]) await each.run(({ env }, options) => env.replication.join(options), options)
  await second.kill()
  await until(() => roles.length === 1)
  await env.replication.ready()
  await env.replication.waitFor(await env.position())
  await expect(env.replication.handOver()).rejects.toMatchObject({ code: 'DB_REP_UNAVAIL' })
  expect(env.replication.sites()).toMatchObject([{ envId: 1, role: 'master' }])

  const pets = await env.openDatabase('pets')
  owner.signal('SIGSTOP')
  const inFlight = [pets.increment('Tom'), env.transaction((txn) => pets.increment('Rex', 1, { txn }))]
  await owner.kill()
  expect(await Promise.all(inFlight)).toEqual([1, 1])
  await until(async () => (await pets.increment('Felix')) && runsLocally(env))
  await until(() => roles.length === 2)
})

test('a site that comes out of a takeover as a client still knows what became of the commits in flight', async () => {
  const { owner, env } = await shareWithOwner()
  const plans = planGroup(await tcpNetwork(3), [0, 1, 2], { forwardWrites: false })
  const others = await Promise.all(plans.slice(1).map((plan) => processOn(plan.home)))
  await Promise.all([
    env.replication.join({ ...plans[0].join, priority: 1 }),
    ...others.map((other, at) => other.run(({ env }, options) => env.replication.join(options), plans[at + 1].join)),
  ])
  await env.replication.ready()
  const { masterId } = env.repStat()
  if (masterId !== 0) await others[masterId - 1].run(({ env }) => env.replication.handOver(0))
  await env.replication.ready()
  const counters = await env.openDatabase('counters')
  await counters.increment('logged')

  await owner.run(({ syncs }) => syncs.hold())
  const logged = counters.increment('logged')
  await owner.run(({ env, syncs, until }) => until(() => syncs.waitingCommits(env) === 1))
  const end = await owner.run(({ env, engineClientOf }) => engineClientOf(env).engine.log.end)
  for (const other of others) {
    await other.run(
      ({ env, engineClientOf, until }, end) => until(() => engineClientOf(env).engine.log.durable >= end),
      end,
    )
  }
  owner.signal('SIGSTOP')
  const unheard = counters.increment('unheard').catch(({ code }) => code)
  await until(() => others[0].run(({ env }) => env.repStat().masterId > 0))
  await owner.kill()
  expect([await logged, await unheard, env.repStat().role]).toEqual([2, 'DB_REP_NOTMASTER', 'client'])
  expect(await counters.getMany(['logged', 'unheard'])).toEqual([2, undefined])
})

test.runIf(process.platform === 'linux')(
  'after process.exit() in the owner, nobody takes over until its last thread has stopped',
  async () => {
    const home = scratchDirectory()
    const [started, ended] = ['started', 'ended'].map((name) => path.join(scratchDirectory(), name))
    const owner = startProcess()
    await owner.run(
      async (state, home, files) => {
        const { Worker } = process.getBuiltinModule('node:worker_threads')
        const program = `const [started, ended] = process.argv.slice(1)
        fs.writeFileSync(started, '')
        const end = () => setTimeout(() => fs.writeFileSync(ended, ''), 1000)
        const wait = () => (fs.existsSync(started) ? setTimeout(wait, 10) : end())
        wait()`
        const args = JSON.stringify(['-e', program, ...files])
        // Node stops the newest threads first, and cannot stop this one until its child has ended.
        new Worker(`require('child_process').execFileSync(process.execPath, ${args})`, { eval: true })
        state.env = await state.open(home)
      },
      home,
      [started, ended],
    )
    const env = await open(home, { shared: true })
    onTestFinished(() => env.close())
    const counters = await env.openDatabase('counters')
    await until(() => fs.existsSync(started))
    void owner.run((_, started) => (process.getBuiltinModule('node:fs').rmSync(started), process.exit()), started)
    let count = 0
    const hasTakenOver = until(async () => (await findOwner(home))?.sameProcess).then(() => fs.existsSync(ended))
    await until(async () => (expect(await counters.increment('count')).toBe(++count), runsLocally(env)))
    expect(await hasTakenOver).toBe(true)
    expect(await env.verify()).toEqual({ problems: [] })
  },
)

test('a new owner keeps no more than maxRetainedLog for the feeds that may return', async () => {
  const logFileSize = 16 * 1024
  const env = await openEnvironment({ shared: true, logFileSize, maxRetainedLog: 64 * logFileSize })
  const events = await env.openDatabase('events', { changeFeed: true })
  for (let key = 0; key < 300; key++) await events.put(key, 'x'.repeat(logFileSize))
  await env.checkpoint()
  expect(env.logStat().files).toBeLessThan(100)
})
