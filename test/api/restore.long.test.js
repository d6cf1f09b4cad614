import fs from 'node:fs'
import path from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { open, restore } from '../../dist/index.js'
import { parseTime } from '../../dist/src/tooling/cli/time.js'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { flipBits } from '../support/files.js'
import { until } from '../support/waiting.js'
import { clowder } from '../tooling/cli/clowder.js'

const SMALL = { logFileSize: 16 * 1024 }
const FILLER = 'x'.repeat(9000)

function places() {
  const root = scratchDirectory()
  const at = (name) => path.join(root, name)
  return { root, at, backup: at('backup'), logArchive: at('archive'), to: at('restored') }
}

async function keysIn(home) {
  const env = await open(home, { create: false })
  try {
    return await (await env.openDatabase('pets')).keys().toArray()
  } finally {
    await env.close()
  }
}

/** A time after all that has been committed, and before all that will be. */
async function moment() {
  const time = new Date()
  await until(() => Date.now() > time.getTime())
  return time
}

function warnings() {
  const messages = []
  const listener = ({ message }) => messages.push(message)
  process.on('warning', listener)
  onTestFinished(() => void process.off('warning', listener))
  return messages
}

const archived = (env) => until(() => env.logStat().archiveLagBytes === 0)
const logFiles = (directory) =>
  fs
    .readdirSync(directory)
    .filter((name) => name.startsWith('log.'))
    .sort()

async function fill(env, keys) {
  const db = await env.openDatabase('pets')
  for (const key of keys) await db.put(key, FILLER)
  await env.checkpoint()
  return db
}

test('one backup and the archive give the state at any commit, across restarts and a run without the archive', async () => {
  const { root, at, backup, logArchive, to } = places()
  let env = await openEnvironment({ ...SMALL, logArchive }, at('home'))
  const tooEarly = await moment()
  const db = await fill(env, [0])
  const unfinished = env.begin()
  await db.put(99, FILLER, { txn: unfinished })
  await env.backup(backup)
  await fill(env, [1, 2, 3])
  const afterThree = await moment()
  await unfinished.commit()
  requestRestart(env)
  await fill(env, [4])
  await env.close()
  env = await openEnvironment(SMALL, at('home'))
  await fill(env, [5, 6, 7, 8, 9])
  await env.close()
  env = await openEnvironment({ ...SMALL, logArchive }, at('home'))
  await (await env.openDatabase('pets')).delete(0)
  await archived(env)
  expect(env.logStat()).toMatchObject({ archiveFailures: 0, archiveGaps: 0 })

  const { position } = await restore({ backup, logArchive, to, until: afterThree })
  expect(await keysIn(to)).toEqual([0, 1, 2, 3])
  expect((await clowder(['printlog', '-h', logArchive])).stdout).toContain(` position=${position} time=`)
  const sources = ['restore', '--backup', backup, '--log-archive', logArchive]
  fs.mkdirSync(at('exists'))
  const { stdout } = await clowder([...sources, '--until', position, at('exists')])
  expect(stdout).toMatch(new RegExp(`^restoring .* ${position}\n.* restored to position ${position}, committed at `))
  expect(await keysIn(at('exists'))).toEqual([0, 1, 2, 3])
  await restore({ backup, logArchive, to: at('all') })
  expect(await keysIn(at('all'))).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 99])

  const before = fs.readdirSync(root)
  const refused = (options, ...error) =>
    expect(restore({ backup, logArchive, to: at('never'), ...options })).rejects.toEqual(coded(...error))
  await refused({ to }, 'EINVAL', /not empty/)
  await refused({ until: tooEarly }, 'EINVAL', /earlier backup/)
  await refused({ until: '0000100000000000' }, 'EINVAL', /ends at position/)
  await refused({ until: new Date(NaN) }, 'EINVAL', /until/)
  await refused({ backup: root }, 'ENOENT', /no whole backup/)
  await refused({ backup: at('home') }, 'DB_IN_USE')
  await refused({ logArchive: root }, 'ENOENT', /no log archive/)
  await expect(restore({ backup, logArchive, to: at('never'), signal: AbortSignal.abort('no') })).rejects.toBe('no')
  expect(await clowder([...sources, '--until', 'noon', at('never')])).toMatchObject({ status: 2 })

  await env.close()
  for (const name of [logFiles(logArchive).at(-3), logFiles(logArchive).at(-1)]) {
    const file = path.join(logArchive, name)
    fs.renameSync(file, `${file}.away`)
    await refused({}, 'DB_CORRUPT', new RegExp(`${name} is missing`))
    fs.renameSync(`${file}.away`, file)
  }
  const file = path.join(logArchive, logFiles(logArchive).at(-3))
  flipBits(file, 4096 + 12_000)
  await refused({}, 'DB_CORRUPT', new RegExp(`damaged in ${file}`))
  flipBits(file, 4096 + 12_000)
  const data = path.join(
    backup,
    fs.readdirSync(backup).findLast((name) => name.startsWith('data.')),
  )
  flipBits(data, 8192 + 100)
  await refused({}, 'DB_CORRUPT', new RegExp(`page 1 of ${data}`))
  expect(fs.readdirSync(root)).toEqual(before)
})

