import assert from 'node:assert/strict'
import path from 'node:path'
import { randomIntegers } from '../../support/seeds.js'
import { FaultyDisk } from './faulty-disk.js'
import { Run } from './history.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { checkState, recordMoments } from './power-cuts.js'
import { SCENARIOS } from './scenarios.js'

/** A header and no record: all that an interrupted creation leaves, too. */
const EMPTY_LOG_BYTES = 4096 + 8

/**
 * Cuts the power at each I/O of a backup that is taken while a scenario runs. The copy is empty, refused or whole, and
 * whole once the call has returned. `target` must also exist on the real disk. Returns how many states it has checked.
 */
export async function cutBackup(target, seed) {
  const disk = new FaultyDisk()
  const { env, unplug } = await openOnDisk(disk)
  const run = new Run(env, randomIntegers(seed), [])
  await SCENARIOS.bigValues(run)
  const from = run.durable
  const moments = recordMoments(disk, () => ({ promise: run.promise, isDone: false }))
  const backup = env.backup(target).then(() => (moments.at(-1).isDone = true))
  await Promise.all([backup, SCENARIOS.nested(run)])
  await unplug()

  const taken = moments.slice(0, moments.findIndex(({ isDone }) => isDone) + 1)
  let states = 0
  for (const [index, { moment, after, promise, isDone }] of taken.entries()) {
    for (let cut = 0; cut < (isDone ? 10 : 1); cut++, states++) {
      progress(`backup with seed ${seed}, cut ${cut} after I/O ${index} (${after})`)
      const random = randomIntegers(seed, index, cut)
      const files = moment.filesAfterPowerCut(random)
      const inCopy = [...files.keys()].filter((file) => file.startsWith(target))
      if (isDone || inCopy.some((file) => file.endsWith('control'))) {
        await checkState(FaultyDisk.holding(files), run.digests, { from, to: promise.to }, random, { home: target })
      } else if (inCopy.some((file) => file.includes('data.') || files.get(file).length > EMPTY_LOG_BYTES)) {
        // The simulated disk has no folders. The backup makes this one on the real disk, before any file.
        files.set(path.join(target, 'backup-unfinished'), Buffer.alloc(0))
        await assert.rejects(openOnDisk(FaultyDisk.holding(files), { home: target }), { code: 'DB_CORRUPT' })
      }
      await checkState(FaultyDisk.holding(files), run.digests, promise, random)
    }
  }
  return states
}
