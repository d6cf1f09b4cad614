import { once } from 'node:events'
import { open } from 'clowderdb'
import { prometheusText } from 'clowderdb/metrics'
import { expect, onTestFinished, test } from 'vitest'
import { EnvironmentHandle } from '../../dist/src/api/environment.js'
import { agreeOnVersion, encodeNotice } from '../../dist/src/remote/greeting.js'
import { claimDirectory } from '../../dist/src/runtime/ownership/index.js'
import { coded, scratchDirectory } from '../support/environments.js'
import { until } from '../support/waiting.js'
import { processOn, shareWithOwner, startProcess } from './processes.js'

test('processes share one lock table, and one that dies loses its locks', async () => {
  const { home, owner, env } = await shareWithOwner({ durability: 'none' })
  await expect(open(home)).rejects.toEqual(coded('DB_IN_USE', /`shared: true`/))
  const accounts = await env.openDatabase('accounts')
  const other = await processOn(home, { durability: 'none' })
  // From here on the owner's own thread never runs.
  void owner.run(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0))

  const theirs = other.run(async ({ env, until }) => {
    const accounts = await env.openDatabase('accounts')
    await env.transaction(async (txn) => {
      await accounts.increment('bob', 1, { txn })
      await until(() => env.statistics.get('alice is locked'))
      env.statistics.register('bob is locked', 'set', 1)
      await accounts.increment('alice', 1, { txn })
    })
  })
  await env.transaction(async (txn) => {
    await accounts.increment('alice', 1, { txn })
    env.statistics.register('alice is locked', 'set', 1)
    await until(() => env.statistics.get('bob is locked'))
    await accounts.increment('bob', 1, { txn })
  })
  await theirs
  expect(await accounts.getMany(['alice', 'bob'])).toEqual([2, 2])
  expect(env.lockStat().deadlocks).toBeGreaterThan(0)

  await other.run(async ({ env }) => {
    await (await env.openDatabase('accounts')).put('alice', 100, { txn: env.begin({ name: 'stuck' }) })
    await env.locks.get(env.locks.createLocker(), 'printer', 'write')
  })
  other.signal('SIGSTOP')
  await accounts.put('bob', 3)
  const refused = env.transaction((txn) => accounts.put('alice', 0, { txn }), { noWait: true })
  await expect(refused).rejects.toEqual(coded('DB_LOCK_NOTGRANTED', `"stuck", process ${other.pid}`))
  expect(env.txnStat().transactions).toMatchObject([{ name: 'stuck', pid: other.pid }])
  const waiting = [accounts.increment('alice'), env.locks.get(env.locks.createLocker(), 'printer', 'write')]
  await other.kill()
  expect((await Promise.all(waiting))[0]).toBe(3)
  await until(() => env.txnStat().sessions === 1)
  expect(env.actorStat()[0].restarts).toBe(0)

  await env.startProfile({ stacks: true })
  const txn = env.begin()
  await accounts.put('alice', 4, { txn })
  const behind = accounts.put('alice', 6)
  expect(() => accounts.putSync('alice', 5)).toThrow(coded('DB_SELF_DEADLOCK'))
  await txn.abort()
  await behind
  const here = { pid: process.pid, site: expect.stringMatching(/sharing\.test\.js:\d+$/) }
  const profile = await env.stopProfile()
  expect(profile.waits.find(({ outcome }) => outcome === 'granted')).toMatchObject({ ...here, blockedBy: [here] })
})

test('a blocking call that waits for its own thread by way of a third transaction is found, as in the owner', async () => {
  const { owner, env } = await shareWithOwner({ durability: 'none', lockTimeoutMs: 0 })
  const pets = await env.openDatabase('pets')
  const frozen = env.begin()
  await pets.put('Tom', 1, { txn: frozen })
  await owner.run(async (state) => {
    const pets = await state.env.openDatabase('pets')
    const txn = state.env.begin()
    await pets.put('Rex', 2, { txn })
    state.outcome = pets.put('Tom', 3, { txn }).then(
      () => txn.commit(),
      ({ code }) => txn.abort().then(() => code),
    )
  })
  pets.putSync('Rex', 3)
  expect(await owner.run(({ outcome }) => outcome)).toBe('DB_LOCK_DEADLOCK')

  // With a third that is blocked too, running either call again would not help.
  const theirs = owner.run(async ({ env }) => {
    const pets = await env.openDatabase('pets')
    const txn = env.begin()
    await pets.put('Rex', 4, { txn })
    try {
      pets.putSync('Tom', 4)
    } catch ({ code }) {
      return code
    } finally {
      txn.abortSync()
    }
  })
  await until(() => env.lockStat().conflicts === 3)
  expect(() => pets.putSync('Rex', 5)).toThrow(coded('DB_SELF_DEADLOCK'))
  await frozen.commit()
  expect(await theirs).toBeUndefined()
})

test('releases overlap if they share a version of the protocol, and release 0.1.0 is named', async () => {
  expect(agreeOnVersion({ tool: 7, oldest: 2 })).toBe(2)
  for (const greeting of [{ tool: 1 }, { tool: 7, oldest: 3 }, { tool: 'two' }]) {
    expect(() => agreeOnVersion(greeting)).toThrow(coded('DB_VERSION_MISMATCH'))
  }
  const home = scratchDirectory()
  await (await open(home)).close()
  const claim = await claimDirectory(home)
  onTestFinished(() => claim.release())
  // What release 0.1.0 answers to any version but its own.
  claim.server.on('connection', async (socket) => {
    await once(socket, 'data')
    socket.end(encodeNotice(9, { code: 'DB_VERSION_MISMATCH', detail: 'the application runs another release' }))
  })
  const opening = startProcess().run(({ open }, home) => open(home, { shared: true }), home)
  await expect(opening).rejects.toEqual(coded('DB_VERSION_MISMATCH', /clowderdb 0\.1\.0, which cannot serve/))
})

test('a blocking call follows the async calls before it, whose answers keep their order', async () => {
  const { env } = await shareWithOwner({ durability: 'none' })
  const pets = await env.openDatabase('pets', { valueEncoding: 'binary' })
  const { client } = EnvironmentHandle.backendOf(env).route.remote
  await pets.put('large', Buffer.alloc(300_000))
  await until(async () => (await pets.has('large')) && client.session.channel.cameByShortcut)

  for (const [count, key] of [
    [1, 'none'],
    [5000, 'none'],
    [40, 'large'],
  ]) {
    const ended = []
    const calls = Array.from({ length: count }, (_, index) => pets.get(key).then(() => ended.push(index)))
    calls.push(pets.put('last', Buffer.from(`${count}`)))
    // They have been sent, and the event loop has not turned.
    await new Promise(process.nextTick)
    expect(`${pets.getSync('last')}`).toBe(`${count}`)
    await Promise.all(calls)
    expect(ended).toEqual(Array.from({ length: count }, (_, index) => index))
  }

  const { sessions, sessionCalls } = env.txnStat({ clear: true })
  expect([sessions, sessionCalls > 5000, env.txnStat().sessionCalls]).toEqual([1, true, 1])
  expect(prometheusText(env)).toMatch(/^clowderdb_txn_sessions 1$/m)

  const answered = pets.has('large')
  await new Promise(process.nextTick)
  client.session.channel.shortcut.stream.destroy()
  expect([await answered, await pets.has('none')]).toEqual([true, false])
})
