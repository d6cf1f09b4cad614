import fs from 'node:fs'
import path from 'node:path'
import { describe, expect, test } from 'vitest'
import { coded, openEnvironment, printedStat, scratchDirectory } from '../../support/environments.js'
import { newDatabase, newLockers } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThreads } from '../../support/threads.js'

const environmentWith = sharedEnvironments()
const STATS = ['txnStat', 'lockStat', 'bufferStat', 'logStat']

test('alone in a new environment, a caller takes mutexes in every region and waits for none', async () => {
  const env = await openEnvironment()
  expect(env.txnStat()).toMatchObject({ begins: 0, active: 0, restores: 0, checkpointTime: undefined })
  expect(env.logStat().files).toBe(1)
  const db = await newDatabase(env)
  // The first purge would take a mutex at a moment of its own.
  await env.checkpoint()
  for (const stat of STATS) env[stat]({ clear: true })
  for (let key = 0; key < 500; key++) db.putSync(key, 'x'.repeat(20))
  for (const stat of STATS) {
    const { regionWait, regionNowait, regionSize } = env[stat]()
    expect([stat, regionWait, regionNowait > 0, regionSize > 0]).toEqual([stat, 0, true, true])
  }
})

test('reading statistics sends no message and changes no figure', async () => {
  const env = await environmentWith()
  const messages = () => env.actorStat().map(({ messages }) => messages)
  const changesNothing = () => {
    const before = [env.txnStat(), env.lockStat(), messages()]
    for (const subsystem of ['txn', 'lock', 'buffer', 'log']) printedStat(env, subsystem, { all: true })
    expect([env.txnStat(), env.lockStat(), messages()]).toEqual(before)
    return true
  }
  // The actors may still be busy with what `open` has left them.
  await expect.poll(changesNothing).toBe(true)
  expect(() => env.printStat('disk')).toThrow(coded('EINVAL'))
  expect(() => env.lockStat({ reset: true })).toThrow(coded('EINVAL'))
})

describe('under threads', () => {
  test('counts are exact, although another thread keeps clearing them', async () => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const sum = { begins: 0, commits: 0, aborts: 0, requests: 0, releases: 0 }
    const clear = () => ({ ...env.txnStat({ clear: true }), ...env.lockStat({ clear: true }) })
    const collect = () => {
      const stat = clear()
      for (const field in sum) sum[field] += stat[field]
    }
    clear()
    const timer = setInterval(collect, 1)
    await inThreads(
      env,
      4,
      async ({ env }, { name, thread }) => {
        const db = await env.openDatabase(name)
        for (let round = 0; round < 4000; round++) {
          const txn = env.begin()
          env.locks.getSync(txn.id, 'shared', 'read')
          db.putSync([thread, round % 100], round, { txn })
          if (round % 4 === 0) txn.abortSync()
          else txn.commitSync()
          env.statistics.register('rounds', 'addOne')
        }
      },
      { name: db.name },
    ).finally(() => clearInterval(timer))
    collect()
    expect(sum).toEqual({ begins: 16_000, commits: 12_000, aborts: 4000, requests: 32_000, releases: 32_000 })
    expect(env.statistics.get('rounds')).toBe(16_000)
  })

  test('regionWait rises when they collide', async () => {
    const env = await environmentWith()
    env.lockStat({ clear: true })
    await inThreads(env, 2, ({ env }) => {
      const locker = env.locks.createLocker()
      for (let batch = 0; batch < 50_000 && env.lockStat().regionWait === 0; batch++) {
        for (let round = 0; round < 1000; round++) env.locks.put(env.locks.getSync(locker, 'shared', 'read'))
      }
    })
    expect(env.lockStat()).toMatchObject({ regionWait: expect.toSatisfy((waits) => waits > 0), conflicts: 0 })
  })
})

test('logStat follows commits and syncs, and txnStat the checkpoint', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  // The purge of earlier aborts would add to the log at a moment of its own.
  await env.checkpoint()
  const start = env.logStat({ clear: true })
  for (let key = 0; key < 3; key++) env.transactionSync((txn) => db.putSync(key, 1, { txn }), { durability: 'sync' })
  const end = env.logStat({ clear: true })
  expect(end).toMatchObject({ syncs: 3, durable: end.current })
  expect(end.bytesWritten).toBeGreaterThanOrEqual(end.current.offset - start.current.offset)
  expect(end.current.offset).toBeGreaterThan(start.current.offset)
  await env.checkpoint()
  expect(env.txnStat()).toMatchObject({ lastCheckpoint: end.current, checkpointTime: expect.any(Date) })
  expect(env.bufferStat().dirtyPages).toBe(0)
})

