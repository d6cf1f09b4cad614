// Indexes, expiry, the feed, sequences, streams, compaction, renaming, ambient transactions and edits all at once,
// through each way in which data travels. The application then goes on where its data has arrived.
import path from 'node:path'
import { restore } from 'clowderdb'
import { expect, test } from 'vitest'
import { watchedDisk } from '../faults/rig/watched-disk.js'
import { shareWithOwner } from '../remote/processes.js'
import { tcpNetwork } from '../replication/managed-group.js'
import { openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { PATIENCE_MS } from '../support/waiting.js'
import { clowder } from '../tooling/cli/clowder.js'
import { Application } from './all-features.js'

const AMBIENT = { ambient: true }
const newPath = () => path.join(scratchDirectory(), 'new')

/** On a disk that never waits. That saves time, and a site that waits for its disk may count as lost. */
const openAmbient = (options, home) => openEnvironment({ ...AMBIENT, ...options }, home, watchedDisk({}))

async function goOn(application, env, ...feed) {
  await application.expectAll(env, ...feed)
  await application.work(env)
  await application.expectAll(env, ...feed)
}

async function restored(options) {
  const to = newPath()
  await restore({ ...options, to })
  return openAmbient({}, to)
}

test('through a restart in place, a backup, and a restore to a position', async () => {
  const [logArchive, empty, full] = [newPath(), newPath(), newPath()]
  const env = await openAmbient({ logArchive, durability: 'write' })
  const application = await Application.create(env)
  await env.backup(empty)
  await application.work(env)
  const [earlier, until] = [application.fork(), await env.position()]
  requestRestart(env)
  await goOn(application, env)
  await env.backup(full)
  await env.close()

  await goOn(earlier, await restored({ backup: empty, logArchive, until }))
  await application.expectAll(await openAmbient({}, full))
})

test('through a second process, its takeover, and a restore of what both owners have archived', async () => {
  const [logArchive, backup] = [newPath(), newPath()]
  const { env, owner } = await shareWithOwner({ ...AMBIENT, logArchive, durability: 'write' })
  const application = await Application.create(env)
  await env.backup(backup)
  await application.work(env)
  await application.expectAll(env)
  await owner.kill()
  await goOn(application, env)
  await env.backup(newPath())
  await application.expectAll(await restored({ backup, logArchive }))
})

test('through a dump and a load, in either format', async () => {
  const env = await openAmbient()
  const application = await Application.create(env)
  await application.work(env)
  for (const format of [[], ['--jsonl']]) {
    const { bytes } = await clowder(['dump', '-h', env.home, ...format])
    const loaded = await openAmbient()
    expect(await clowder(['load', '-h', loaded.home, ...format], { input: bytes })).toMatchObject({ status: 0 })
    await application.expectData(loaded)
    await Application.follow(loaded)
    await goOn(application.fork(), loaded, { consumer: 'copy' }, application.model)
  }
})

test("forwarded from a replica, on a site that has fetched a copy and become master, and from a replica's archive", async () => {
  const [logArchive, backup] = [newPath(), newPath()]
  const group = { ...(await tcpNetwork(3)).optionsFor([0, 1, 2]), secret: 'secret', ackTimeoutMs: PATIENCE_MS }
  const join = (env, envId, priority) => env.replication.join({ ...group, envId, priority, forwardWrites: true })
  const [master, replica, latecomer] = [await openAmbient(), await openAmbient({ logArchive }), await openAmbient()]
  const application = await Application.create(master)
  const start = { after: await master.position() }
  await application.work(master)
  // A site that has stored anything fetches a copy.
  await latecomer.openDatabase('stray')
  await Promise.all([join(master, 0, 100), join(replica, 1, 0)])
  await replica.replication.ready()
  await join(latecomer, 2, 1)
  await latecomer.replication.ready()
  await replica.backup(backup)

  await goOn(application, replica, start)
  await latecomer.replication.waitFor(await replica.position())
  await application.expectAll(latecomer, start)
  await master.close()
  await goOn(application, replica)
  expect(latecomer.repStat().role).toBe('master')
  await application.expectAll(latecomer)

  await replica.backup(newPath())
  await application.expectAll(await restored({ backup, logArchive }), start)
})
