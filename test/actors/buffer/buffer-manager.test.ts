import fs from 'node:fs'
import { expect, test } from 'vitest'
import { BufferWord } from '../../../src/regions/buffer/buffer-layout.js'
import { nap } from '../../../src/runtime/memory/region.js'
import { Bell, Counter, Slot } from '../../../src/runtime/memory/control-layout.js'
import { Counters } from '../../../src/runtime/memory/counters.js'
import { perform } from '../../../src/runtime/memory/wait.js'
import { Action } from '../../../src/storage/btree/action.js'
import { coded } from '../../support/environments.js'
import { numbered, Threadless } from '../../support/threadless.js'
import { isPending, until } from '../../support/waiting.js'

function flushAll({ actors: { buffer } }) {
  void buffer.markDirtyPages(Infinity)
  return buffer.flush(Infinity)
}

const countOf = ({ engine }, slot, counter) => new Counters(engine.thread).ofThread(slot, counter)

/** A database that is on disk and not in the cache. */
async function coldDatabase(spoil?) {
  const first = await Threadless.open()
  const db = await first.database()
  await first.caller().write(db, [['key', 'value']])
  await first.actors.transaction.shutDown()
  first.crash()
  spoil?.(first.pathOf(db))
  return { rig: await Threadless.open({}, first.home), db }
}

test('it reads the pages that an async caller misses', async () => {
  const { rig, db } = await coldDatabase()
  const caller = rig.caller()
  const read = caller.get(db, 'key')
  expect(await isPending(read)).toBe(true)
  expect(rig.bells('buffer')).toBe(Bell.ReadPages)
  expect(await rig.answering(read)).toBe('value')
  expect(countOf(caller, Slot.Buffers, Counter.PagesRead)).toBe(2)
  expect(countOf(caller, caller.engine.thread.slot, Counter.PagesRead)).toBe(0)

  expect(await caller.get(db, 'key')).toBe('value')
  expect(rig.bells('buffer')).toBe(0)
})

test('an async caller reads for itself while reads are quick, and a slow one hands them back to the actor', async () => {
  const { rig, db } = await coldDatabase()
  const caller = rig.caller()
  const { pool, thread } = caller.engine
  pool.frames.region.words[BufferWord.SlowReadDebt] = 0
  const { faultOf } = pool
  pool.faultOf = (...page) => (nap(4), faultOf(...page))
  expect(await rig.answering(caller.get(db, 'key'))).toBe('value')
  expect([thread.slot, Slot.Buffers].map((slot) => countOf(caller, slot, Counter.PagesRead))).toEqual([1, 1])
})

test('a page that it cannot read is an error for the caller, each time', async () => {
  const { rig, db } = await coldDatabase((path) => fs.truncateSync(path, 512))
  const caller = rig.caller()
  for (let time = 0; time < 2; time++) {
    await expect(rig.answering(caller.get(db, 'key'))).rejects.toEqual(coded('DB_CORRUPT', /page 1 of/))
  }
})

test('it has the log made durable, then the doublewrite file, and only then writes in place', async () => {
  const rig = await Threadless.open()
  const db = await rig.database()
  await rig.caller().write(db, [['key', 'value']])
  rig.asked.length = rig.disk.length = 0
  await flushAll(rig)
  expect(rig.asked).toEqual(['commit makeLogDurable'])
  expect(rig.disk).toEqual([
    ...['write log', 'sync log', 'write doublewrite', 'sync doublewrite'],
    ...['write data', 'sync data', 'truncate doublewrite', 'sync doublewrite'],
  ])

  rig.disk.length = 0
  await flushAll(rig)
  expect(rig.disk).toEqual([])
})

test('a page that changes while it is being written stays dirty', async () => {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database(), rig.caller()]
  await caller.write(db, [['key', 'first']])
  const flushed = flushAll(rig)
  await caller.write(db, [['key', 'other']])
  await flushed
  expect(fs.readFileSync(rig.pathOf(db), 'latin1')).toContain('first')
  await flushAll(rig)
  expect(fs.readFileSync(rig.pathOf(db), 'latin1')).toContain('other')
})

test('a writer that has filled the cache waits until it evicts, whatever size of page holds the room', async () => {
  const rig = await Threadless.open({ cacheSize: 1 })
  const caller = rig.caller()
  for (const pageSize of [65536, 4096, 32768]) {
    const db = await rig.database(String(pageSize), { pageSize })
    const entries = numbered(Math.ceil(1_500_000 / (pageSize / 4)), 'v'.repeat(pageSize / 4))
    const written = caller.write(db, entries)
    await until(() => rig.bells('buffer') & Bell.Evict)
    expect(await isPending(written, 200)).toBe(true)
    await rig.answering(written)
    const values = await rig.answering(Promise.all(entries.map(([key]) => caller.get(db, key))))
    expect(values).toEqual(entries.map(([, value]) => value))
  }
  expect(countOf(caller, Slot.Buffers, Counter.Evictions)).toBeGreaterThan(100)
})

test('a step that claims more frames at once than are kept free gets them all', async () => {
  const rig = await Threadless.open({ cacheSize: 1 })
  const [db, caller] = [await rig.database('wide', { pageSize: 65536 }), rig.caller()]
  await rig.answering(caller.write(db, numbered(100, 'v'.repeat(16384))))
  const { driver, log, pool } = caller.engine
  let tries = 0
  const claimAll = () =>
    Action.run(pool, log, db.fileId, (action) =>
      ++tries > 50 ? [] : [1, 2, 3, 4, 5].map((page) => action.claim(1000 + page)),
    )
  expect(await rig.answering(driver.run(perform(claimAll)))).toHaveLength(5)
})

test('it repairs a torn page from the doublewrite file', async () => {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database(), rig.caller()]
  await caller.write(db, [['old', 'kept']])
  await rig.actors.transaction.checkpoint()
  await caller.write(db, [['new', 'kept too']])
  rig.onDisk = (event) => {
    if (event === 'sync data') throw new Error('the power is cut')
  }
  await expect(flushAll(rig)).rejects.toEqual(coded('DB_RUNRECOVERY'))
  rig.crash()
  fs.writeFileSync(rig.pathOf(db), fs.readFileSync(rig.pathOf(db)).fill(0xee, 512 + 256))

  const after = await Threadless.open({}, rig.home)
  const values = Promise.all(['old', 'new'].map((key) => after.caller().get(db, key)))
  expect(await after.answering(values)).toEqual(['kept', 'kept too'])
})
