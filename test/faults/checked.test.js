import { expect, test } from 'vitest'
import { engineClientOf, localDatabaseOf } from '../../dist/src/api/internals.js'
import { coded, scratchDirectory } from '../support/environments.js'
import { open } from 'clowderdb'

test.each([
  ['a mutex', ({ transactions }) => transactions.table.lock()],
  ['a latch', ({ pool }, { fileId }) => pool.latch(fileId, 0)],
])('the checked engine stops at a step that ends holding %s', async (what, step) => {
  const env = await open(scratchDirectory())
  const db = await env.openDatabase('data')
  const client = engineClientOf(env)
  client.step(() => step(client.engine, localDatabaseOf(db).descriptor))
  await expect(db.put('key', 1)).rejects.toEqual(coded('DB_RUNRECOVERY', `a step has ended holding ${what}`))
  await env.close().catch(() => undefined)
})
