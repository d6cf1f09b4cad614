import fs from 'node:fs'
import { expect, onTestFinished, test, vi } from 'vitest'
import { BufferManager } from '../../../actors/buffer/buffer-manager.js'
import { IndexBuilder } from '../../../actors/transaction/index-builder.js'
import { fileSlotOf } from '../../../src/regions/buffer/file-id.js'
import { FileState } from '../../../src/regions/buffer/file-table.js'
import { Bell, Topic } from '../../../src/runtime/memory/control-layout.js'
import { Wait } from '../../../src/runtime/memory/wait.js'
import { coded } from '../../support/environments.js'
import { numbered, Threadless } from '../../support/threadless.js'
import { isPending, until } from '../../support/waiting.js'

async function start(options = {}) {
  const rig = await Threadless.open(options)
  return { rig, db: await rig.database(), caller: rig.caller(), actor: rig.actors.transaction }
}

test('one sync serves every commit that waits, and none is seen before it', async () => {
  const { rig, db, caller } = await start()
  const commits = []
  for (const [key] of numbered(10)) {
    const other = rig.caller()
    const txn = other.begin({ durability: 'sync' })
    await other.put(db, txn, key, 'value')
    commits.push(other.commit(txn))
  }
  expect(await isPending(Promise.race(commits))).toBe(true)
  expect(await caller.get(db, '000003')).toBeUndefined()
  expect(rig.bells('commit')).toBe(Bell.SyncLog)
  rig.disk.length = 0
  await rig.answer('commit')
  await Promise.all(commits)
  expect(rig.disk).toEqual(['write log', 'sync log'])
  expect(await caller.get(db, '000003')).toBe('value')
})

test('it finishes a durable commit whose caller does not come back', async () => {
  const { rig, db, caller } = await start()
  const frozen = rig.caller()
  const txn = frozen.begin({ durability: 'sync' })
  await frozen.put(db, txn, 'key', 'value')
  frozen.engine.driver.sleeper.sleep = () => new Promise(() => {})
  void frozen.commit(txn)
  expect(await rig.answering(caller.get(db, 'key', caller.begin()))).toBe('value')
})

test('its ticks sync a commit that asked for no sync, and do nothing while all is idle', async () => {
  const { rig, db, caller } = await start()
  await caller.write(db, [['key', 'value']])
  const { log } = caller.engine
  expect(log.durable).toBeLessThan(log.end)
  for (let tick = 0; tick < 20; tick++) await rig.tick()
  expect(log.durable).toBe(log.end)
  rig.disk.length = 0
  for (let tick = 0; tick < 20; tick++) await rig.tick()
  expect(rig.disk).toEqual([])
})

test('it checkpoints by itself as the log grows, and removes the files that no transaction needs', async () => {
  const { rig, db, caller } = await start({ logFileSize: 16384 })
  const logFiles = () => fs.readdirSync(rig.home).filter((name) => name.startsWith('log.')).length
  const grow = async () => {
    for (let lap = 0; lap < 20; lap++) await caller.write(db, numbered(50, String(lap).repeat(50)))
    await rig.tick()
  }
  const old = caller.begin()
  await caller.put(db, old, 'key', 'to be undone')
  rig.asked.length = rig.disk.length = 0
  await grow()
  expect(rig.asked).toEqual(['buffer markDirtyPages', 'buffer flush', 'commit makeLogDurable'])
  expect(rig.disk.indexOf('sync data')).toBeLessThan(rig.disk.indexOf('write control'))
  expect(logFiles()).toBeGreaterThan(10)

  await caller.abort(old)
  await grow()
  expect(logFiles()).toBeLessThanOrEqual(2)
  expect(await caller.get(db, 'key')).toBeUndefined()
})

test('it redoes what was committed and undoes what was not, on both sides of a checkpoint', async () => {
  const { rig, db, caller, actor } = await start()
  await caller.write(db, numbered(300, 'first'))
  const [loser, winner] = [caller.begin(), caller.begin()]
  await caller.put(db, loser, '000001', 'lost')
  await caller.put(db, winner, '000002', 'won')
  await actor.checkpoint()
  await caller.delete(db, loser, '000003')
  await caller.put(db, winner, 'large', 'L'.repeat(5000))
  await caller.commit(winner)
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()

  const after = await Threadless.open({}, rig.home)
  const reader = after.caller()
  const values = Promise.all(['000001', '000002', '000003', 'large'].map((key) => reader.get(db, key)))
  expect(await after.answering(values)).toEqual(['first', 'won', 'first', 'L'.repeat(5000)])
  expect(await after.actors.transaction.verify()).toEqual([])
})

test('callers need not wait for the checkpoint that follows recovery', async () => {
  const { rig, db, caller } = await start()
  await caller.write(db, [['key', 'value']])
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()

  let letFlush
  const mayFlush = new Promise((resolve) => (letFlush = resolve))
  const { flush } = BufferManager.prototype
  vi.spyOn(BufferManager.prototype, 'flush').mockImplementationOnce(function (mark) {
    return mayFlush.then(() => flush.call(this, mark))
  })
  onTestFinished(() => void vi.restoreAllMocks())
  const after = await Threadless.recover({}, rig.home)
  expect(await after.answering(after.caller().get(db, 'key'))).toBe('value')
  expect(after.disk).not.toContain('write control')
  letFlush()
  await after.actors.transaction.shutDown()
  expect(after.disk.filter((event) => event === 'write control')).toHaveLength(1)
})

