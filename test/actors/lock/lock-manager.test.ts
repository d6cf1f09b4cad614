import { expect, test } from 'vitest'
import { LockLimit, Partition, partitionOf } from '../../../src/regions/lock/lock-layout.js'
import { Bell } from '../../../src/runtime/memory/control-layout.js'
import { coded } from '../../support/environments.js'
import { numbered, Threadless } from '../../support/threadless.js'
import { isPending } from '../../support/waiting.js'

/** Two callers' transactions, each of which has written one key and waits to write the other's. */
async function deadlock(options = {}) {
  const rig = await Threadless.open(options)
  const db = await rig.database()
  const [older, younger] = [rig.caller(), rig.caller()].map((caller) => ({ caller, txn: caller.begin() }))
  await older.caller.put(db, older.txn, 'a', 'older')
  await younger.caller.put(db, younger.txn, 'b', 'younger')
  expect(rig.bells('lock')).toBe(0)
  older.waits = older.caller.put(db, older.txn, 'b', 'older')
  younger.waits = younger.caller.put(db, younger.txn, 'a', 'younger')
  expect([await isPending(older.waits), await isPending(younger.waits)]).toEqual([true, true])
  return { rig, older, younger }
}

test('it breaks a deadlock when its bell rings, and the younger loses', async () => {
  const { rig, older, younger } = await deadlock()
  expect(rig.bells('lock')).toBe(Bell.Detect)
  await rig.answer('lock')
  await expect(younger.waits).rejects.toEqual(coded('DB_LOCK_DEADLOCK'))
  expect(await isPending(older.waits)).toBe(true)
  await younger.caller.abort(younger.txn)
  expect(await older.waits).toBe(true)
})

test("under 'manual' it breaks one only when asked, by the policy given", async () => {
  const { rig, older, younger } = await deadlock({ deadlockPolicy: 'manual' })
  await rig.answer('lock')
  expect([await isPending(older.waits), await isPending(younger.waits)]).toEqual([true, true])
  expect(await rig.actors.lock.detect('oldest')).toBe(1)
  await expect(older.waits).rejects.toEqual(coded('DB_LOCK_DEADLOCK'))
  expect(await rig.actors.lock.detect()).toBe(0)
})

test('it times a wait out, and names the holder', async () => {
  const rig = await Threadless.open()
  const [db, holder, waiter] = [await rig.database(), rig.caller(), rig.caller()]
  await holder.put(db, holder.begin({ name: 'checkout' }), 'key', 'held')
  const waits = waiter.put(db, waiter.begin({ lockTimeoutMs: 5 }), 'key', 'wanted')
  await expect(rig.answering(waits)).rejects.toEqual(coded('DB_LOCK_TIMEOUT', /checkout/))
})

test('it grows the table, and every lock is still found', async () => {
  const rig = await Threadless.open()
  const [db, holder, other] = [await rig.database(), rig.caller(), rig.caller()]
  const [txn, keys] = [holder.begin(), numbered(14_000).map(([key]) => key)]
  for (const key of keys) await holder.delete(db, txn, key)
  const { words } = holder.engine.locks.table.region
  const partitions = Array.from({ length: LockLimit.Partitions }, (_, hash) => partitionOf(hash))
  const buckets = () => partitions.reduce((sum, partition) => sum + words[partition + Partition.BucketMask] + 1, 0)
  const before = buckets()
  expect(rig.bells('lock')).toBe(Bell.GrowTable)
  await rig.answer('lock')
  expect(buckets()).toBeGreaterThan(before)

  const impatient = other.begin({ noWait: true })
  for (const key of keys.filter((_, index) => index % 40 === 0)) {
    await expect(other.get(db, key, impatient)).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
  }
})

test('it has the work of a thread that has ended rolled back, which frees its locks', async () => {
  const rig = await Threadless.open()
  const [db, gone, survivor] = [await rig.database(), rig.caller(), rig.caller()]
  await gone.write(db, [['key', 'committed']])
  await gone.put(db, gone.begin({}, gone.begin()), 'key', 'abandoned')
  const read = survivor.get(db, 'key', survivor.begin())
  expect(await isPending(read)).toBe(true)
  rig.asked.length = 0
  await rig.actors.lock.forgetThread(gone.engine.thread.slot)
  expect(rig.asked).toEqual(['transaction rollBackThread'])
  expect(await read).toBe('committed')
})
