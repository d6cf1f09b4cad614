import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { Worker } from 'node:worker_threads'
import { open } from 'clowderdb'
import { transformSync } from 'esbuild'
import { afterAll, expect, it } from 'vitest'
import { coded, openEnvironment, requestRestart } from '../../support/environments.js'
import { waiterCount } from '../../support/locking.js'
import { until } from '../../support/waiting.js'

const home = mkdtempSync(join(tmpdir(), 'clowderdb-test-'))
const env = await open(home, { durability: 'none' })
const db = await env.openDatabase('accounts')
afterAll(async () => {
  await env.close()
  rmSync(home, { recursive: true })
})

async function profiled(work, options, of = env) {
  await of.startProfile(options)
  await work()
  return of.stopProfile()
}

/** Makes `wait` wait for what `hold` has taken. */
async function contend(hold, wait) {
  const holder = env.begin({ name: 'holder' })
  await hold(holder)
  const waiting = env.transaction(wait, { name: 'waiter' })
  await until(() => waiterCount(env) === 1)
  await holder.abort()
  await waiting
}

function siteOf(marker) {
  const file = fileURLToPath(import.meta.url)
  const lines = readFileSync(file, 'utf8').split('\n')
  return `${file}:${lines.findIndex((line) => line.endsWith(`// ${marker}`)) + 1}`
}

async function threeWayDeadlock() {
  const [first, second, third] = ['first', 'second', 'third'].map((name) => env.begin({ name }))
  await db.put('a', 0, { txn: first })
  await db.put('b', 0, { txn: second }) // second takes b
  await db.put('c', 0, { txn: third })
  const nested = env.begin({ parent: second, name: 'nested' })
  const wants = [
    db.put('b', 1, { txn: first }).finally(() => first.abort()), // first wants b
    db.put('c', 1, { txn: nested }).finally(() => second.abort()),
    db.put('a', 1, { txn: third }).finally(() => third.abort()),
  ]
  await Promise.allSettled(wants)
  return { first: first.id, second: second.id, third: third.id, nested: nested.id }
}

it('finds a planted hot key, the sleeper that holds it, and a deadlock through a nested transaction', async () => {
  const stop = new Int32Array(new SharedArrayBuffer(4))
  const worker = new Worker(new URL('planted-worker.js', import.meta.url), { workerData: { home, stop } })
  await once(worker, 'message')
  const workerId = worker.threadId
  let ids
  const profile = await profiled(
    async () => {
      const quickClients = Array.from({ length: 4 }, async () => {
        while (stop[0] === 0) {
          await env.transaction((txn) => db.put('hot', 0, { txn }), { name: 'quick' })
          await sleep(1)
        }
      })
      const sleeper = async (txn) => {
        await db.put('hot', 1, { txn }) // the sleeper's lock
        await until(() => waiterCount(env) === quickClients.length + 1)
        await sleep(50)
      }
      for (let count = 0; count < 8; count++) await env.transaction(sleeper, { name: 'sleeper' }).then(() => sleep(5))
      stop[0] = 1
      await Promise.all([...quickClients, once(worker, 'exit')])
      ids = await threeWayDeadlock()
    },
    { stacks: true },
  )

  expect(profile.objects[0]).toMatchObject({ database: 'accounts', key: 'hot' })
  expect(profile.blockers[0]).toMatchObject({ name: 'sleeper', site: siteOf("the sleeper's lock"), awaited: true })
  expect(profile.findings.map(({ kind }) => kind)).toEqual(expect.arrayContaining(['slow-holder', 'lock-order']))
  expect(profile.waits.some((wait) => wait.threadId === workerId && wait.site.includes('planted-worker.js'))).toBe(true)
  expect(profile.waits.some(({ blockedBy }) => blockedBy.some((party) => party.queued))).toBe(true)
  expect(profile.deadlocks).toMatchObject([
    {
      victim: ids.third,
      cycle: [
        { locker: ids.third, key: 'a', holder: { locker: ids.first } },
        {
          locker: ids.first,
          site: siteOf('first wants b'),
          holder: { locker: ids.second, site: siteOf('second takes b') },
        },
        { locker: ids.nested, name: 'nested', database: 'accounts', key: 'c', mode: 'write' },
      ],
    },
  ])
  expect(profile.blockers.reduce((sum, { blockedMs }) => sum + blockedMs, 0)).toBeCloseTo(profile.totalWaitMs, 1)
  expect(profile.overTime.lock.reduce((sum, ms) => sum + ms)).toBeCloseTo(profile.totalWaitMs, 0)
  expect(JSON.parse(JSON.stringify(profile))).toStrictEqual(profile)
})

