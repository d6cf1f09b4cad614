import fs from 'node:fs'
import path from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { openOn } from '../../dist/src/api/open.js'
import { HandGroup } from '../replication/hand-group.js'
import { scratchDirectory } from '../support/environments.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { PATIENCE_MS } from '../support/waiting.js'
import { openAccounts } from './bank.js'
import { digestOf, Run } from './rig/history.js'
import { inWarmWorker } from './rig/in-worker.js'
import { SCENARIOS } from './rig/scenarios.js'
import { appendEntry, watchedDisk } from './rig/watched-disk.js'
import { startThread } from './threads.js'

const seed = seedOr(1)

/** These take longest, so they are cut at every other I/O. */
const HALVED = ['bigValues', 'eviction', 'compaction', 'hashOfDuplicates', 'renumberedRecno', 'aborts', 'changeFeed']

test.for(Object.keys(SCENARIOS))('a power cut at any I/O of %s, and again in the recovery', async (name) => {
  const options = { stride: HALVED.includes(name) ? 2 : 1, recoveryStride: name === 'eviction' ? 200 : 96 }
  expect(await inWarmWorker('./power-cuts.js', 'cutPower', name, seed, options)).toBeGreaterThan(50 / options.stride)
})

test('a backup that a power cut interrupts is refused or whole', async () => {
  expect(await inWarmWorker('./backups.js', 'cutBackup', scratchDirectory(), seed)).toBeGreaterThan(20)
})

async function openJournalled(options) {
  const [home, journal] = [fs.realpathSync(scratchDirectory()), path.join(scratchDirectory(), 'journal')]
  const env = await openOn(watchedDisk({ journal }), home, options)
  onTestFinished(() => env.close())
  return { env, home, journal }
}

test('commits that threads have synced for each other all survive', async () => {
  const { env, home, journal } = await openJournalled({ logFileSize: 16 * 1024 })
  await openAccounts(env, await env.openDatabase('bank'))
  const threads = await Promise.all([1, 2, 3].map(() => startThread(home)))
  await Promise.all(threads.map((thread, index) => thread.run('transferOnRecord', journal, index + 1, 50)))
  await env.close()
  expect(await inWarmWorker('./replay.js', 'cutTransfers', journal, home, { seed, stride: 2 })).toBeGreaterThan(50)
})

test("a former master has all of its own data or all of its successor's, while it patches its files", async () => {
  const group = new HandGroup()
  const { env: next } = await group.open(0, { logFileSize: 16 * 1024 })
  const { env: old, home, journal } = await openJournalled({ logFileSize: 16 * 1024 })
  group.sites[1] = { id: 1, env: old, results: [] }
  onTestFinished(() => void (group.sites[1].isDown = true))
  await old.replication.setTransport(1, (message) => group.send(1, message))
  await Promise.all([old.replication.start({ role: 'master' }), next.replication.start({ role: 'client' })])
  const write = async (env, keys, value) => {
    const db = await env.openDatabase('data', { pageSize: 512 })
    await env.transaction((txn) => Promise.all(keys.map((key) => db.put(key, value, { txn }))), { durability: 'sync' })
  }
  await write(old, [...Array(200).keys()], 'shared')
  await next.replication.waitFor(await old.position())
  group.isolate(1)
  await write(old, [3, 90, ...Array.from({ length: 40 }, (_, key) => 200 + key)], 'lost')
  await next.replication.start({ role: 'master' })
  await write(next, [50, 150], 'kept')
  await next.checkpoint()
  const digests = [await digestOf(old, []), await digestOf(next, [])]
  appendEntry(journal, ['promise', { from: 0 }])
  group.heal()
  await expect.poll(() => old.repStat()).toMatchObject({ masterId: 0, startupDone: true })
  appendEntry(journal, ['promise', { from: 1 }])
  group.sites[1].isDown = true
  await old.close()

  expect(group.sent.some(({ type }) => type === 'copyBasis')).toBe(true)
  expect(await inWarmWorker('./replay.js', 'cutClient', journal, home, digests, { seed, stride: 2 })).toBeGreaterThan(
    20,
  )
})

test('a client keeps its own data or has all of the copy, and then every commit that it has acknowledged', async () => {
  const group = new HandGroup()
  const { env: master } = await group.open(0, { durability: 'sync', logFileSize: 16 * 1024, maxRetainedLog: 0 })
  const run = new Run(master, randomIntegers(seed), [])
  await SCENARIOS.bigValues(run)
  await master.replication.start({ role: 'master' })

  const { env: client, home, journal } = await openJournalled({ logFileSize: 16 * 1024 })
  await (await client.openDatabase('its own')).put('key', 'value')
  const own = await digestOf(client, [])
  appendEntry(journal, ['promise', { from: 0 }])
  group.sites[1] = { id: 1, env: client, results: [] }
  onTestFinished(() => void (group.sites[1].isDown = true))
  await client.replication.setTransport(1, (message) => group.send(1, message))
  await client.replication.start({ role: 'client' })
  await expect.poll(() => client.repStat().startupDone).toBe(true)

  await master.replication.start({ role: 'master', acks: 'all', sites: 2, ackTimeoutMs: PATIENCE_MS })
  const copied = run.durable
  const step = run.step.bind(run)
  run.step = (...args) =>
    step(...args).finally(() => appendEntry(journal, ['promise', { from: 1 + run.durable - copied }]))
  await SCENARIOS.nested(run)
  await SCENARIOS.aborts(run)
  group.sites[1].isDown = true
  await client.close()

  const digests = [own, ...run.digests.slice(copied)]
  expect(await inWarmWorker('./replay.js', 'cutClient', journal, home, digests, { seed, stride: 3 })).toBeGreaterThan(
    33,
  )
})
