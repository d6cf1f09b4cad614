// A caller can be paused anywhere inside a step. Each test runs a whole removal at one such point.
import fs from 'node:fs'
import { expect, onTestFinished, test, vi } from 'vitest'
import { FileState } from '../../src/regions/buffer/file-table.js'
import { setMetaDouble } from '../../src/storage/btree/meta-doubles.js'
import { MetaField, TreeId } from '../../src/storage/btree/meta-layout.js'
import { openMethod } from '../../src/storage/open-method.js'
import { statOf } from '../../src/storage/methods/stat.js'
import { Call } from '../../src/storage/records/call.js'
import { coded } from '../support/environments.js'
import { numbered, Threadless } from '../support/threadless.js'

const removed = coded('EINVAL', /has been removed/)

async function start(options?) {
  const rig = await Threadless.open()
  const [db, caller] = [await rig.database('db', options), rig.caller()]
  onTestFinished(() => void vi.restoreAllMocks())
  /** Does what a removal does to the file table, just before the next call of that method. */
  const removeBefore = (object, method) => {
    const original = object[method]
    vi.spyOn(object, method).mockImplementationOnce(function (...args) {
      caller.engine.pool.files.setState(db.fileId, FileState.Unused)
      return original.apply(this, args)
    })
  }
  return { rig, db, caller, engine: caller.engine, removeBefore }
}

test('truncating logs nothing if the database goes before it has the lock', async () => {
  const { db, caller, engine, removeBefore } = await start()
  await caller.write(db, numbered(10, 'value'))
  const { end } = engine.log
  removeBefore(engine.locks.zones, 'lockWhole')
  await expect(engine.driver.run(caller.records(db).clear(caller.begin()))).rejects.toEqual(removed)
  expect(engine.log.end).toBe(end)
})

test("nor do stat's saved counts, if it goes before they have the latch", async () => {
  const { db, caller, engine, removeBefore } = await start()
  await caller.write(db, numbered(10, 'value'))
  const { end } = engine.log
  removeBefore(engine.pool, 'latch')
  await expect(engine.driver.run(statOf(openMethod(engine, db), false, () => true))).rejects.toEqual(removed)
  expect(engine.log.end).toBe(end)
})

test("nor does a queue's first insert", async () => {
  const { db, caller, engine, removeBefore } = await start({ type: 'queue' })
  const { end } = engine.log
  const call = Object.assign(new Call(), { txn: caller.begin() })
  removeBefore(engine.pool, 'latch')
  await expect(caller.step(() => openMethod(engine, db).append(call))).rejects.toEqual(removed)
  expect(engine.log.end).toBe(end)
})

test('a read that meets the deletion of its file says that the database is gone', async () => {
  const { rig, db, caller, engine } = await start()
  await caller.write(db, numbered(10, 'value'))
  await rig.answering(rig.actors.transaction.removeDatabase(db, 0))
  vi.spyOn(engine.pool.files, 'isLive').mockReturnValueOnce(true)
  await expect(rig.answering(caller.get(db, '000001'))).rejects.toEqual(removed)
})

test('redo passes over a removed file, also when a later database has its id', async () => {
  const { rig, db, caller, engine } = await start()
  await caller.write(db, numbered(100, 'value'))
  // 0.1.0 could log this after the checkpoint that deletes the file.
  const tree = engine.forest.tree(db.fileId, TreeId.Records)
  await caller.step(() => tree.act((action) => setMetaDouble(action, MetaField.SavedKeys, 100)))
  const late = Buffer.from(engine.log.draft.bytes.subarray(0, engine.log.draft.length))
  await rig.answering(rig.actors.transaction.removeDatabase(db, 0))
  late.copy(engine.log.draft.bytes)
  await caller.step(() => engine.log.append())
  await rig.actors.commit.makeLogDurable(engine.log.end - 1)
  rig.crash()
  const control = fs.readFileSync(`${rig.home}/control`)

  const after = await Threadless.open({}, rig.home)
  const [successor, writer] = [await after.database('successor'), after.caller()]
  expect(successor.fileId).toBe(db.fileId)
  await after.answering(writer.write(successor, [['key', 'kept']]))
  await after.actors.commit.makeLogDurable(writer.engine.log.end - 1)
  after.crash()
  fs.writeFileSync(`${rig.home}/control`, control)

  const last = await Threadless.open({}, rig.home)
  expect(await last.answering(last.caller().range(successor))).toEqual([['key', 'kept']])
})

test('but not over a missing file that a database still owns', async () => {
  const { rig, db, caller, engine } = await start()
  await caller.write(db, numbered(10, 'first'))
  await rig.answering(rig.actors.transaction.checkpoint())
  await caller.write(db, numbered(10, 'second'))
  await rig.actors.commit.makeLogDurable(engine.log.end - 1)
  rig.crash()
  fs.rmSync(rig.pathOf(db))
  await expect(Threadless.open({}, rig.home)).rejects.toEqual(coded('DB_CORRUPT', /is missing, with its file/))
})
