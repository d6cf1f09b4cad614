// Power cuts for what needs real threads: it plays a journal of `watched-disk.js` onto a faulty disk.
import assert from 'node:assert/strict'
import path from 'node:path'
import { randomIntegers } from '../../support/seeds.js'
import { ACCOUNTS, BALANCE } from '../bank.js'
import { FaultyDisk } from './faulty-disk.js'
import { progress } from './in-worker.js'
import { openOnDisk } from './one-thread.js'
import { checkState, recordMoments } from './power-cuts.js'
import { entriesOf } from './watched-disk.js'

/** Each moment has the `promise` that the journal's entries of that name had added up to before the next I/O. */
function momentsOf(journal) {
  const disk = new FaultyDisk()
  const open = new Map()
  let promise = {}
  const moments = recordMoments(disk, () => ({ promise }))
  for (const [method, subject, ...args] of entriesOf(journal)) {
    if (method === 'promise') promise = moments.at(-1).promise = { ...promise, ...subject }
    else if (method in disk && method !== 'open') disk[method](subject, ...args)
    else if (method !== 'open') open.get(subject)[method](...args)
    // A reader may have noted its open after the file's removal.
    else if (args[1] || disk.list(path.dirname(args[0])).includes(path.basename(args[0])))
      open.set(subject, disk.open(...args))
  }
  return moments
}

async function eachCut(moments, { seed, stride = 1 }, check) {
  let states = 0
  for (let index = 0; index < moments.length; index += stride, states++) {
    const { moment, after, promise } = moments[index]
    progress(`cut with seed ${seed} after I/O ${index} of ${moments.length} (${after})`)
    const random = randomIntegers(seed, index)
    await check(moment.afterPowerCut(random), promise, random)
  }
  return states
}

/** A promise gives, for each teller, how many of its transfers have been acknowledged. */
export function cutTransfers(journal, home, options) {
  return eachCut(momentsOf(journal), options, async (disk, promise) => {
    const { env, unplug } = await openOnDisk(disk, { home })
    assert.deepEqual(await env.verify(), { problems: [] })
    const db = await env.openDatabase('bank')
    const balances = await Promise.all(Array.from({ length: ACCOUNTS }, (_, account) => db.get(['account', account])))
    const total = balances.reduce((sum, balance = 0) => sum + balance, 0)
    assert.ok(
      total === ACCOUNTS * BALANCE || (total === 0 && Object.keys(promise).length === 0),
      `the total is ${total}`,
    )
    for (const [teller, count] of Object.entries(promise)) {
      assert.ok((await db.get(['teller', Number(teller)])) >= count, `teller ${teller} has lost a commit`)
    }
    await unplug()
  })
}

/** A client must open as one. Then it leaves its group, to show all that it holds: its old data or the master's. */
export function cutClient(journal, home, digests, options) {
  const moments = momentsOf(journal).filter(({ promise }) => 'from' in promise)
  return eachCut(moments, options, async (disk, promise, random) => {
    const asClient = await openOnDisk(disk, { home })
    assert.deepEqual(await asClient.env.verify(), { problems: [] })
    await asClient.unplug()
    if (disk.list(home).includes('site')) disk.remove(path.join(home, 'site'))
    await checkState(disk, digests, { ...promise, to: digests.length }, random, { home })
  })
}
