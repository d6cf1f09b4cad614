import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { engineClientOf } from '../../../dist/src/api/internals.js'
import { restoreIn } from '../../../dist/src/api/restore.js'
import { encodePosition } from '../../../dist/src/common/position.js'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { checkRecovered, Run } from './history.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { checkState, recordMoments } from './power-cuts.js'
import { SCENARIOS } from './scenarios.js'

const archive = (env) => engineClientOf(env).membership.ask('transaction', 'archiveLog')

/** `root` is a real directory, in which the folders of the faulty disk's files are made too. */
function placesIn(root) {
  fs.mkdirSync(path.join(root, 'to'))
  return { backup: path.join(root, 'backup'), logArchive: path.join(root, 'archive'), to: path.join(root, 'to') }
}

function restoreOn(disk, places, until) {
  const open = async (home) => (await openOnDisk(disk, { home })).env
  return restoreIn({ fileSystem: disk, open }, { ...places, until })
}

/** Takes a backup, and then runs a scenario whose every step is archived. */
async function archiveScenario(name, seed, { backup, logArchive }) {
  const disk = new FaultyDisk()
  const { env, engine } = await openOnDisk(disk, { logArchive })
  const run = new Run(env, randomIntegers(seed), [])
  await run.create('before the backup')
  await env.backup(backup)
  const positions = new Map()
  let archived = run.durable
  const moments = recordMoments(disk, () => ({ promise: run.promise, archived }))
  const step = run.step.bind(run)
  run.step = async (...args) => {
    const result = await step(...args)
    positions.set(run.begun, encodePosition(engine.log.end))
    await archive(env)
    archived = run.begun
    return result
  }
  await SCENARIOS[name](run)
  await env.close()
  disk.afterChange = () => undefined
  return { disk, moments, positions, digests: run.digests }
}

/**
 * Cuts the power at each `stride`th I/O while a scenario is archived. A restore then gives a state that is as new as was
 * promised. The environment recovers and goes on with the same archive, from which a restore gives its state.
 */
export async function cutArchiving(root, name, seed, { stride = 1 } = {}) {
  const places = placesIn(root)
  const { moments, digests } = await archiveScenario(name, seed, places)
  let states = 0
  for (const [index, { moment, after, promise, archived }] of moments.entries()) {
    if ((index + seed) % stride !== 0) continue
    progress(`archiving ${name} with seed ${seed}, cut after I/O ${index} of ${moments.length} (${after})`)
    const random = randomIntegers(seed, index)
    const files = moment.filesAfterPowerCut(random)
    const restored = FaultyDisk.holding(files)
    await restoreOn(restored, places)
    await checkState(restored, digests, { from: archived, to: promise.to }, random, { home: places.to })

    const disk = FaultyDisk.holding(files)
    const { env } = await openOnDisk(disk, { logArchive: places.logArchive })
    const { digest } = await checkRecovered(env, digests, { from: archived, to: promise.to })
    await archive(env)
    const { archiveFailures, archiveGaps } = env.logStat()
    assert.deepEqual({ archiveFailures, archiveGaps }, { archiveFailures: 0, archiveGaps: 0 })
    await env.close()
    await restoreOn(disk, places)
    await checkState(disk, [digest], { from: 0, to: 0 }, random, { home: places.to })
    states++
  }
  return states
}

/** Restores to each step of a scenario, and cuts the power at each I/O of the last restore. */
export async function cutRestore(root, name, seed) {
  const places = placesIn(root)
  const { disk, positions, digests } = await archiveScenario(name, seed, places)
  const inTarget = { home: places.to }
  for (const [step, position] of positions) {
    progress(`restoring ${name} with seed ${seed} to step ${step}`)
    const copy = FaultyDisk.holding(disk.files())
    await restoreOn(copy, places, position)
    await checkState(copy, digests, { from: step, to: step }, randomIntegers(seed), inTarget)
  }

  const last = { from: digests.length - 1, to: digests.length - 1 }
  const moments = recordMoments(disk, () => ({}))
  await restoreOn(disk, places)
  moments.push(...Array(8).fill({ ...moments.at(-1), isDone: true }))
  for (const [index, { moment, after, isDone }] of moments.entries()) {
    progress(`restore of ${name} with seed ${seed}, cut after I/O ${index} (${after})`)
    const random = randomIntegers(seed, index)
    const files = moment.filesAfterPowerCut(random)
    const names = FaultyDisk.holding(files).list(places.to)
    if (isDone || names.includes('control'))
      await checkState(FaultyDisk.holding(files), digests, last, random, inTarget)
    else if (names.some((name) => name.startsWith('data.'))) {
      await assert.rejects(openOnDisk(FaultyDisk.holding(files), inTarget), { code: 'DB_CORRUPT' })
    }
  }
  return moments.length
}
