import assert from 'node:assert/strict'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { checkPrepared, checkRecovered, readAfterwards, Run, writeAfterwards } from './history.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { SCENARIOS } from './scenarios.js'

/** Collects a moment after each change to the disk, with whatever `note` says has been promised by then. */
export function recordMoments(disk, note) {
  const moments = []
  disk.afterChange = ({ kind, name }) => moments.push({ moment: disk.moment(), after: `${kind} ${name}`, ...note() })
  return moments
}

/** Runs a scenario from creation to close, with no fault. */
export async function rehearse(name, seed, disk = new FaultyDisk(), options = SCENARIOS[name].options) {
  const digests = []
  let run
  const moments = recordMoments(disk, () => ({ promise: run?.promise ?? { from: 0, to: 0 } }))
  const { env } = await openOnDisk(disk, options)
  run = new Run(env, randomIntegers(seed), digests)
  await SCENARIOS[name](run)
  await env.close()
  // What is acknowledged after an I/O must hold for the disk as that I/O left it.
  for (const [index, { promise }] of moments.entries()) {
    promise.from = moments[index + 1]?.promise.from ?? run.begun
    promise.lastNumber = (moments[index + 1]?.promise ?? run).lastNumber
    // A step that changes nothing does no I/O, and so may both begin and be acknowledged between two.
    promise.to = Math.max(promise.to, promise.from)
  }
  return { digests, moments }
}

export async function checkState(disk, digests, promise, random, options) {
  const { env, unplug } = await openOnDisk(disk, options)
  const { prepared } = await checkRecovered(env, digests, promise)
  for (const txn of prepared) await checkPrepared(env, txn, random(2) ? 'commit' : 'abort')
  await unplug()
}

/** Cuts the power again at each I/O of a recovery, or about `maxCuts` of them, and once more when the environment has been used. */
export async function checkRecovery(disk, digests, promise, random, maxCuts = 60) {
  const moments = recordMoments(disk, () => ({}))
  const first = await openOnDisk(disk)
  const cuts = moments.filter(() => random(moments.length) < maxCuts)
  const { digest } = await checkRecovered(first.env, digests, promise)
  await writeAfterwards(first.env, digest)
  await first.unplug()

  for (const { moment, after } of cuts) {
    progress()
    await checkState(moment.afterPowerCut(random), digests, promise, random).catch((error) => {
      throw Object.assign(error, { stack: `cut again in recovery, after ${after}: ${error.stack}` })
    })
  }
  const last = await openOnDisk(disk.moment().afterPowerCut(random))
  await checkRecovered(last.env, [digest], { from: 0, to: 0 })
  assert.equal(await readAfterwards(last.env), digest)
  await last.unplug()
  return cuts.length + 2
}

/**
 * Cuts the power after each I/O of a scenario, or each `stride`th. After every `recoveryStride`th, it also cuts it
 * throughout the recovery, from a power cut and from a kill by turns. Returns how many crash states it has checked.
 */
export async function cutPower(name, seed, { stride = 1, recoveryStride = Infinity, disk } = {}) {
  const { digests, moments } = await rehearse(name, seed, disk)
  let states = 0
  for (const [index, { moment, after, promise }] of moments.entries()) {
    progress(`${name} with seed ${seed}, cut after I/O ${index} of ${moments.length} (${after})`)
    const random = randomIntegers(seed, index)
    if (index % stride !== 0) continue
    await checkState(moment.afterPowerCut(random), digests, promise, random)
    states++
    if ((index + seed + 1) % recoveryStride !== 0) continue
    const disk = Math.floor(index / recoveryStride) % 2 ? moment.afterPowerCut(random) : moment.afterKill()
    states += await checkRecovery(disk, digests, promise, random)
  }
  return states
}
