import { expect, test } from 'vitest'
import { perform } from '../../../src/runtime/memory/wait.js'
import { coded } from '../../support/environments.js'
import { numbered, Threadless } from '../../support/threadless.js'

const CHANGES = 12_000

/** A crash with a large unfinished transaction, whose changes to `early` are all before the checkpoint. */
async function crash(isPrepared = false) {
  const rig = await Threadless.open()
  const [early, large, other] = [
    await rig.database('early'),
    await rig.database('large', {}),
    await rig.database('other'),
  ]
  const caller = rig.caller()
  await caller.write(early, [['key', 'kept']])
  const txn = caller.begin()
  await caller.put(early, txn, 'key', 'lost')
  await rig.answering(rig.actors.transaction.checkpoint())
  for (const [key] of numbered(CHANGES)) await caller.put(large, txn, key, 'lost')
  if (isPrepared) {
    const prepared = caller.begin()
    await caller.put(early, prepared, 'prepared', 'value')
    await rig.answering(caller.engine.driver.run(caller.engine.transactions.prepare(prepared, Buffer.from('xid'))))
  }
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()
  return { home: rig.home, early, large, other }
}

test('open does not wait for a large rollback, which hides its changes and locks only their databases', async () => {
  const { home, early, large, other } = await crash()
  const rig = await Threadless.recover({}, home)
  const caller = rig.caller()
  const { driver, transactions } = caller.engine
  const tryToWrite = (db) => caller.put(db, caller.begin({ noWait: true }), 'key', 'new')
  const refusals = Promise.allSettled([early, large].map(tryToWrite))
  const value = caller.get(early, 'key')
  expect(transactions.table.writers.count).toBe(1)
  expect(await refusals).toMatchObject(Array(2).fill({ reason: coded('DB_LOCK_NOTGRANTED', /recovery/) }))
  expect(await rig.answering(value)).toBe('kept')
  await rig.answering(caller.write(other, [['key', 'new']]))

  expect(await rig.answering(caller.range(large, caller.begin()))).toEqual([])
  expect(await rig.answering(caller.get(early, 'key', caller.begin()))).toBe('kept')
  expect(await driver.run(perform(() => transactions.table.writers.count))).toBe(0)
})

test('but it does if a prepared transaction holds a lock in one of them', async () => {
  const { home, large } = await crash(true)
  const rig = await Threadless.open({}, home)
  const caller = rig.caller()
  expect(caller.engine.transactions.table.active).toBe(1)
  expect(await rig.answering(caller.range(large, caller.begin({ noWait: true })))).toEqual([])
})
