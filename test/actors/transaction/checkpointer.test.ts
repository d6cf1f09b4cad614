import fs from 'node:fs'
import { expect, test } from 'vitest'
import { CHANGE_WEIGHT_BYTES } from '../../../src/regions/log/recovery-limit.js'
import { Counter } from '../../../src/runtime/memory/control-layout.js'
import { numbered, Threadless } from '../../support/threadless.js'
import { isPending } from '../../support/waiting.js'

const MIB = 1024 * 1024
const KEYS = 100

async function start(options = {}) {
  const rig = await Threadless.open(options)
  const caller = rig.caller()
  const { log, transactions } = caller.engine
  const toRedo = () => log.end - transactions.table.lastCheckpoint.lsn
  return { rig, db: await rig.database('db', {}), caller, actor: rig.actors.transaction, toRedo }
}

/** About 100 KB of log. */
const lap = (number) => numbered(KEYS, String(number % 10).repeat(500))

test('writers stop short of maxRecoveryLog, holding no latch, and go on after a checkpoint', async () => {
  const { rig, db, caller, toRedo } = await start({ maxRecoveryLog: MIB })
  let laps = 0
  const writing = (async () => {
    for (; laps < 30; laps++) await caller.write(db, lap(laps))
  })()
  await expect.poll(toRedo).toBeGreaterThan((15 / 16) * MIB)
  expect(await isPending(writing, 50)).toBe(true)
  expect(toRedo()).toBeLessThan(MIB)
  expect(await rig.caller().range(db)).toEqual(lap(laps - 1))
  expect(caller.engine.thread.counters[Counter.WriterDelays]).toBeGreaterThan(0)

  let most = 0
  rig.onDisk = () => (most = Math.max(most, toRedo()))
  await rig.answering(writing)
  expect(most).toBeLessThan(MIB)
})

test('unless the limit is set, a small change counts for more than its bytes, and a commit does not', async () => {
  const extraLoad = async (options) => {
    const { db, caller } = await start(options)
    const { log } = caller.engine
    await caller.write(db, numbered(KEYS, 'a'))
    const before = log.recoveryLimit.loadAt(0)
    for (const entry of numbered(KEYS, 'b')) await caller.write(db, [entry])
    return log.recoveryLimit.loadAt(0) - before
  }
  expect(await extraLoad({})).toBe(KEYS * CHANGE_WEIGHT_BYTES)
  expect(await extraLoad({ maxRecoveryLog: 256 * MIB })).toBe(0)
})

test.each([64 * MIB, MIB])('the buffer actor reads pages for a long redo, in a cache of %i', async (cacheSize) => {
  const { rig, caller, actor } = await start()
  const db = await rig.database('small pages')
  const [old, changed] = ['a', 'b'].map((letter) => numbered(4500, letter.repeat(120)))
  await caller.write(db, old)
  await rig.answering(actor.checkpoint())
  await caller.write(db, changed)
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()

  const after = await Threadless.open({ cacheSize }, rig.home)
  expect(after.asked).toContain('buffer preload')
  expect(after.actors.buffer.engine.thread.counters[Counter.PagesRead]).toBeGreaterThan(0)
  expect(await after.answering(after.caller().range(db))).toEqual(changed)
})

test('the pages that have been dirty longest are written first, and a crash after that loses nothing', async () => {
  const { rig, db, caller, toRedo } = await start({ maxRecoveryLog: 2 * MIB })
  const late = await rig.database('late', {})
  await rig.answering(rig.actors.transaction.checkpoint())
  const unfinished = caller.begin()
  await caller.put(db, unfinished, 'unfinished', 'lost')
  const [{ lsn }, lateBytes] = [caller.engine.transactions.table.lastCheckpoint, rig.sizeOf(late)]
  let laps = 0
  for (; caller.engine.transactions.table.lastCheckpoint.lsn === lsn; laps++) {
    await caller.write(laps < 6 ? db : late, lap(laps))
    await rig.answering(rig.answer('transaction'))
  }
  expect(rig.sizeOf(db)).toBeGreaterThan(KEYS * 500)
  expect(rig.sizeOf(late)).toBe(lateBytes)
  expect(toRedo()).toBeGreaterThan(MIB / 2)
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()

  const after = await Threadless.open({}, rig.home)
  expect(await after.answering(after.caller().range(db))).toEqual(lap(5))
  expect(await after.answering(after.caller().range(late))).toEqual(lap(laps - 1))
})

test('a verification holds no checkpoint up, and minds no removal', async () => {
  const { rig, db, caller, actor, toRedo } = await start()
  await caller.write(db, lap(0))
  await caller.write(db, numbered(KEYS))
  const hold = await actor.holdForVerify(caller.engine.thread.slot)
  await rig.answering(actor.checkpoint())
  expect(toRedo()).toBe(0)
  actor.release(hold)

  const large = await rig.database()
  await caller.write(large, numbered(3000, 'v'.repeat(1000)))
  const verified = actor.verify()
  await rig.answering(actor.removeDatabase(large, 0))
  expect(await rig.answering(verified)).toEqual([])
})

test('a copy is named as the holder of the log that it needs, and of no more', async () => {
  const { rig, db, caller, actor } = await start({ logFileSize: 16384 })
  const { log, retention, thread } = caller.engine
  const grow = async () => (
    await caller.write(db, lap(log.end / 8 + 1)),
    await caller.write(db, lap(0)),
    rig.answering(actor.checkpoint())
  )
  await grow()
  const { hold, checkpoint } = await actor.holdForCopy(thread.slot)
  await grow()
  expect(retention.holders().map(({ reason }) => reason)).toEqual(['backup', 'checkpoint'])
  expect(log.start).toBeLessThan(checkpoint.neededFrom)
  actor.release(hold)
  await grow()
  expect(fs.readdirSync(rig.home).filter((name) => name.startsWith('log.')).length).toBeLessThanOrEqual(2)
})