it('counts the same waits and deadlocks as lockStat, and advises forUpdate for upgrades', async () => {
  const before = env.lockStat()
  const increment = async (txn) => db.put('n', ((await db.get('n', { txn })) ?? 0) + 1, { txn })
  const profile = await profiled(() => Promise.all(Array.from({ length: 20 }, () => env.transaction(increment))))
  const after = env.lockStat()
  expect(profile.causes.lock.waits).toBe(after.conflicts - before.conflicts)
  expect(profile.deadlocks).toHaveLength(after.deadlocks - before.deadlocks)
  expect(profile.findings).toContainEqual(
    expect.objectContaining({ remedy: expect.stringContaining('forUpdate: true') }),
  )
  expect(profile.findings.map(({ kind }) => kind)).not.toContain('lock-order')
  expect(profile.blockers[0].site).toBeUndefined()
})

it.each([
  ['</script><b>', '</script><b>'],
  [
    [1, 2n, new Date(0), Buffer.of(255), Infinity],
    [1, { bigint: '2' }, { date: '1970-01-01T00:00:00.000Z' }, { hex: 'ff' }, { number: 'Infinity' }],
  ],
  ['é'.repeat(1000), 'é'.repeat(1000)],
])('decodes key %#', async (key, json) => {
  const put = (txn) => db.put(key, 0, { txn })
  expect((await profiled(() => contend(put, put))).objects).toMatchObject([
    { database: 'accounts', key: json, waits: 1 },
  ])
})

it.each([
  {
    hold: (txn) => db.range({ gte: 'p', lte: 'r', txn }).next(),
    wait: (txn) => db.put('q', 0, { txn }),
    wanted: { key: 'q', mode: 'write' },
    held: { database: 'accounts', key: { from: 'p', to: 'r' } },
  },
  {
    hold: (txn) => db.truncate({ txn }),
    wait: (txn) => db.get('q', { txn }),
    wanted: { key: 'q', mode: 'read' },
    held: { database: 'accounts', key: null },
  },
  {
    hold: (txn) => env.locks.get(txn.id, 'door', 'iwrite'),
    wait: (txn) => env.locks.get(txn.id, 'door', 'read'),
    wanted: { key: 'door', mode: 'read' },
    held: { key: 'door' },
  },
])('tells what was wanted from what was held: $held.key', async ({ hold, wait, wanted, held }) => {
  const { waits, blockers } = await profiled(() => contend(hold, wait), { stacks: true })
  expect(waits).toMatchObject([{ ...wanted, site: expect.stringContaining('profile.long.test.ts') }])
  expect(blockers).toEqual([
    expect.objectContaining({ object: held, site: expect.stringContaining('profile.long.test.ts') }),
  ])
})

it('shows a wait that began before the profile and outlasts it, and one that timed out', async () => {
  const holder = env.begin({ name: 'forgotten' })
  await db.put('stuck', 0, { txn: holder })
  const stuck = db.put('stuck', 1)
  const impatient = () => env.transaction((txn) => db.get('stuck', { txn }), { lockTimeoutMs: 5 })
  const profile = await profiled(() => expect(impatient()).rejects.toEqual(coded('DB_LOCK_TIMEOUT')))
  await holder.abort()
  await stuck
  expect(profile.waits.map(({ outcome }) => outcome)).toEqual(['waiting', 'timeout'])
  expect(profile.objects).toMatchObject([{ key: 'stuck', waits: 2, timeouts: 1 }])
  expect(profile.blockers).toMatchObject([{ name: 'forgotten' }])
  expect((await profiled(() => undefined)).objects).toEqual([])
})

