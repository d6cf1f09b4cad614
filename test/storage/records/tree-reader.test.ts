import { expect, test } from 'vitest'
import { Clock } from '../../../actors/buffer/clock.js'
import { Bytes } from '../../../src/common/bytes.js'
import { everyKey, keysOnly } from '../../../src/storage/records/span.js'
import { coded } from '../../support/environments.js'
import { bytesOf, Threadless } from '../../support/threadless.js'
import { isPending } from '../../support/waiting.js'

const LARGE = Array.from({ length: 200 }, (_, number) => number).join()

async function withLargeValue() {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database(), rig.caller()]
  await caller.write(db, [['key', LARGE]])
  await rig.actors.transaction.checkpoint()
  const { pool, forest } = caller.engine
  /** Empties the cache after the reader has copied from a leaf for the `count`th time, and before it has checked. */
  function evictAtCheck(count) {
    const { path } = forest
    const check = Object.getPrototypeOf(path).isLeafUnchanged
    path.isLeafUnchanged = () => {
      if (--count === 0) new Clock(pool).evict(pool.frames.select(() => true))
      return check.call(path)
    }
  }
  return { rig, db, caller, evictAtCheck }
}

test('a piece whose page is evicted while it is read comes back once', async () => {
  const { rig, db, caller, evictAtCheck } = await withLargeValue()
  for (const count of [1, 2, 3, 4]) {
    evictAtCheck(count)
    const read = caller.get(db, 'key')
    expect(await isPending(read)).toBe(true)
    expect(await rig.answering(read)).toBe(LARGE)
  }
})

test('a database that is removed in the middle of a large value is not called corrupt', async () => {
  const { rig, db, caller, evictAtCheck } = await withLargeValue()
  evictAtCheck(3)
  const read = caller.get(db, 'key')
  expect(await isPending(read)).toBe(true)
  await rig.actors.transaction.removeDatabase(db, 0)
  await expect(rig.answering(read)).rejects.toEqual(coded('EINVAL', /removed/))
})

test('a read that wants only keys copies no value, in any version', async () => {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database(), rig.caller()]
  const { driver, transactions } = caller.engine
  const records = caller.records(db)
  await caller.write(db, Object.entries({ a: 'small', b: LARGE, c: 'old', d: 'gone' }))
  const snapshot = await caller.step(() => transactions.takeSnapshot())
  await caller.write(db, Object.entries({ c: 'newer', d: undefined, e: 'new' }))
  for (const [visibility, keys] of [
    [snapshot, 'abcd'],
    [transactions.committed, 'abce'],
  ]) {
    const [batch, out] = [keysOnly(), new Bytes()]
    let copied = ''
    for (const span = everyKey(); !span.isDone; copied += batch.bytes.content().toString())
      await driver.run(records.fill({ visibility, forUpdate: false }, span, batch, 10))
    expect(copied).toBe(keys)
    for (const key of 'ab') {
      const isFound = await caller.step(() => records.read(visibility, undefined, bytesOf(key), out, true))
      expect([isFound, out.length]).toEqual([true, 0])
    }
  }
})
