import { expect, test } from 'vitest'
import { HandGroup } from '../../replication/hand-group.js'
import { coded } from '../../support/environments.js'
import { check, write } from './kinds-workload.js'

const STEPS = 60

test('a replica has every kind as its master does, and saves no counts', async () => {
  const [master, client] = (await HandGroup.started(2)).sites.map(({ env }) => env)
  for await (const done of write(master, 0)) if (done === STEPS) break
  const progress = () =>
    client.openDatabase('progress').then(
      (db) => db.getSync(0),
      () => 0,
    )
  await expect.poll(progress).toBe(STEPS)
  await check(client, 0, STEPS)

  const queue = await client.openDatabase('queue-0')
  expect([queue.statSync().records > 0, queue.statSync({ fast: true }).records]).toEqual([true, 0])
  await expect(queue.consume()).rejects.toEqual(coded('DB_REP_NOTMASTER'))
})
