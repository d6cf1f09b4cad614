import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { ACCOUNTS, BALANCE, countOf, openAccounts, totalOf } from './bank.js'
import { restartsOf, startThread } from './threads.js'

const KILLS = Number(process.env.KILLS ?? 36)
const VICTIMS_AT_ONCE = 2
const SMALL = { cacheSize: 1024 * 1024, logFileSize: 256 * 1024 }

async function expectBooksToBalance(env, db, words, survivors) {
  expect(await env.transaction((txn) => totalOf(db, txn))).toBe(ACCOUNTS * BALANCE)
  for (let teller = 1; teller < words.length; teller++) {
    // The dead may have committed once more than they lived to count.
    const uncounted = survivors.includes(teller) ? [0] : [0, 1]
    expect(countOf(db, teller) - words[teller], `teller ${teller}`).toBeOneOf(uncounted)
  }
  await expect.poll(() => [env.txnStat().active, env.lockStat().locks]).toEqual([0, 0])
}

test(`${KILLS} busy workers are terminated at random moments, and the survivors see no error`, async () => {
  const env = await openEnvironment(SMALL)
  const db = await env.openDatabase('bank')
  await openAccounts(env, db)
  const words = new Int32Array(new SharedArrayBuffer(4 * (3 + KILLS)))
  const survivors = ['sync', 'async'].map(async (style, index) =>
    (await startThread(env.home)).run('keepTransferring', words, 1 + index, style),
  )
  let nextTeller = 3
  const keepKilling = async () => {
    for (let teller; (teller = nextTeller++) < words.length;) {
      const victim = await startThread(env.home)
      await victim.reach('keepTransferring', words, teller, teller % 4 === 0 ? 'async' : 'victim')
      await sleep(Math.random() * 20)
      await victim.kill()
    }
  }
  const killing = Promise.all(Array.from({ length: VICTIMS_AT_ONCE }, keepKilling))
  await Promise.all([...survivors, killing.then(() => Atomics.store(words, 0, 1))])

  await expectBooksToBalance(env, db, words, [1, 2])
  expect(restartsOf(env)).toBeGreaterThan(0)
  expect(restartsOf(env)).toBeLessThan(KILLS)
})

test('workers come and go, the oldest first, so that the actors keep losing their host', async () => {
  const home = scratchDirectory()
  const rounds = Math.ceil(KILLS / 6)
  const words = new Int32Array(new SharedArrayBuffer(4 * (1 + rounds + 3)))
  const threads = [await startThread(home, SMALL)]
  await threads[0].run('openBank')
  const errors = []
  const work = (teller) =>
    threads
      .at(-1)
      .run('keepTransferring', words, teller, teller % 2 ? 'sync' : 'async')
      .catch((error) => errors.push(error))
  const working = [work(1)]
  for (let teller = 2; teller < words.length; teller++) {
    threads.push(await startThread(home))
    working.push(work(teller))
    await sleep(Math.random() * 50)
    if (threads.length <= 3) continue
    working.shift()
    void threads.shift().kill()
  }
  const env = await openEnvironment({}, home)
  Atomics.store(words, 0, 1)
  await Promise.all(working)
  await Promise.all(threads.map((thread) => thread.kill()))

  expect(errors).toEqual([])
  await expectBooksToBalance(env, await env.openDatabase('bank'), words, [rounds + 1, rounds + 2, rounds + 3])
  expect(restartsOf(env)).toBeGreaterThan(0)
})
