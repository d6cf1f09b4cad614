import { appendFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { Journal, takeJournals } from '../../../src/tooling/stress/journal.js'
import { rerunCommand, settingsOf } from '../../../src/tooling/stress/options.js'
import { seeded, zipf } from '../../../src/tooling/stress/random.js'
import { noCounts, percentileMs, Tally } from '../../../src/tooling/stress/tally.js'
import { attemptsOf } from '../../../src/tooling/stress/workloads/attempts.js'
import { BUILT_IN } from '../../../src/tooling/stress/workloads/index.js'
import { scratchDirectory } from '../../support/environments.js'

it.each([
  [0, [1 / 3, 1 / 3, 1 / 3]],
  [1, [6 / 11, 3 / 11, 2 / 11]],
])("draws keys by Zipf's law with skew %d", (skew, shares) => {
  const pick = zipf(3, skew)
  const counts = [0, 0, 0]
  for (let step = 0; step < 100_000; step++) counts[pick(seeded(1, 0, step)())]++
  expect(counts.map((count) => count / 100_000)).toEqual(shares.map((share) => expect.closeTo(share, 2)))
})

it('gives percentiles to within a bucket, across threads and rounds', () => {
  const first = Tally.continuing(noCounts(2), 2)
  for (let ms = 1; ms <= 50; ms++) first.count(ms % 2, ms % 2, ms)
  const second = Tally.continuing(first.read(), 2)
  for (let ms = 51; ms <= 100; ms++) second.count(1, 1, ms)
  expect(second.read().steps).toEqual([25, 75])
  for (const ms of [50, 99, 100]) expect(percentileMs(second.read(), ms / 100) / ms).toBeCloseTo(1.022, 1)
})

it('quotes a rerun command for the shell, and leaves out only what cannot differ', () => {
  const settings = settingsOf({
    workload: "/my tests/it's.js",
    threads: 2,
    seed: 7,
    jitterMs: 2,
    faults: ['kill-thread'],
  })
  expect(rerunCommand({ ...settings, workload: "/my tests/it's.js" })).toBe(
    "npx clowder stress --workload '/my tests/it'\\''s.js' --threads 2 --clients 4 --seconds 10 --seed 7 --keys 100 " +
      '--isolation serializable --jitter 2 --faults kill-thread',
  )
})

it('ignores a note that a kill cut short', async () => {
  const directory = scratchDirectory()
  const journal = new Journal(directory, '0-0', true)
  journal.add({ whole: '\n' })
  appendFileSync(join(directory, '0-0'), '{"half":')
  expect(await takeJournals(directory)).toEqual([{ whole: '\n' }])
  journal.close()
})

const tried = (process, ...operations) => ['commit', process, 2, 1, operations]
const committed = (process, ...operations) => [tried(process, ...operations), ['committed', process, 3]]

it('tells retried, acknowledged and unanswered commits apart', () => {
  const notes = [tried(0, 'retried'), tried(1, 'unanswered'), ...committed(0, 'acknowledged')]
  expect(attemptsOf(notes).map(({ outcome }) => outcome)).toEqual(['fail', 'info', 'ok'])
})

describe('on a store with a planted fault', () => {
  const queueOf = (...jobs) => ({
    openDatabase: async () => ({ consume: async () => (jobs.length > 0 ? { value: jobs.shift() } : undefined) }),
  })

  it('queue finds a lost job, a doubled one and an aborted one, and allows an unanswered commit either way', async () => {
    const check = (records, ...left) => BUILT_IN.queue.check({ env: queueOf(...left), records })
    const appended = committed(0, ['append', 'a'])
    await expect(check(appended)).rejects.toThrow('neither consumed nor in the queue')
    await expect(check([...appended, ...committed(1, ['consume', 'a'])], 'a')).rejects.toThrow('more often')
    await expect(check([['abort', 0, 2, 1, [['append', 'a']]]], 'a')).rejects.toThrow('more often')
    for (const left of [[], ['a']]) await check([...appended, tried(1, ['consume', 'a'])], ...left)
  })

  it('bank finds an acknowledged transfer that is gone or doubled', async () => {
    const check = (stored) => {
      const db = { range: () => [{ value: 1000 }], get: async () => stored }
      return BUILT_IN.bank.check({ db, keys: 1, round: 0, records: committed(0, 5) })
    }
    await check(1)
    for (const stored of [undefined, 2]) await expect(check(stored)).rejects.toThrow('had committed')
  })

  it('locks finds a lock manager that grants everything', async () => {
    const locks = { createLocker: () => 1, get: async () => ({}), put() {}, freeLocker() {} }
    const context = { env: { locks }, key: () => 0, random: () => 0, cells: new Int32Array(1) }
    await BUILT_IN.locks.step(context)
    await expect(Promise.all([context, context].map(BUILT_IN.locks.step))).rejects.toThrow('together with another')
  })
})
