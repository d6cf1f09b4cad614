import { expect, test } from 'vitest'
import { watchedDisk } from '../faults/rig/watched-disk.js'
import { coded, openEnvironment } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { contentOf } from './hand-group.js'
import { freePorts } from './network/helpers.js'

const KINDS = {
  btree: {},
  counted: { recordNumbers: true },
  sorted: { duplicates: 'sorted' },
  unsorted: { duplicates: 'unsorted' },
  hash: { type: 'hash', pageSize: 512 },
  recno: { type: 'recno' },
  renumber: { type: 'recno', renumber: true },
  queue: { type: 'queue', recordLength: 40, extentSize: 2, pageSize: 512 },
}

async function churn(env, db) {
  await env.transaction(async (txn) => {
    for (let key = 1; key <= 300; key++) {
      if (db.type === 'recno' || db.type === 'queue') await db.append(`value ${key}`, { txn })
      else await db.put(key % 250, `value ${key}`, { txn })
    }
  })
  await env.transaction(async (txn) => {
    for (let key = 1; key <= 100; key++) await (db.type === 'queue' ? db.consume({ txn }) : db.delete(key, { txn }))
  })
  const undone = env.begin()
  await db.put(120, 'undone', { txn: undone })
  await undone.abort()
}

test('a managed group replicates every kind of database, and fails over when its master closes', async () => {
  const ports = await freePorts(3)
  const sites = Object.fromEntries(ports.map((port, id) => [id, `127.0.0.1:${port}`]))
  // A site that waits two seconds for its disk counts as lost, so these have one that never waits.
  const envs = await Promise.all(ports.map(() => openEnvironment({}, undefined, watchedDisk({}))))
  const join = (envId, priority) =>
    envs[envId].replication.join({ envId, secret: 'secret', sites, priority, ackTimeoutMs: PATIENCE_MS })
  const becameMaster = envs.map((env) => new Promise((resolve) => env.replication.on('master', resolve)))
  const [first, second, witness] = envs
  await Promise.all([join(0, 100), join(2, 0)])
  await becameMaster[0]
  for (const call of [
    () => join(0, 100),
    () => first.replication.setTransport(0, () => {}),
    () => first.replication.start({ role: 'master' }),
    () => first.replication.elect({ sites: 3 }),
    () => first.replication.processMessage(new Uint8Array(), new Uint8Array(), 1),
  ]) {
    await expect(call()).rejects.toEqual(coded('EINVAL', /has called join|already in a group/))
  }

  const expected = {}
  for (const [name, options] of Object.entries(KINDS)) {
    const db = await first.openDatabase(name, options)
    await churn(first, db)
    db.putSync(130, 'blocking')
    expected[name] = contentOf(db)
  }
  await first.checkpoint()
  await join(1, 100)
  await until(() => second.repStat().startupDone)
  const lastId = await (await first.openSequence('ids')).next()
  const { current } = first.logStat()
  await until(() => witness.logStat().current.offset >= current.offset)
  for (const name of Object.keys(KINDS)) {
    const db = await second.openDatabase(name)
    expect(contentOf(db)).toEqual(expected[name])
    expect(await second.transaction(async (txn) => [...db.rangeSync({ txn })].length)).toBe(expected[name].length)
    expect((await db.stat()).type).toBe(db.type)
  }
  expect(second.logStat().current.offset).toBeLessThanOrEqual(first.logStat().current.offset)
  const queue = await second.openDatabase('queue')
  await expect(queue.consume({ wait: true })).rejects.toEqual(coded('DB_REP_NOTMASTER', /site 0/))
  expect(await (await second.openDatabase('counted')).getAt(1)).toEqual({ key: 0, value: 'value 250' })
  const ids = await until(() => second.openSequence('ids').catch(() => undefined))
  await expect(ids.next()).rejects.toEqual(coded('DB_REP_NOTMASTER'))

  await first.close()
  await becameMaster[1]
  expect(await ids.next()).toBeGreaterThan(lastId)
  expect(await queue.consume()).toEqual({ key: 101, value: 'value 101' })
  expect(await queue.append('next')).toBe(301)
  await until(() => witness.repStat().masterId === 1)

  await witness.close()
  await until(() => second.repStat().role === 'client')
  await expect(queue.append('alone')).rejects.toEqual(coded('DB_REP_NOTMASTER'))
})
