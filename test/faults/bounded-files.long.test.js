import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { HandGroup } from '../replication/hand-group.js'
import { coded, openEnvironment } from '../support/environments.js'

const KEYS = 200
const VALUE = 'v'.repeat(2000)
/** Only the bytes that differ are logged, so the same value again would fill the log slowly. */
const VALUES = [VALUE, VALUE.toUpperCase()]
const KIB = 1024
const SMALL = { logFileSize: 64 * KIB, maxRetainedLog: 4096 * KIB }

function bytesOf(env, prefix) {
  const sizeOf = (name) => fs.statSync(path.join(env.home, name), { throwIfNoEntry: false })?.size ?? 0
  return fs.readdirSync(env.home).reduce((bytes, name) => bytes + (name.startsWith(prefix) ? sizeOf(name) : 0), 0)
}

/** Overwrites the same keys until the log has grown by this many files. */
async function overwrite(env, db, files) {
  for (let round = 0, end = env.logStat().current.file + files; env.logStat().current.file < end; round++) {
    const value = VALUES[round % 2]
    await env.transaction((txn) => Promise.all(Array.from({ length: KEYS }, (_, key) => db.put(key, value, { txn }))))
  }
}

test('on defaults, overwriting the same keys for twenty log files leaves log and data bounded', async () => {
  const env = await openEnvironment({ durability: undefined })
  await overwrite(env, await env.openDatabase('same'), 20)
  await expect.poll(() => env.logStat().files).toBeLessThanOrEqual(6)
  expect(bytesOf(env, 'log.')).toBeLessThan(7 * 8192 * KIB)
  expect(bytesOf(env, 'data.')).toBeLessThan(3 * KEYS * VALUE.length)
})

/** The pin is named and holds while it is within `maxRetainedLog`, and gives way beyond that. */
async function outgrow(env, db, reason) {
  await overwrite(env, db, 20)
  await env.checkpoint()
  expect(env.logStat().retainedBy).toMatchObject({ reason })
  expect(env.logStat().files).toBeGreaterThanOrEqual(20)
  await overwrite(env, db, 200)
  await env.checkpoint()
  expect(bytesOf(env, 'log.')).toBeLessThan(1.2 * SMALL.maxRetainedLog)
  expect(bytesOf(env, 'data.')).toBeLessThan(3 * KEYS * VALUE.length)
}

test('a forgotten snapshot is named, and then given up', async () => {
  const env = await openEnvironment(SMALL)
  const db = await env.openDatabase('same')
  await db.put(0, 'old')
  const txn = env.begin({ isolation: 'snapshot' })
  await outgrow(env, db, 'snapshot')
  await expect(db.get(0, { txn })).rejects.toEqual(coded('DB_SNAPSHOT_TOO_OLD', /maxRetainedLog/))
})

test('a dead replica is named, and then given up', async () => {
  const group = await HandGroup.started(2, {}, SMALL)
  const [{ env }, client] = group.sites
  const db = await env.openDatabase('same')
  await group.converged(db, client)
  await group.close(client)
  await outgrow(env, db, 'replica')
})