it('follows source maps in a program that runs without --enable-source-maps', async () => {
  const source = `
    interface Padding { only: 'in the source' }

    const { workerData, parentPort } = require('node:worker_threads')
    import(workerData.entry).then(async ({ open }) => {
      const env = await open(workerData.home)
      const txn = env.begin()
      await (await env.openDatabase('accounts')).put('mapped', 0, { txn })
      parentPort.once('message', () => env.close()).postMessage('held')
    })`
  const file = join(home, 'app.cjs')
  writeFileSync(
    file,
    transformSync(source, { loader: 'ts', minify: true, sourcemap: 'inline', sourcefile: 'app.ts' }).code,
  )
  const entry = new URL('../../../dist/src/index.js', import.meta.url).href
  const work = async () => {
    const worker = new Worker(file, { workerData: { home, entry } })
    await once(worker, 'message')
    const waiting = db.put('mapped', 1)
    worker.postMessage('end')
    await Promise.all([waiting, once(worker, 'exit')])
  }
  expect((await profiled(work, { stacks: true })).blockers[0].site).toMatch(/app\.ts:8$/)
})

it('keeps its memory bound, counts what it drops, and still keeps a long wait', async () => {
  const object = 'x'.repeat(2500)
  const lockers = [env.locks.createLocker(), env.locks.createLocker()]
  async function handOver(object, holdMs) {
    const held = await env.locks.get(lockers[0], object, 'write')
    const waiting = env.locks.get(lockers[1], object, 'write')
    if (holdMs) await sleep(holdMs)
    env.locks.put(held)
    env.locks.put(await waiting)
  }
  const { dropped, causes, objects } = await profiled(async () => {
    for (let count = 0; count < 8000; count++) await handOver(object)
    await handOver('late', 150)
  })
  expect(causes.lock.waits).toBe(8001)
  expect(dropped).toBeGreaterThan(1000)
  expect(objects[0].waits + objects[1].waits + dropped).toBe(8001)
  expect(objects.map(({ key }) => key)).toContain('late')
})

it('keeps log syncs and page reads apart from locks, and notices a small cache', async () => {
  const small = await openEnvironment({ cacheSize: 1024 * 1024 })
  const big = await small.openDatabase('big')
  small.transactionSync((txn) => {
    for (let key = 0; key < 10_000; key++) big.putSync(key, 'x'.repeat(500), { txn })
  })
  const work = async () => {
    for (let count = 0; count < 2000; count++) big.getSync((count * 7919) % 10_000)
    for (let count = 0; count < 20; count++)
      await small.transaction((txn) => big.put(0, 0, { txn }), { durability: 'sync' })
  }
  const { causes, findings, totalWaitMs, regions } = await profiled(work, undefined, small)
  expect(totalWaitMs).toBe(0)
  // A sync may be over before its commit has begun to wait.
  expect(causes.logSync.waits).toBeGreaterThan(0)
  expect(causes.logSync.waits).toBeLessThanOrEqual(20)
  expect(causes.pageRead.waits).toBeGreaterThan(1000)
  expect(Math.min(causes.pageRead.waitMs, causes.logSync.waitMs)).toBeGreaterThan(0)
  expect(findings.map(({ kind }) => kind)).toContain('small-cache')
  expect(regions.find(({ region }) => region === 'buffer').nowait).toBeGreaterThan(1000)
})

it('refuses a second start, a stop with no start, and a misspelt option', async () => {
  await expect(env.stopProfile()).rejects.toEqual(coded('EINVAL', /startProfile/))
  await expect(env.startProfile({ stack: true })).rejects.toEqual(coded('EINVAL', /stacks/))
  await profiled(() => expect(env.startProfile()).rejects.toEqual(coded('EINVAL', /already/)))
})

it('cancels the waits that a restart ends, and none that begins right after it', async () => {
  const profile = await profiled(async () => {
    const lost = env.begin()
    await db.put('before', 0, { txn: lost })
    const cutOff = db.put('before', 1, { txn: env.begin() }).catch((error) => error)
    requestRestart(env)
    expect(await cutOff).toEqual(coded('DB_RESTARTED'))
    const holder = env.begin()
    db.putSync('after', 0, { txn: holder })
    const waiting = db.put('after', 1)
    // The lock actor, which starts last, has then answered.
    await env.locks.detect()
    await holder.abort()
    await waiting
  })
  expect(profile.waits.map(({ outcome }) => outcome)).toEqual(['cancelled', 'granted'])
})
