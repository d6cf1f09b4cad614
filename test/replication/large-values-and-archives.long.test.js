import { randomBytes } from 'node:crypto'
import path from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { restore } from '../../dist/index.js'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { until } from '../support/waiting.js'
import { HandGroup } from './hand-group.js'

test("a new master frees what the old one had marked, and a client's archive restores across the change", async () => {
  const [backup, logArchive, to] = ['backup', 'archive', 'to'].map((name) => path.join(scratchDirectory(), name))
  const value = randomBytes(300_000)
  const group = new HandGroup()
  const [master, client] = [await group.open(0), await group.open(1, { logArchive })]
  await master.env.replication.start({ role: 'master' })
  await client.env.replication.start({ role: 'client' })
  const db = await master.env.openDatabase('files', { valueEncoding: 'binary' })
  await db.put('small', Buffer.from('first'))
  const copy = await group.converged(db, client)
  await client.env.backup(backup)

  for (const key of ['kept', 'deleted']) await db.putStream(key, [value])
  const holdsThePurgeBack = await db.getStream('deleted')
  await db.delete('deleted')
  await db.put('small', Buffer.from('second'))
  await until(async () => String(await copy.get('small')) === 'second')
  expect((await buffer(await copy.getStream('kept'))).equals(value)).toBe(true)
  await client.env.checkpoint()
  group.isolate(0)
  holdsThePurgeBack.destroy()

  const before = (await copy.stat()).overflowPages
  await client.env.replication.start({ role: 'master' })
  await copy.put('small', Buffer.from('third'))
  await client.env.checkpoint()
  expect((await copy.stat()).overflowPages).toBeLessThan(before * 0.6)
  await group.close(client)

  await restore({ backup, logArchive, to })
  const restored = await (await openEnvironment({}, to)).openDatabase('files')
  expect(await restored.keys().toArray()).toEqual(['kept', 'small'])
  expect([(await restored.get('kept')).equals(value), String(await restored.get('small'))]).toEqual([true, 'third'])
})
