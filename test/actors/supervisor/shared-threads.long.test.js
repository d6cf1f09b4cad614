import fs from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../../support/environments.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'
import { hangingDisk } from './hanging-disk.js'
import { troubledDisk } from './troubled-disk.js'

const threadsOf = (env) => env.actorStat().map(({ threadId }) => threadId)
const restartsOf = (env) => env.actorStat()[0].restarts

test("environments share the actors' threads, also after the last close and from a worker", async () => {
  const [first, second] = await Promise.all([openEnvironment(), openEnvironment()])
  const threads = threadsOf(first)
  expect(threadsOf(second)).toEqual(threads)
  await Promise.all([first.close(), second.close()])
  expect(threadsOf(await openEnvironment())).toEqual(threads)
  const inWorker = await inThread({ home: scratchDirectory() }, ({ env }) => env.actorStat())
  expect(inWorker.map(({ threadId }) => threadId)).toEqual(threads)
})

test.runIf(process.platform === 'linux')(
  'an environment leaves no file open after restarts and its close',
  async () => {
    const env = await openEnvironment()
    const home = fs.realpathSync(env.home)
    const isInHome = (link) => {
      try {
        return fs.readlinkSync(link).startsWith(home)
      } catch {
        // It has been closed since the listing.
        return false
      }
    }
    const openFiles = () => fs.readdirSync('/proc/self/fd').filter((fd) => isInHome(`/proc/self/fd/${fd}`))
    const db = await env.openDatabase('db')
    for (let round = 0; round < 3; round++) {
      await db.put(round, round)
      await env.checkpoint()
      requestRestart(env)
    }
    expect(openFiles()).not.toEqual([])
    await env.close()
    expect(openFiles()).toEqual([])
  },
)

describe('trouble in one environment', () => {
  async function openNeighbours() {
    const disk = troubledDisk()
    const troubled = await openEnvironment({}, scratchDirectory(), disk.source)
    const calm = await openEnvironment({ durability: 'sync' })
    const [troubledDb, calmDb] = await Promise.all([troubled, calm].map((env) => env.openDatabase('db')))
    await troubledDb.put('kept', 1)
    const txn = calm.begin()
    await calmDb.put('open', 1, { txn })
    return { disk, troubled, troubledDb, calm, calmDb, txn }
  }

  test('a restart, a crash and a failed disk leave the open transaction of another alone', async () => {
    const { disk, troubled, troubledDb, calm, txn } = await openNeighbours()
    requestRestart(troubled)
    await troubled.checkpoint()
    disk.arm('list')
    await troubled.checkpoint()
    await expect.poll(() => restartsOf(troubled)).toBe(2)
    await troubledDb.put('kept', 2)
    disk.arm('sync')
    await expect(troubled.checkpoint()).rejects.toEqual(coded('DB_RUNRECOVERY', /on purpose/))
    await troubled.close()
    await txn.commit()
    expect(restartsOf(calm)).toBe(0)
  })

  test('an archive whose disk hangs is reported, and holds up neither its own commits nor a neighbour', async () => {
    const logArchive = fs.realpathSync(scratchDirectory())
    const disk = hangingDisk(logArchive)
    const troubled = await openEnvironment({ logArchive }, scratchDirectory(), disk.source)
    onTestFinished(disk.resume)
    const db = await troubled.openDatabase('db')
    disk.hang()
    await db.put(1, 1)
    await until(disk.isHoldingACall)
    for (const env of [troubled, await openEnvironment()]) {
      await (await env.openDatabase('new')).put(1, 1)
      await env.checkpoint()
    }
    await until(() => troubled.logStat().archiveFailures === 1)
    disk.resume()
    await until(() => troubled.logStat().archiveLagBytes === 0)
  })

  test('whichever sync of an open, a commit, a checkpoint or a close stalls, another goes on', async () => {
    const calm = await openEnvironment({ durability: 'sync' })
    for (let sync = 1, hasStalled = true; hasStalled; sync++) {
      const disk = troubledDisk()
      disk.stallSync(sync)
      let isDone = false
      const life = (async () => {
        const env = await openEnvironment({ durability: 'sync' }, scratchDirectory(), disk.source)
        await (await env.openDatabase('db')).put(1, 1)
        await env.close()
      })().finally(() => (isDone = true))
      await until(() => isDone || disk.isStalled())
      hasStalled = !isDone
      await (await calm.openDatabase(`db ${sync}`)).put(1, 1)
      await calm.checkpoint()
      disk.resume()
      await life
      expect(hasStalled || sync > 10).toBe(true)
    }
  })

  test('the end of a whole thread restarts every environment, on a new one', async () => {
    const { disk, troubled, troubledDb, calm, calmDb, txn } = await openNeighbours()
    const threads = threadsOf(calm)
    disk.arm('exit')
    await troubled.checkpoint()
    await expect.poll(() => [troubled, calm].map(restartsOf)).toEqual([1, 1])
    await expect(txn.commit()).rejects.toEqual(coded('DB_RESTARTED'))
    expect([await troubledDb.get('kept'), await calmDb.get('open')]).toEqual([1, undefined])
    expect(threadsOf(calm)).not.toEqual(threads)
  })
})
