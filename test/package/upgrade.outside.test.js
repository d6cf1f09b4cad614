// This release beside the real release 0.1.0, which is built from the repository's history.
import fs from 'node:fs'
import path from 'node:path'
import { beforeAll, describe, expect, test } from 'vitest'
import { FEATURES } from '../../src/common/features.js'
import { ManagedGroup, natsNetwork, tcpNetwork } from '../replication/managed-group.js'
import { allCaughtUp, busyMaster, expectAllHold, SITE_SCRIPT, SiteProcess } from '../replication/processes.js'
import { ROOT, runNode } from '../support/application.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { copyOfFixture, formatOf } from '../support/features.js'
import { buildFirstRelease, hasFirstRelease } from '../support/first-release.js'
import { PATIENCE_MS } from '../support/waiting.js'

const IDS = [0, 1, 2]
const DATA_SCRIPT = 'test/package/release-process.js'
let firstRelease, oldScript

beforeAll(() => {
  if (!hasFirstRelease) return
  firstRelease = buildFirstRelease()
  fs.copyFileSync(SITE_SCRIPT, (oldScript = path.join(firstRelease, 'site-process.js')))
  fs.copyFileSync(path.join(ROOT, DATA_SCRIPT), path.join(firstRelease, DATA_SCRIPT))
  return () => fs.rmSync(firstRelease, { recursive: true })
})

/** Two environments that the release in that directory has written: one that it closed, and one in which it was killed. */
async function writtenBy(release) {
  const homes = [scratchDirectory(), scratchDirectory()]
  expect(await runNode(release, DATA_SCRIPT, 'close', homes[0])).toMatchObject({ status: 0, stderr: '' })
  expect(await runNode(release, DATA_SCRIPT, 'kill', homes[1])).toMatchObject({ status: 'SIGKILL', stderr: '' })
  return homes
}

const checkedBy = async (release, homes) =>
  (await runNode(release, DATA_SCRIPT, 'check', ...homes)).stdout.trim().split('\n')

async function alone(use) {
  const env = await openEnvironment()
  await use(env)
  await env.close()
  return env.home
}

async function asMaster(use) {
  const group = new ManagedGroup(await tcpNetwork(2))
  await Promise.all([0, 1].map((id) => group.start(id, [0, 1], { priority: id === 0 ? 100 : 0 })))
  const [master] = group.envs
  await master.replication.ready()
  await use(master)
  for (const id of [0, 1]) await group.stop(id)
  return master.home
}

const WRITE_AS_GUEST = `
  const env = await (await import('clowderdb')).open(process.argv[1], { shared: true })
  await (await env.openDatabase('db')).put('key', 1)
  await env.close()`

/** Each resolves to a closed environment that has used the feature, and no other. */
const USES = {
  indexes: () => alone((env) => env.openDatabase('db', { indexes: { byName: { key: 'name' } } })),
  expiry: () => alone((env) => env.openDatabase('db', { expiry: true })),
  sequences: () => alone((env) => env.openSequence('ids')),
  changeFeed: () => alone((env) => env.openDatabase('db', { changeFeed: true })),
  compaction: () => asMaster(async (env) => (await env.openDatabase('db')).compact()),
  sessions: () => alone((env) => runNode(ROOT, '--input-type=module', '-e', WRITE_AS_GUEST, env.home)),
  membership: () => asMaster((env) => env.replication.removeSite(1)),
}

const contentsOf = (home) =>
  fs
    .readdirSync(home)
    .filter((name) => name !== '.owner')
    .map((name) => [name, fs.readFileSync(path.join(home, name), 'latin1')])

describe.skipIf(!hasFirstRelease)('data', () => {
  test('of release 0.1.0 opens here, closed or crashed', async () => {
    expect(await checkedBy(ROOT, await writtenBy(firstRelease))).toEqual(['whole', 'whole'])
  })

  test('that uses nothing new opens in release 0.1.0, closed or crashed', async () => {
    expect(await checkedBy(firstRelease, await writtenBy(ROOT))).toEqual(['whole', 'whole'])
  })

  test('that uses any new feature is refused there by its version, and left as it is', async () => {
    const homes = [copyOfFixture('format-2'), copyOfFixture('format-2-closed')]
    for (const feature of FEATURES) {
      homes.push(await USES[feature]())
      expect(formatOf(homes.at(-1))).toEqual({ version: 2, features: [feature] })
    }
    const before = homes.map(contentsOf)
    expect(await checkedBy(firstRelease, homes)).toEqual(homes.map(() => expect.stringMatching(/^DB_VERSION_MISMATCH/)))
    expect(homes.map(contentsOf)).toEqual(before)
  })
})

describe.skipIf(!hasFirstRelease)('a group is upgraded one site at a time while it takes writes', () => {
  test.for([
    ['TCP', tcpNetwork],
    ['NATS', natsNetwork],
  ])('over %s', async ([, makeNetwork]) => {
    const network = await makeNetwork(4)
    const homes = IDS.map(() => scratchDirectory())
    const receipts = []
    // Site 2 is upgraded last and never wins, so each release is the other's master for a while.
    const join = { ...network.optionsFor(IDS), secret: 'secret', ackTimeoutMs: PATIENCE_MS }
    const start = (envId, script) =>
      new SiteProcess(homes[envId], { ...join, envId, priority: envId === 2 ? 0 : 100 }, receipts, script)
    const sites = IDS.map((id) => start(id, oldScript))
    async function upgrade(id) {
      await sites[id].close()
      await busyMaster(sites.toSpliced(id, 1), 20)
      sites[id] = start(id)
      await allCaughtUp(sites)
      return busyMaster(sites, 20)
    }

    await allCaughtUp(sites)
    const oldMaster = await busyMaster(sites, 20)
    expect(await oldMaster.ask('handOver')).toBe('no such call')
    await upgrade(1 - oldMaster.id)
    const newMaster = await upgrade(oldMaster.id)
    expect(await newMaster.ask('addSite', 3, network.addressOf(3))).toBe('DB_VERSION_MISMATCH')
    expect(await (await upgrade(2)).ask('handOver')).toBe('done')
    await busyMaster(sites, 20)
    await expectAllHold(sites, receipts)
  })
})
