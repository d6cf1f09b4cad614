// Power cuts under chains of commits that pass each other's locks.
import assert from 'node:assert/strict'
import { checkHistory } from '../../../dist/src/tooling/stress/history/check.js'
import { CHAIN_KEYS, Chains } from '../../support/chains.js'
import { PASSING_FAULTS } from '../../support/passing-faults.js'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { recordMoments } from './power-cuts.js'

async function runChains(seed, fault, rounds) {
  const disk = new FaultyDisk()
  const { env } = await openOnDisk(disk)
  const chains = new Chains(env, await env.openDatabase('chains'), randomIntegers(seed))
  const moments = recordMoments(disk, () => ({ returned: chains.returned.length }))
  if (fault) PASSING_FAULTS[fault]()
  await chains.run(8, rounds)
  const { passedEarly } = env.lockStat()
  await env.close()
  return { chains, moments, passedEarly }
}

async function listsOn(disk) {
  const { env, unplug } = await openOnDisk(disk)
  assert.deepEqual(await env.verify(), { problems: [] })
  const lists = await (await env.openDatabase('chains')).getMany(CHAIN_KEYS)
  await unplug()
  return lists
}

/** After each I/O, cuts the power and kills the process. Returns how many locks were passed, and how many states checked. */
export async function cutChains(seed, { fault, rounds = 10 } = {}) {
  const { chains, moments, passedEarly } = await runChains(seed, fault, rounds)
  for (const [index, { moment, after }] of moments.entries()) {
    progress(`chains with seed ${seed}, cut after I/O ${index} of ${moments.length} (${after})`)
    // What comes back before the next I/O must hold for the disk as this one left it.
    const returned = chains.returned.slice(0, moments[index + 1]?.returned)
    for (const [disk, mustSurvive] of [
      [moment.afterPowerCut(randomIntegers(seed, index)), (durability) => durability === 'sync'],
      [moment.afterKill(), (durability) => durability !== 'none'],
    ]) {
      const lists = await listsOn(disk)
      assert.deepEqual(chains.lostFrom(lists, mustSurvive, returned), [], 'a call returned what a crash took back')
      const survivors = chains.history.filter(({ operations }) =>
        operations.some(([action, key, value]) => action === 'append' && lists[key]?.includes(value)),
      )
      const read = survivors.flatMap(({ operations }) => operations.filter(([action]) => action === 'r'))
      const missing = chains.lostFrom(
        lists,
        () => true,
        read.map(([, key, list]) => [key, list]),
      )
      assert.deepEqual(missing, [], 'a commit survived without one that it had read')
    }
  }
  return { passedEarly, states: 2 * moments.length }
}

/** The kinds of anomaly in the history, in which snapshots are readers like any other. */
export async function anomaliesOfChains(seed, fault) {
  const { chains } = await runChains(seed, fault, 80)
  return checkHistory(chains.history).map(({ kind }) => kind)
}
