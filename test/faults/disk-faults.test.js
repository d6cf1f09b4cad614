import { expect, onTestFinished, test } from 'vitest'
import { openOn } from '../../dist/src/api/open.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { seedOr } from '../support/seeds.js'
import { inWorker } from './rig/in-worker.js'
import { watchedDisk } from './rig/watched-disk.js'
import { tryEverything } from './thread-jobs.js'
import { startThread } from './threads.js'

test('after a failed sync every call in every thread fails, nobody is left waiting, and a reopen recovers', async () => {
  const home = scratchDirectory()
  const failing = new Int32Array(new SharedArrayBuffer(4))
  const env = await openOn(watchedDisk({ failing }), home, { lockTimeoutMs: 0 })
  onTestFinished(() => env.close())
  const db = await env.openDatabase('bank')
  const queue = await env.openDatabase('jobs', { type: 'queue' })
  await db.put('kept', 1)
  await db.put('locked', 1, { txn: env.begin() })
  const thread = await startThread(home, { lockTimeoutMs: 0 })
  const waits = [thread.run('putSync', 'locked', 2), db.put('locked', 3), queue.consume({ wait: true })]
  const outcomes = Promise.all(waits.map((wait) => wait.catch(({ code }) => code)))
  await expect.poll(() => env.lockStat().conflicts).toBe(2)

  Atomics.store(failing, 0, 1)
  await expect(db.put('unknown', 1)).rejects.toEqual(coded('DB_RUNRECOVERY', /could not sync .*log\./))
  Atomics.store(failing, 0, 0)
  expect(await outcomes).toEqual(waits.map(() => 'DB_RUNRECOVERY'))
  expect(await tryEverything({ env, db })).toEqual(['DB_RUNRECOVERY'])
  expect(await thread.run('tryEverything')).toEqual(['DB_RUNRECOVERY'])

  const again = await (await openEnvironment({}, home)).openDatabase('bank')
  expect([again.getSync('kept'), again.getSync('locked')]).toEqual([1, undefined])
  expect(await thread.run('tryEverything')).toEqual(['DB_RUNRECOVERY'])
})

// A sample. `disk-faults.long.test.js` fails every I/O.
test('a disk that fills gives a coded error, and loses no earlier commit', async () => {
  const options = { seed: seedOr(1), stride: 9 }
  expect(
    await inWorker('./disk-faults.js', 'failScenario', 'ENOSPC lastingly', 'littleOfEverything', options),
  ).toBeGreaterThan(8)
})