test('printStat with all lists lockers, objects, holders and waiters', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const [free, holder, waiter] = newLockers(env, 'holder', 'waiter')
  const txn = env.begin({ name: 'report' })
  await db.get(['alice', 1], { txn })
  await env.locks.get(holder, 'file\x1b', 'iwr')
  const waiting = env.locks.get(waiter, 'file\x1b', 'read')
  const text = printedStat(env, 'lock', { all: true }).join('\n')
  const hex = (id) => id.toString(16)
  expect(text).toMatch(
    new RegExp(`${hex(txn.id)} locks held 1 .*"report"\n +${hex(txn.id)} READ +1 HELD +${db.name} +\\[ ?"alice", 1`),
  )
  expect(text).toMatch(
    new RegExp(`${hex(holder)} IWR +1 HELD +data: file.+\n +${hex(waiter)} READ +1 WAIT +data: file`),
  )
  expect(text).not.toContain('\x1b')
  expect(printedStat(env, 'lock').join('\n')).not.toContain('HELD')
  await env.locks.vec(holder, [{ op: 'putAll' }])
  await Promise.all([waiting, txn.commit()])
  free()
})

test('the page statistics agree with each other, with bufferStat and with the disk', async () => {
  const pages = new Int32Array(new SharedArrayBuffer(8))
  const disk = { url: new URL('counting-disk.js', import.meta.url).href, data: pages.buffer }
  const env = await openEnvironment({ cacheSize: 1024 * 1024 }, scratchDirectory(), disk)
  const db = await newDatabase(env, {}, { pageSize: 4096 })
  for (let key = 0; key < 6000; key++) db.putSync(key, 'x'.repeat(500))
  for (let key = 0; key < 6000; key += 50) await db.get(key)
  for (let key = 25; key < 6000; key += 50) db.getSync(key)
  await env.checkpoint()

  const read = () => {
    const named = (key) => env.statistics.get(key)
    const { requests, hits, misses, pagesRead, pagesWritten, flushes } = env.bufferStat()
    expect(['GETPAGE', 'PAGEFOUND', 'PAGENOTFOUND', 'FLUSHPAGES'].map(named)).toEqual([
      hits + misses,
      hits,
      misses,
      flushes,
    ])
    expect(requests).toBe(hits + misses)
    expect([pagesRead, pagesWritten]).toEqual(['READPAGE', 'WRITEPAGE'].map(named))
    expect([pagesRead, pagesWritten]).toEqual([...pages])
    return true
  }
  // The buffer actor may still be making room.
  await expect.poll(read).toBe(true)
  const { databases, ...all } = env.bufferStat({ clear: true })
  for (const field of ['hits', 'misses', 'pagesRead', 'pagesWritten', 'flushes', 'evictions'])
    expect(all[field], field).toBeGreaterThan(0)
  expect(databases[db.name].pagesRead).toBeGreaterThan(100)
  expect(env.bufferStat()).toMatchObject({ pagesRead: 0, databases: { [db.name]: { pagesRead: 0 } } })
  expect(env.statistics.get('READPAGE')).toBe(all.pagesRead)
})

test("a transaction's lsn is where the log ended when it began, and `all` lists what it has done since", async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  await env.checkpoint()
  const { current } = env.logStat()
  const txn = env.begin()
  db.putSync('other', 1)
  for (const key of ['a', 'b']) db.putSync(key, 1, { txn })
  db.getSync('other', { txn })
  expect(env.txnStat().transactions).toMatchObject([{ id: txn.id, lsn: current }])
  const [brief, all] = [printedStat(env, 'txn'), printedStat(env, 'txn', { all: true })]
  const withoutAge = (line) => line.replace(/; age \d+ s$/, '')
  expect(all.slice(0, brief.length).map(withoutAge)).toEqual(brief.map(withoutAge))
  expect(all.at(-1)).toMatch(
    new RegExp(`^\t${txn.id.toString(16)}: locks held 3; write locks 2; first LSN .*; last LSN`),
  )
  txn.abortSync()
})

test("a checkpoint's time is when it finished, after it wrote its pages", async () => {
  const env = await environmentWith()
  ;(await newDatabase(env)).putSync('large', Buffer.alloc(4_000_000))
  await env.checkpoint()
  const files = fs.readdirSync(env.home).filter((name) => name.startsWith('data.'))
  const lastWriteMs = Math.max(...files.map((name) => fs.statSync(path.join(env.home, name)).mtimeMs))
  expect(env.txnStat().checkpointTime.getTime()).toBeGreaterThanOrEqual(Math.floor(lastWriteMs))
})