test('a copy that has gone its own way shares neither the archive nor a restore', async () => {
  const { at, backup, logArchive, to } = places()
  const seen = warnings()
  const env = await openEnvironment({ logArchive }, at('home'))
  await fill(env, [0])
  await env.backup(at('copy'))
  await fill(env, [1, 2, 3])
  await env.close()
  const index = fs.readFileSync(path.join(logArchive, 'archive.index'))

  const copy = await openEnvironment({ logArchive }, at('copy'))
  await fill(copy, [7])
  await copy.backup(backup)
  expect(copy.logStat().archiveFailures).toBeGreaterThan(0)
  await until(() => seen.some((message) => /another environment, or of another history/.test(message)))
  expect(fs.readFileSync(path.join(logArchive, 'archive.index'))).toEqual(index)
  await expect(restore({ backup, logArchive, to })).rejects.toEqual(coded('EINVAL', /does not continue the backup/))
  await expect(open(at('copy'), { logArchive: at('copy') })).rejects.toEqual(coded('EINVAL', /of its own/))
})

test('an archive that cannot be written warns and catches up, and says so if log is lost meanwhile', async () => {
  const { at, backup, logArchive, to } = places()
  const seen = warnings()
  const env = await openEnvironment({ ...SMALL, logArchive, maxRetainedLog: 100_000 }, at('home'))
  await fill(env, [0])
  await env.backup(backup)
  let outages = 0
  const duringAnOutage = async (keys) => {
    await archived(env)
    fs.renameSync(logArchive, at('away'))
    await fill(env, keys)
    outages++
    await until(() => seen.filter((message) => /cannot be written/.test(message)).length === outages)
    expect(env.logStat().archiveLagBytes).toBeGreaterThan(0)
    fs.renameSync(at('away'), logArchive)
    await env.backup(at(`after outage ${outages}`))
    await archived(env)
  }
  await duringAnOutage([1, 2, 3, 4])
  expect(env.logStat().archiveGaps).toBe(0)
  const beforeTheGap = await restore({ backup, logArchive, to })
  await duringAnOutage(Array(30).fill(5))
  expect(env.logStat().archiveGaps).toBe(1)
  await until(() => seen.some((message) => /lacks the log from .* take a new one/.test(message)))

  await fill(env, [6])
  await env.close()
  await expect(restore({ backup, logArchive, to: at('a') })).rejects.toEqual(coded('DB_CORRUPT', /lacks the log/))
  await restore({ backup, logArchive, to: at('a'), until: beforeTheGap.position })
  await restore({ backup: at('after outage 2'), logArchive, to: at('b') })
  expect([await keysIn(at('a')), await keysIn(at('b'))].map((keys) => keys.join(''))).toEqual(['01234', '0123456'])
})

describe('--until', () => {
  test.for([
    ['2026-03-14 09:26', '2026-03-14T08:26:00.000Z'],
    ['2026-07-14T09:26:53.5', '2026-07-14T07:26:53.500Z'],
    ['2026-03-14', '2026-03-13T23:00:00.000Z'],
    ['2026-03-14T09:26:53.589Z', '2026-03-14T09:26:53.589Z'],
    ['2026-03-14 09:26:53-05', '2026-03-14T14:26:53.000Z'],
    ['2026-03-29 02:30'],
    ['2026-02-30 12:00Z'],
    ['14/03/2026'],
  ])('%s, in Berlin', ([text, utc]) => {
    const { TZ } = process.env
    onTestFinished(() => void (TZ === undefined ? delete process.env.TZ : (process.env.TZ = TZ)))
    process.env.TZ = 'Europe/Berlin'
    expect(parseTime(text)?.toISOString()).toBe(utc)
  })
})

test('old files of the archive may be deleted while an environment or a restore looks through it', async () => {
  const { at, backup, logArchive, to } = places()
  const first = await openEnvironment({ ...SMALL, logArchive }, at('data'))
  const pets = await first.openDatabase('pets')
  for (const name of ['Felix', 'Rex', 'Tom', 'Tweety']) await pets.put(name, FILLER.repeat(2))
  await first.checkpoint()
  await first.backup(backup)
  await first.close()
  // A link to nothing is listed and cannot be opened, just as a file that is deleted in between.
  const oldest = path.join(logArchive, 'log.00000000000000')
  fs.rmSync(oldest)
  fs.symlinkSync(at('nothing'), oldest)

  const second = await openEnvironment({ ...SMALL, logArchive }, at('data'))
  await (await second.openDatabase('pets')).put('Zoe', 1)
  await second.backup(at('later'))
  expect(second.logStat().archiveFailures).toBe(0)
  await restore({ backup, logArchive, to })
  expect(await keysIn(to)).toContain('Zoe')
})
