import path from 'node:path'
import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { engineOf, formatOf } from '../support/features.js'
import { sharedEnvironments } from '../support/shared-environments.js'
import { inThreads } from '../support/threads.js'

const environmentWith = sharedEnvironments()
const rising = (numbers) => [...new Set(numbers)].sort((a, b) => a - b)
const from = (first, length) => Array.from({ length }, (_, index) => first + index)

test('a sequence needs its feature, is no database, and goes on after a restart, a backup and a close', async () => {
  const env = await openEnvironment()
  expect(formatOf(env.home).version).toBe(1)
  const ids = await env.openSequence('ids', { start: 100 })
  expect(formatOf(env.home)).toEqual({ version: 2, features: ['sequences'] })
  expect(await env.listDatabases()).toEqual([])
  expect(Object.keys(env.bufferStat().databases)).toEqual(['(sequences)'])
  const again = await env.openSequence('ids', { start: 5000 })
  expect([await ids.next(), again.nextSync(), ids.nextSync()]).toEqual([100, 101, 102])
  requestRestart(env)
  const last = await ids.next()
  expect(last).toBeGreaterThan(102)
  const backup = path.join(scratchDirectory(), 'backup')
  await env.backup(backup)
  const pending = (await env.openSequence('other')).next()
  await env.close()
  expect(await pending).toBe(1)
  await expect(ids.next()).rejects.toEqual(coded('EINVAL', /closed/))
  const copy = await openEnvironment({}, backup)
  expect(await (await copy.openSequence('ids')).next()).toBeGreaterThan(last)
})

test('opening a sequence again and again leaves nothing in the engine', async () => {
  const env = await openEnvironment()
  const { onNewEpoch } = engineOf(env).thread
  const listeners = onNewEpoch.length
  for (let count = 1; count <= 10; count++) expect(await (await env.openSequence('ids')).next()).toBe(count)
  expect(onNewEpoch).toHaveLength(listeners)
})

test('calls at once get numbers in call order, and share their syncs even with no cache', async () => {
  const env = await environmentWith()
  for (const cache of [0, 1, 10, undefined]) {
    const sequence = await env.openSequence(`burst ${cache}`, { cache })
    const { commits } = env.txnStat()
    expect(await Promise.all(from(0, 5000).map(() => sequence.next()))).toEqual(from(1, 5000))
    expect(env.txnStat().commits - commits).toBe(2)
  }
})

test('the statistics count blocks and waits, and show what a restart takes away', async () => {
  const env = await environmentWith()
  const { sequenceBlocks } = env.txnStat()
  const sequence = await env.openSequence('counted', { start: 5 })
  const unused = { firstUnreserved: 5, nextCached: undefined, cached: 0, cacheSize: 16, wait: 0, nowait: 0 }
  expect(await sequence.stat()).toEqual(unused)
  for (const n of from(0, 20)) await (n % 2 ? sequence.next() : sequence.nextSync())
  const used = { firstUnreserved: 53, nextCached: 25, cached: 28, cacheSize: 64, wait: 2, nowait: 18 }
  expect(sequence.statSync()).toEqual(used)
  expect(await sequence.stat({ clear: true })).toEqual(used)
  expect(env.txnStat().sequenceBlocks - sequenceBlocks).toBe(2)
  requestRestart(env)
  expect(await sequence.stat()).toEqual({ ...unused, firstUnreserved: 53, cacheSize: 64 })
  await expect(sequence.stat({ clean: true })).rejects.toEqual(coded('EINVAL', /clear/))
})

test('with no options, 20,000 numbers one by one take a few commits', async () => {
  const env = await environmentWith()
  const sequence = await env.openSequence('steady')
  const { commits } = env.txnStat()
  expect(from(0, 20_000).map(() => sequence.nextSync())).toEqual(from(1, 20_000))
  expect(env.txnStat().commits - commits).toBeLessThan(15)
})

test('a blocking call may overtake an async one, and later numbers still rise', async () => {
  const sequence = await (await environmentWith()).openSequence('mixed', { cache: 4 })
  const numbers = []
  for (let round = 0; round < 12; round++) {
    const pending = sequence.next()
    const blocking = from(0, round % 6).map(() => sequence.nextSync())
    numbers.push(await pending, ...blocking)
  }
  expect(numbers).toEqual(rising(numbers))
})

test('it is part of no transaction, and waits for none', async () => {
  const env = await environmentWith({ ambient: true })
  const [db, sequence] = [await env.openDatabase('db'), await env.openSequence('apart', { cache: 1 })]
  let blocked
  await env.transaction(async (txn) => {
    await db.put('key', 1)
    blocked = from(0, 600).map(() => db.put('key', 2, { txn: null }))
    expect([await sequence.next(), await env.transaction(() => sequence.next(), { parent: null })]).toEqual([1, 2])
    await txn.abort()
  })
  await Promise.all(blocked)
  expect(sequence.nextSync()).toBe(3)
})

test('threads never get the same number', async () => {
  const draw = async ({ env }, { thread }) => {
    const sequence = await env.openSequence('shared', { cache: [5, 20, undefined][thread] })
    const numbers = []
    while (numbers.length < 200)
      numbers.push(sequence.nextSync(), ...(await Promise.all([sequence.next(), sequence.next()])))
    return numbers
  }
  const drawn = await inThreads(await environmentWith(), 3, draw)
  for (const numbers of drawn) expect(numbers).toEqual(rising(numbers))
  expect(new Set(drawn.flat()).size).toBe(3 * 201)
})

test('bad names and options, a read-only handle and the end of the numbers are refused', async () => {
  const env = await environmentWith()
  for (const args of [[''], [7], ['x'.repeat(256)], ['a', { start: 1.5 }], ['a', { cache: -1 }], ['a', { step: 2 }]]) {
    await expect(env.openSequence(...args)).rejects.toEqual(coded('EINVAL', /sequence/i))
  }
  const last = await env.openSequence('last', { start: Number.MAX_SAFE_INTEGER - 2 })
  const results = await Promise.allSettled([last.next(), last.next(), last.next()])
  expect(results.map(({ value, reason }) => value ?? reason.code)).toEqual([2 ** 53 - 3, 2 ** 53 - 2, 'EINVAL'])
  expect(() => last.nextSync()).toThrow(coded('EINVAL', /has reached/))
  const readOnly = await open(env.home, { readOnly: true })
  await expect(readOnly.openSequence('missing')).rejects.toEqual(coded('EACCES'))
  await expect((await readOnly.openSequence('last')).next()).rejects.toEqual(coded('EACCES'))
  await readOnly.close()
})