test('a database that the recovered log creates and removes is gone before its slot is used again', async () => {
  const { rig, db, caller, actor } = await start()
  await caller.write(db, numbered(100, 'removed'))
  actor.checkpoint = async () => undefined
  await rig.answering(actor.removeDatabase(db, 0))
  rig.crash()
  expect(fs.existsSync(rig.pathOf(db))).toBe(false)

  const after = await Threadless.recover({}, rig.home)
  expect(after.asked).toContain('buffer removeFiles')
  const [successor, writer] = [await after.database('successor'), after.caller()]
  expect(fileSlotOf(successor.fileId)).toBe(fileSlotOf(db.fileId))
  await after.answering(writer.write(successor, [['key', 'kept']]))
  await after.actors.commit.makeLogDurable(writer.engine.log.end - 1)
  after.crash()

  const last = await Threadless.open({}, rig.home)
  expect(await last.answering(last.caller().range(successor))).toEqual([['key', 'kept']])
  expect(await last.actors.transaction.verify()).toEqual([])
})

test('an index that a crash has left half built, with a writer in it, can be built again at once', async () => {
  const rig = await Threadless.open()
  const db = await rig.database('db', { keyEncoding: 'utf8' })
  const caller = rig.caller()
  await caller.write(db, numbered(200, ''))
  const create = ({ actors }) => actors.transaction.createIndex(db, 'byKey', { key: '$key' }, 0)
  const stalled = vi.spyOn(IndexBuilder.prototype, 'run').mockImplementationOnce(function* () {
    yield new Wait(() => false)
  })
  onTestFinished(() => stalled.mockRestore())
  create(rig).catch(() => undefined)
  const indexIds = () => caller.engine.pool.files.indexesOf(db.fileId)
  const [fileId] = await rig.answering(until(() => indexIds().length > 0 && indexIds()))
  await caller.put({ fileId }, caller.begin(), 'entry', 'unfinished')
  await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
  rig.crash()

  const after = await Threadless.open({}, rig.home)
  await after.answering(create(after))
  expect(await after.answering(after.actors.transaction.verify())).toEqual([])
})

test('it purges deleted records and shrinks the file, but not while a snapshot needs them', async () => {
  const { rig, db, caller, actor } = await start()
  await caller.write(db, numbered(500, 'value'))
  const snapshot = caller.begin({ isolation: 'snapshot' })
  await caller.write(db, numbered(500))
  await actor.checkpoint()
  expect(rig.sizeOf(db)).toBeGreaterThan(20 * 512)
  expect(await caller.get(db, '000250', snapshot)).toBe('value')
  await caller.commit(snapshot)
  await actor.checkpoint()
  expect(rig.sizeOf(db)).toBe(2 * 512)
})

test('a purge that has to wait between a sweep and its merge still makes the merge', async () => {
  const { rig, db, caller, actor } = await start()
  await caller.write(db, numbered(4, 'v'.repeat(130)))
  await caller.write(db, [...numbered(3, ''), ['000003', undefined]])
  // No page of a frozen file can be freed.
  const { pool, thread } = caller.engine
  pool.files.setState(db.fileId, FileState.Frozen)
  const purged = actor.checkpoint()
  expect(await isPending(purged)).toBe(true)
  pool.files.setState(db.fileId, FileState.Live)
  thread.broadcast(Topic.Pages)
  await purged
  expect(rig.sizeOf(db)).toBe(2 * 512)
})

test('a thread that has left cannot release the snapshot of the next one in its slot', async () => {
  const { rig, db, caller, actor } = await start()
  await caller.write(db, [['key', 'value']])
  const former = rig.caller()
  const { transactions, thread } = former.engine
  const forgotten = await former.step(() => transactions.snapshots.take())
  former.engine.close()
  await rig.actors.lock.forgetThread(thread.slot)

  const next = rig.caller(thread.slot)
  const snapshot = next.begin({ isolation: 'snapshot' })
  transactions.snapshots.release(forgotten)
  await caller.write(db, [['key', undefined]])
  await actor.checkpoint()
  expect(await next.get(db, 'key', snapshot)).toBe('value')
})

test('it creates a database once, and removes it only when its users have finished', async () => {
  const { rig, db, caller, actor } = await start()
  expect(await Promise.all([rig.database('twin'), rig.database('twin')])).toSatisfy(([a, b]) => a.fileId === b.fileId)
  const txn = caller.begin()
  await caller.put(db, txn, 'key', 'value')
  await actor.checkpoint()
  const removed = actor.removeDatabase(db, 0)
  expect(await isPending(removed)).toBe(true)
  await caller.commit(txn)
  await removed
  expect(await actor.listDatabases()).toEqual(['twin'])
  expect(fs.existsSync(rig.pathOf(db))).toBe(false)
  await expect(caller.get(db, 'key')).rejects.toEqual(coded('EINVAL', /removed/))
})

test.each(['an abort', 'recovery'])('%s passes over a removed database that an aborted child wrote to', async (way) => {
  const { rig, db, caller, actor } = await start()
  const kept = await rig.database('kept')
  const parent = caller.begin()
  await caller.put(kept, parent, 'key', 'to be undone')
  const child = caller.begin({}, parent)
  await caller.put(db, child, 'key', 'undone')
  await caller.abort(child)
  await actor.removeDatabase(db, 0)

  if (way === 'recovery') rig.crash()
  else await rig.answering(caller.abort(parent))
  const after = way === 'recovery' ? await Threadless.open({}, rig.home) : rig
  const reader = after.caller()
  expect(await after.answering(reader.get(kept, 'key', reader.begin({ noWait: true })))).toBeUndefined()
})
