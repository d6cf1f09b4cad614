import { expect, test } from 'vitest'
import { Clock } from '../../../actors/buffer/clock.js'
import { coded } from '../../support/environments.js'
import { Threadless } from '../../support/threadless.js'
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
