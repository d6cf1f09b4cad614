import assert from 'node:assert/strict'
import { PagePool } from '../../../dist/src/regions/buffer/page-pool.js'
import { Mutexes } from '../../../dist/src/runtime/memory/mutexes.js'
import { restarted } from '../../../dist/src/runtime/memory/thread.js'
import { Wait } from '../../../dist/src/runtime/memory/wait.js'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { checkRecovered, Run } from './history.js'
import { progress } from './in-worker.js'
import { enumsOf } from './layouts.js'
import { openOnDisk } from './one-thread.js'
import { rehearse } from './power-cuts.js'
import { SCENARIOS } from './scenarios.js'

let beforeMutex, beforeLatch
const { lock } = Mutexes.prototype
const { tryLatch } = PagePool.prototype
Mutexes.prototype.lock = function (word) {
  beforeMutex?.()
  lock.call(this, word)
}
PagePool.prototype.tryLatch = function (frame, version) {
  beforeLatch?.()
  return tryLatch.call(this, frame, version)
}

/** Each arranges for `isDue` to be asked at every chance of its kind. */
const BLOWS = {
  /** What a caller meets when it wants a mutex or a latch whose holder has died. */
  'a dead holder'({ engine: { thread }, supervisor }, _disk, isDue) {
    beforeMutex = beforeLatch = () => {
      // A blocking call would wait for a supervisor that is on its own thread.
      if (!thread.isWriting || thread.parks || !isDue()) return
      void supervisor.restart()
      throw restarted()
    }
  },
  'a crash of the transaction actor': (opened, disk, isDue) => crashAtIo('transaction', opened, disk, isDue),
  'a crash of group commit': (opened, disk, isDue) => crashAtIo('commit', opened, disk, isDue),
  'a crash of the buffer actor': (opened, disk, isDue) => crashAtIo('buffer', opened, disk, isDue),
}

function crashAtIo(actor, { crashActor }, disk, isDue) {
  disk.afterChange = () => isDue() && queueMicrotask(() => crashActor(actor))
}

/**
 * Makes the engine restart in place at each chance in turn. The scenario must see no error, and every step must have
 * the same outcome as it has undisturbed. Returns how many restarts there were.
 */
export async function restartEverywhere(blow, name, { seed, stride = 1, from = seed % stride }) {
  const { digests } = await rehearse(name, seed)
  for (let index = from, restarts = 0; ; index += stride, restarts++) {
    progress(`${name} with seed ${seed}, ${blow} at chance ${index}`)
    const disk = new FaultyDisk()
    const opened = await openOnDisk(disk)
    const { env } = opened
    const run = new Run(env, randomIntegers(seed), digests)
    run.checksEachStep = true
    let chances = 0
    let isArmed = true
    BLOWS[blow](opened, disk, () => isArmed && chances++ === index)
    await SCENARIOS[name](run)
    isArmed = false
    await checkRecovered(env, digests, run.promise)
    assert.deepEqual([env.txnStat().active, env.lockStat().locks], [0, 0])
    assert.equal(env.actorStat()[0].restarts, chances > index ? 1 : 0)
    await opened.unplug()
    if (chances <= index) return restarts
  }
}

/** Returns how many crashes in a row were survived, and the error after the next. */
export async function keepCrashing() {
  const { env, crashActor, unplug } = await openOnDisk(new FaultyDisk())
  // Crashes count within a window of time, which a crowded machine must not be able to outlast.
  performance.now = () => 0
  for (let survived = 0; ; survived++) {
    crashActor('lock')
    const error = await env.locks.detect().then(
      () => undefined,
      (error) => error,
    )
    if (error) return unplug().then(() => ({ survived, message: error.message }))
  }
}

/** Cuts off a procedure that holds a snapshot, and a verification of a file in which recovery has to split pages. */
export async function cutOffWork() {
  const { env, engine, supervisor, unplug } = await openOnDisk(new FaultyDisk())
  const db = await env.openDatabase('tree', { pageSize: 512 })
  const putAll = (keys, value, txn) => Promise.all(keys.map((key) => db.put(key, value, { txn })))
  const keys = Array.from({ length: 40 }, (_, index) => index)
  await putAll(keys, 'x'.repeat(100))
  await putAll(keys, '', env.begin())
  await putAll(
    keys.map((key) => key + 0.5),
    'x'.repeat(100),
  )
  const holding = engine.driver.run(
    (function* () {
      engine.transactions.takeSnapshot()
      yield new Wait(() => false)
    })(),
  )
  const { files } = engine.pool
  for (const fileId of files.ids()) files.setState(fileId, enumsOf('regions/buffer/file-table').FileState.Frozen)
  await Promise.all([supervisor.restart(), assert.rejects(holding, { code: 'DB_RESTARTED' })])
  await putAll(keys, 'later')
  await env.checkpoint()
  const outcome = { retainedBy: env.logStat().retainedBy.reason, ...(await env.verify()) }
  await unplug()
  return outcome
}

/** Where a caller took a mutex or latch although its death there would have called for no restart. */
export async function unguardedReads() {
  const places = new Set()
  for (const name of ['bigValues', 'hashOfDuplicates', 'recordNumbers', 'renumberedRecno', 'queue']) {
    const disk = new FaultyDisk()
    await rehearse(name, 1, disk)
    const { env, engine, unplug } = await openOnDisk(disk)
    const db = await env.openDatabase((await env.listDatabases())[0])
    const { attempt } = engine.driver
    engine.driver.attempt = function (...args) {
      beforeMutex = beforeLatch = () => engine.thread.isWriting || places.add(new Error().stack)
      try {
        return attempt.apply(this, args)
      } finally {
        beforeMutex = beforeLatch = undefined
      }
    }
    for (let key = 1; key < 20; key++) await db.get(key)
    if (name === 'recordNumbers') await db.getAt(3)
    await db.cursor().last()
    await db.stat({ fast: true })
    await unplug()
  }
  return [...places]
}

/** An error that the engine did not mean, such as a stack overflow, at some of the latches on the way to a split. */
export async function overflowStack() {
  const { env, engine, unplug } = await openOnDisk(new FaultyDisk())
  const db = await env.openDatabase('tree', { pageSize: 512 })
  const fill = async (txn) => {
    for (let key = 0; key < 5; key++) await db.put(key, 'x'.repeat(120), { txn })
  }
  for (const chance of [1, 7, 3]) {
    let chances = 0
    beforeLatch = () => assert.ok(!engine.thread.isWriting || ++chances !== chance, new RangeError('too deep'))
    await assert.rejects(env.transaction(fill), RangeError)
    assert.equal(await db.get(0), undefined)
  }
  await env.transaction(fill)
  const outcome = { restarts: env.actorStat()[0].restarts, ...(await env.verify()) }
  await unplug()
  return outcome
}
