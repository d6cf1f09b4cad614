// Trouble with the disk that an environment must outlast.
import assert from 'node:assert/strict'
import { randomIntegers } from '../../support/seeds.js'
import { until } from '../../support/waiting.js'
import { diskError, FaultyDisk } from './faulty-disk.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { checkRecovery, rehearse } from './power-cuts.js'

const KIB = 1024
const BATCH = 10
const OPTIONS = { cacheSize: 8 * KIB * KIB, logFileSize: 64 * KIB }
const valueOf = (key) => `${key} `.repeat(200)

const putBatch = (env, db, first) =>
  env.transaction(async (txn) => {
    for (let key = first; key < first + BATCH; key++) await db.put(key, valueOf(key), { txn })
  })

async function countRecords(db) {
  let count = 0
  for await (const { key, value } of db.range()) assert.deepEqual([key, value], [count, valueOf(count++)])
  return count
}

/** Writes until the disk is full, and returns how many records were acknowledged. */
async function fill(disk, capacityBytes) {
  const { env, unplug } = await openOnDisk(disk, OPTIONS)
  const [kept, spare] = [await env.openDatabase('kept'), await env.openDatabase('spare')]
  for (let key = 0; key < 1500; key += BATCH) await putBatch(env, spare, key)
  await env.checkpoint()
  // These leave the next recovery something to undo, and the purge something to remove.
  await kept.put('unfinished', 1, { txn: env.begin() })
  await spare.delete(1499)
  disk.capacityBytes = disk.usedBytes + capacityBytes
  for (let count = 0; ; count += BATCH) {
    const error = await putBatch(env, kept, count).catch((error) => error)
    if (!error) continue
    assert.match(error.message, /^DB_RUNRECOVERY.*ENOSPC/)
    await unplug()
    return count
  }
}

/** Fills a disk, reads it with no room at all, and then removes a database with a little. */
export async function outlastFullDisk(capacityBytes, seed) {
  progress(`a disk with ${capacityBytes} bytes of room`)
  const disk = new FaultyDisk()
  const acknowledged = await fill(disk, capacityBytes)
  // Another program takes whatever the environment frees.
  disk.afterChange = () => (disk.capacityBytes = Math.min(disk.capacityBytes, disk.usedBytes))
  disk.capacityBytes = disk.usedBytes
  let count
  for (let round = 0; round < 2; round++) {
    const { env, tick } = await openOnDisk(disk, OPTIONS)
    for (let ticks = 0; ticks < 12; ticks++) await tick()
    await env.checkpoint().catch((error) => assert.equal(error.code, 'ENOSPC'))
    count = await countRecords(await env.openDatabase('kept'))
    assert.ok(count === acknowledged || count === acknowledged + BATCH)
    assert.deepEqual(await env.verify(), { problems: [] })
    await env.close()
  }

  const moments = []
  disk.afterChange = () => moments.push(disk.moment())
  const fullBytes = disk.usedBytes
  disk.capacityBytes = fullBytes + 48 * KIB
  const { env, tick } = await openOnDisk(disk, OPTIONS)
  assert.equal(await (await env.openDatabase('spare')).delete(0), true)
  await env.removeDatabase('spare')
  await until(() => tick().then(() => disk.usedBytes < fullBytes - 500 * KIB))
  await env.checkpoint()
  await env.close()

  const random = randomIntegers(seed)
  for (const moment of moments.filter(() => random(moments.length) < 12)) {
    const after = await openOnDisk(moment.afterPowerCut(random), OPTIONS)
    assert.equal(await countRecords(await after.env.openDatabase('kept')), count)
    assert.deepEqual(await after.env.verify(), { problems: [] })
    await after.unplug()
  }
  return count
}

/** A commit of durability 'none' is owed the disk within a second, so no room for it stops the environment. */
export async function failToWriteWeakCommit() {
  const disk = new FaultyDisk()
  const { env, tick, unplug } = await openOnDisk(disk, { durability: 'none' })
  const db = await env.openDatabase('db')
  disk.capacityBytes = 0
  await db.put('key', 'x'.repeat(40 * KIB))
  const error = await until(() => tick().catch((error) => error))
  await unplug()
  return error.message
}

/** Reads remove the expired records that they meet, as the sweep does. Returns the keys that they found each time. */
export async function readExpiredOnFullDisk() {
  const disk = new FaultyDisk()
  const { env, tick } = await openOnDisk(disk)
  const db = await env.openDatabase('db', { expiry: true })
  await db.put('kept', 1)
  const writer = env.begin()
  for (let key = 0; key < 200; key++) await db.put(key, 1, { txn: writer, ttlMs: 1 })
  await writer.commit()
  disk.capacityBytes = 0
  await until(async () => (await db.count()) === 1)
  const found = []
  for (const gte of [100, 0]) {
    found.push(await env.transaction((txn) => db.keys({ gte, txn }).toArray()))
    for (let ticks = 0; ticks < 12; ticks++) await tick()
  }
  await env.close()
  return found
}

/** Fails the first read that the purge makes of a file with this prefix. Returns how often the engine has restarted. */
export async function failReadInPurge(prefix) {
  const disk = new FaultyDisk()
  const first = await openOnDisk(disk, OPTIONS)
  const filled = await first.env.openDatabase('db')
  for (let key = 0; key < 100; key += BATCH) await putBatch(first.env, filled, key)
  // A snapshot keeps the tombstones from the purge until the next open, when nothing is cached.
  await filled.get(0, { txn: first.env.begin({ isolation: 'snapshot' }) })
  await filled.truncate()
  await first.env.checkpoint()
  await first.unplug()

  const { env, tick } = await openOnDisk(disk, OPTIONS)
  let failures = 0
  disk.beforeIo = ({ kind, name }) => {
    if (kind === 'read' && name.startsWith(prefix) && failures++ === 0) throw diskError('EIO')
  }
  await until(() => tick().then(() => failures > 1))
  await env.checkpoint()
  assert.equal((await (await env.openDatabase('db')).stat()).leafPages, 1)
  const restarts = env.actorStat()[0].restarts
  await env.close()
  return restarts
}

/** Runs a scenario under Windows' rule for removing open files. Returns what is left that is no part of an environment. */
export async function runAsOnWindows(name, seed) {
  const disk = Object.assign(new FaultyDisk(), { listsRemovedFiles: true })
  const { digests, moments } = await rehearse(name, seed, disk)
  const { moment, promise } = moments.findLast(({ after }) => after.startsWith('rename .'))
  const random = randomIntegers(seed)
  await checkRecovery(Object.assign(moment.afterKill(), { listsRemovedFiles: true }), digests, promise, random, 1)
  return disk.list('/home').filter((name) => !/^(control|doublewrite|log\..*|data\..*)$/.test(name))
}
