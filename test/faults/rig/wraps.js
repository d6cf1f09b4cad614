// Scenarios that start just below the point at which a counter wraps, or outgrows 32 bits.
import assert from 'node:assert/strict'
import { BufferLayout } from '../../../dist/src/regions/buffer/buffer-layout.js'
import { makeFileId } from '../../../dist/src/regions/buffer/file-id.js'
import { encodeControl, readControl } from '../../../dist/src/engine/control-file.js'
import { Directory } from '../../../dist/src/runtime/fs/directory.js'
import { isLogFileName, logFileHeader, logFileName } from '../../../dist/src/regions/log/log-files.js'
import { threadWord } from '../../../dist/src/runtime/memory/control-layout.js'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { checkRecovered, Run } from './history.js'
import { enumsOf } from './layouts.js'
import { HOME, openOnDisk } from './one-thread.js'
import { cutPower, rehearse } from './power-cuts.js'
import { SCENARIOS } from './scenarios.js'

const { BufferWord, Frame, Latch } = enumsOf('regions/buffer/buffer-layout')
const { DatabaseLine, LockWord } = enumsOf('regions/lock/lock-layout')
const { Control, Slot, ThreadWord } = enumsOf('runtime/memory/control-layout')

/** An empty environment whose log and ids have come this far. */
async function diskAt(lsn, lastId) {
  const disk = new FaultyDisk()
  await (await openOnDisk(disk)).env.close()
  const directory = new Directory(HOME, disk)
  const bounds = { neededFrom: lsn, redoFrom: lsn, durableTo: lsn, purgeFrom: lsn }
  const control = encodeControl({ ...readControl(directory), ...bounds, lastId })
  for (const name of directory.list().filter(isLogFileName)) directory.remove(name)
  directory.replaceWhole(logFileName(lsn - 8), Buffer.concat([logFileHeader(lsn - 8), Buffer.alloc(8)]))
  directory.replaceWhole('control', control)
  return disk
}

/** Both the log position and the transaction ids pass `boundary`. Returns where they were at the end. */
export async function passBoundary(boundary, name, { seed, stride }) {
  const start = () => diskAt(boundary - 4000, boundary - 6)
  const disk = await start()
  assert.deepEqual((await rehearse(name, seed, disk)).digests, (await rehearse(name, seed)).digests)
  await cutPower(name, seed, { disk: await start(), stride })
  const { redoFrom, lastId } = readControl(new Directory(HOME, disk))
  return { lsn: redoFrom, lastId }
}

/** `last` is the value after which a word wraps: the largest, or -1. */
function nearWrap(memory, last) {
  const control = new Int32Array(memory.control)
  for (let slot = 1; slot < Slot.FirstCaller; slot++) control[threadWord(slot) + ThreadWord.Wake] = last - 1
  control[Control.LastEpoch] = control[Control.LastTicket] = 0x7ffffffe
  const table = new Int32Array(memory.buffers.table)
  const { frames, words } = new BufferLayout(memory.buffers.slabs)
  for (let frame = frames; frame < words; frame += Frame.Size)
    table[frame + Frame.Latch] = last + 1 - 2 * Latch.VersionStep
  for (let slot = 1; slot < 4; slot++) table[BufferWord.FileIds + slot] = makeFileId(0xfffe, slot, 512)
  const locks = new Int32Array(memory.locks)
  for (let line = 0; line < 4; line++)
    locks[LockWord.Databases + line * DatabaseLine.Size + DatabaseLine.Serial] = last - 1
  // An entry takes its generation from whatever its memory held.
  locks.fill(last - 1, LockWord.Arena, LockWord.Arena + 256 * 1024)
}

async function checkLockHandles({ locks }) {
  const [holder, waiter] = [locks.createLocker(), locks.createLocker()]
  for (let round = 0; round < 4; round++) {
    const held = await locks.get(holder, 'door', 'write')
    const wanted = locks.get(waiter, 'door', 'write')
    locks.put(held)
    assert.throws(() => locks.put(held), { code: 'EINVAL' })
    locks.put(await wanted)
  }
}

/** Sleeps until the lock actor ends the wait. */
async function beWoken({ locks }, times) {
  const [holder, waiter] = [locks.createLocker(), locks.createLocker()]
  const held = locks.getSync(holder, 'alarm', 'write')
  for (let time = 0; time < times; time++) {
    await assert.rejects(locks.get(waiter, 'alarm', 'write', { timeoutMs: 1 }), { code: 'DB_LOCK_TIMEOUT' })
  }
  locks.put(held)
}

/** Latch versions, wake words, epochs, and the generations of locks, ranges and files all wrap within one run. */
export async function wrapWords(last, name, seed) {
  const { digests } = await rehearse(name, seed)
  const prepareMemory = (memory) => nearWrap(memory, last)
  const { env, engine, supervisor, unplug } = await openOnDisk(new FaultyDisk(), { prepareMemory })
  const wakeWord = threadWord(engine.thread.slot) + ThreadWord.Wake
  engine.thread.control.words[wakeWord] = last - 1
  await checkLockHandles(env)
  await beWoken(env, 3)
  const run = Object.assign(new Run(env, randomIntegers(seed), digests), { checksEachStep: true })
  await SCENARIOS[name](run)
  const { epoch } = engine.thread
  const wakes = engine.thread.control.words[wakeWord]
  await supervisor.restart()
  await checkRecovered(env, digests, run.promise)
  const epochs = [epoch, engine.thread.epoch]
  await unplug()
  return { epochs, wakes }
}
