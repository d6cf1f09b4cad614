import fs from 'node:fs'
import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { encodeControl, readControl } from '../../src/engine/control-file.js'
import { RecordType } from '../../src/regions/log/record-layout.js'
import { Directory } from '../../src/runtime/fs/directory.js'
import { nodeFileSystem } from '../../src/runtime/fs/node-file-system.js'
import { HandGroup } from '../replication/hand-group.js'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { engineOf, formatOf, requireFeature } from '../support/features.js'
import { Threadless } from '../support/threadless.js'
import { until } from '../support/waiting.js'

const FORMAT_1 = { version: 1, features: undefined }
const withFeatures = (...features) => ({ version: 2, features })

function appendRecord({ driver, log }, type, body) {
  driver.call(() => {
    log.draft.begin(type).endWithJson(body)
    log.append()
    log.write(log.end)
  })
}

test('an environment has format 1 until it needs a feature, which it and its backups then list for good', async () => {
  const [home, backup] = [scratchDirectory(), scratchDirectory()]
  const env = await openEnvironment({}, home)
  await (await env.openDatabase('data')).put('key', 1)
  await env.checkpoint()
  expect(formatOf(home)).toEqual(FORMAT_1)
  await Promise.all([env.checkpoint(), requireFeature(env, 'expiry'), env.checkpoint()])
  expect(formatOf(home)).toEqual(withFeatures('expiry'))
  requestRestart(env)
  await requireFeature(env, 'indexes')
  await env.backup(backup)
  await env.close()
  await (await openEnvironment({}, home)).checkpoint()
  expect([formatOf(home), formatOf(backup)]).toEqual(Array(2).fill(withFeatures('indexes', 'expiry')))
})

test('the control file is durable before the log names the feature', async () => {
  const rig = await Threadless.open()
  const { engine } = rig.caller()
  const { end } = engine.log
  const logEnds = []
  rig.onDisk = (event) => logEnds.push([event, engine.log.end])
  engine.driver.call(() => engine.features.require('expiry'))
  expect(logEnds.at(-1)).toEqual(['sync control', end])
  expect(engine.log.end).toBeGreaterThan(end)
})

test('a feature of a later release is refused by name', async () => {
  const home = scratchDirectory()
  await (await open(home)).close()
  const checkpoint = readControl(new Directory(home, nodeFileSystem))
  fs.writeFileSync(`${home}/control`, encodeControl({ ...checkpoint, features: ['expiry', 'time travel'] }))
  await expect(open(home)).rejects.toEqual(coded('DB_VERSION_MISMATCH', /needs the feature "time travel", which/))
})

test('a log record of an unknown type stops recovery', async () => {
  const rig = await Threadless.open()
  appendRecord(rig.caller().engine, 99, [])
  rig.crash()
  await expect(open(rig.home)).rejects.toEqual(coded('DB_CORRUPT', /log record in .*log\.0+ at byte/))
})

test('a feature waits for every site, and then reaches replicas by log and by copy', async () => {
  const group = await HandGroup.started(2, { ackTimeoutMs: 200 })
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  expect(group.sent.map(({ type }) => type)).not.toContain('siteInfo')
  await expect(requireFeature(client.env, 'expiry')).rejects.toEqual(coded('DB_REP_NOTMASTER'))
  group.lose(({ type }) => type === 'siteInfo')
  // The time may run out before the replication actor has said which site is silent.
  const refusal = () => requireFeature(master.env, 'expiry').catch((error) => error)
  await expect.poll(refusal).toEqual(coded('DB_VERSION_MISMATCH', /"expiry".*site 1/))
  expect(formatOf(master.home)).toEqual(FORMAT_1)

  group.heal()
  await master.env.replication.start({ role: 'master', ackTimeoutMs: 60_000 })
  await requireFeature(master.env, 'expiry')
  await db.put('key', 1)
  await group.converged(db, client)
  expect(formatOf(client.home)).toEqual(withFeatures('expiry'))

  const late = await group.open()
  await late.env.openDatabase('so that it needs a copy')
  await late.env.replication.start({ role: 'client' })
  await group.converged(db, late)
  expect(formatOf(late.home)).toEqual(withFeatures('expiry'))

  // A later release is master now, and uses something that this one lacks.
  const refusals = []
  group.route = (_sent, _to, deliver) => void deliver().catch((error) => refusals.push(error))
  const { end } = engineOf(client.env).log
  appendRecord(engineOf(master.env), RecordType.Features, ['time travel'])
  await db.put('key', 2)
  await until(() => refusals.length > 0)
  expect(refusals[0]).toEqual(coded('DB_VERSION_MISMATCH', /"time travel"/))
  expect(engineOf(client.env).log.end).toBe(end)
})
