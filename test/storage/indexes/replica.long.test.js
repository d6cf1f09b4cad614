import { expect, test } from 'vitest'
import { HandGroup } from '../../replication/hand-group.js'
import { coded } from '../../support/environments.js'
import { until } from '../../support/waiting.js'
import { check, write } from './indexes-workload.js'

const STEPS = 20

test('a replica follows builds, drops and expiry, and keeps the indexes up once it is master', async () => {
  const [master, client] = (await HandGroup.started(2)).sites.map(({ env }) => env)
  for await (const done of write(master, 0)) if (done === STEPS) break
  const users = await master.openDatabase('users')
  await expect(users.createIndex('failed', { key: 'tags.0', unique: true })).rejects.toEqual(coded('DB_KEYEXIST'))
  await until(async () => (await users.stat()).expiredRecords === 0)
  await master.openDatabase('last')
  await until(async () => (await client.listDatabases()).includes('last'))
  await check(client, 0, STEPS)
  const copy = await client.openDatabase('users')
  expect([await copy.stat(), client.txnStat().expirations]).toEqual([await users.stat(), 0])
  await expect(copy.createIndex('own', { key: 'a' })).rejects.toEqual(coded('DB_REP_NOTMASTER'))

  await master.replication.start({ role: 'client' })
  await client.replication.start({ role: 'master' })
  const [{ value }] = await copy.range({ limit: 1 }).toArray()
  await expect(copy.put(-1, value)).rejects.toEqual(coded('DB_KEYEXIST'))
  await copy.put(-1, { email: 'new' }, { ttlMs: 1 })
  await until(() => client.txnStat().expirations === 1)
})
