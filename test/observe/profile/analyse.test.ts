import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { analyse } from '../../../src/observe/profile/analyse.js'
import { claim, deadlock, object, recording, stackOf, stretch, wait } from './recordings.js'

const [a, b, c] = ['a', 'b', 'c'].map((key) => object(key))
const [slow, quick, late, last] = ['slow', 'quick', 'late', 'last'].map((name, index) => claim(index + 1, name))
const blameIn = (...waits) =>
  Object.fromEntries(analyse(recording(waits)).blockers.map(({ name, blockedMs }) => [name, blockedMs]))

describe('blame', () => {
  it('goes to whoever holds the lock at each moment, not to those ahead in the queue', () => {
    const queue = [
      wait(a, quick, 0, 50, [slow]),
      wait(a, late, 10, 51, [slow], { queued: [quick] }),
      wait(a, last, 20, 53, [slow], { queued: [quick, late] }),
    ]
    expect(blameIn(...queue)).toEqual({ slow: 120, quick: 2, late: 2 })
  })

  it('passes through a holder that is itself waiting', () => {
    const convoy = [wait(a, quick, 0, 50, [slow]), wait(b, late, 0, 51, [quick]), wait(c, last, 0, 52, [late])]
    expect(blameIn(...convoy)).toEqual({ slow: 150, quick: 2, late: 1 })
  })

  it('passes through a holder whose nested transaction is waiting', () => {
    const child = claim(9, 'child', { rootId: quick.locker })
    expect(blameIn(wait(a, child, 0, 50, [slow]), wait(b, late, 0, 51, [quick]))).toEqual({ slow: 100, quick: 1 })
  })

  it('goes to a reader that keeps a writer, and so later readers, waiting', () => {
    const [reader, laterReader] = [slow, late].map((one) => ({ ...one, mode: 'read' }))
    const queue = [wait(a, quick, 0, 50, [reader]), wait(a, laterReader, 0, 51, [reader], { queued: [quick] })]
    expect(blameIn(...queue)).toEqual({ slow: 100, quick: 1 })
  })

  it('is shared among readers, but not by one that waits to upgrade', () => {
    const readers = [slow, quick].map((one) => ({ ...one, mode: 'read' }))
    expect(blameIn(wait(a, late, 0, 10, readers))).toEqual({ slow: 5, quick: 5 })
    expect(blameIn(wait(a, quick, 0, 10, [readers[0]]), wait(a, late, 0, 10, readers))).toEqual({ slow: 20 })
  })

  it('stays with the holder when a waiter gives up', () => {
    const queue = [wait(a, quick, 0, 10, [slow], { outcome: 'timeout' }), wait(a, late, 0, 30, [slow])]
    expect(blameIn(...queue)).toEqual({ slow: 40 })
  })

  it('adds up to the waits, whatever they are, cycles included', () => {
    const anyWait = fc
      .tuple(
        fc.constantFrom(a, b, c),
        fc.shuffledSubarray([slow, quick, late, last], { minLength: 2 }),
        fc.nat(50),
        fc.nat(50),
      )
      .map(([object, [waiter, ...holders], startMs, lengthMs]) =>
        wait(object, waiter, startMs, startMs + lengthMs, holders),
      )
    const addsUp = fc.property(fc.array(anyWait, { maxLength: 30 }), (waits) => {
      const { blockers, totalWaitMs } = analyse(recording(waits))
      expect(blockers.reduce((sum, { blockedMs }) => sum + blockedMs, 0)).toBeCloseTo(totalWaitMs, 1)
    })
    fc.assert(addsUp, { seed: 1, numRuns: 300 })
  })
})

describe('a hold', () => {
  const holder = { ...slow, isTraced: true }
  const profileOf = (stretches, more) =>
    analyse(recording([wait(a, quick, 0, 80, [holder]), wait(a, late, 40, 80, [holder])], { stretches, ...more }))

  it('is split by what its holder did, weighed by how many waited then', () => {
    const stretches = [
      stretch(holder, 'await', -20, 30),
      stretch(holder, 'work', 40, 60, { preemptedMs: 15 }),
      stretch(holder, 'commit', 70, 200),
    ]
    expect(profileOf(stretches).blockers[0].parts).toEqual({
      await: 30,
      work: 10,
      preempted: 30,
      commit: 20,
      database: 30,
    })
  })

  it('is no finding if its thread only lacked a core', () => {
    const kindsWith = (preemptedMs) =>
      profileOf([stretch(holder, 'work', 0, 80, { preemptedMs })]).findings.map(({ kind }) => kind)
    expect([kindsWith(0), kindsWith(79.5)]).toEqual([['slow-holder'], []])
  })

  it("is no finding if it is rare, or a small part of its waiters' time", () => {
    const stretches = [stretch(holder, 'await', 0, 80)]
    const transactions = [{ name: 'quick', waitMs: 120, totalMs: 5000, timeouts: 0, conflicts: 0 }]
    const counts = [{}, { durationMs: 3000 }, { transactions }].map(
      (more) => profileOf(stretches, more).findings.length,
    )
    expect(counts).toEqual([1, 0, 0])
  })

  it('is bounded by lines of a helper, if both calls are under one line of the business code', () => {
    const at = (line) => ({
      frames: [
        { file: 'stock.js', line },
        { file: 'shop.js', line: 3 },
      ],
      business: 1,
    })
    const { largest } = profileOf([stretch(holder, 'await', 0, 80, { from: at(10), to: at(12) })]).blockers[0]
    expect(largest).toMatchObject({ part: 'await', typicalMs: 80, from: 'stock.js:10', to: 'stock.js:12' })
  })

  it.each([
    [[60, 20, 10], 'mostly ["t", 7, 0] in'],
    [[40, 30, 20], 'mostly keys under ["t", 7] in'],
  ])('is said to be mostly of one key only above half: %j', (lengths, words) => {
    const waits = lengths.map((ms, at) => wait(object(['t', 7, at]), claim(20 + at), 0, ms, [claim(10 + at, 'slow')]))
    expect(analyse(recording(waits)).findings[0].detail).toContain(words)
  })

  it('borrows a stack only if the samples of its transaction agree', () => {
    const holds = (...lines) =>
      lines.map((line, at) => {
        const stack = line && { stack: stackOf({ file: 'f', line }) }
        return wait(object(at), claim(20 + at), 0, 10, [claim(10 + at, 'slow', { isTraced: true, ...stack })])
      })
    const sitesOf = (waits) => analyse(recording(waits)).charges.map(({ site }) => site)
    expect(sitesOf(holds(1, 1, 0))).toEqual(['f:1', 'f:1', 'f:1'])
    expect(sitesOf(holds(1, 2, 0))).toEqual(['f:1', 'f:2', undefined])
  })
})

it('rolls tuples and strings up by their longest telling prefixes', () => {
  const keys = [['t', 7, 1], ['t', 7, 2], ['t', 8, 1], 'user:1:cart', 'user:1:name', 'plain']
  const { prefixes } = analyse(recording(keys.map((key) => wait(object(key), quick, 0, 10, [slow]))))
  expect(prefixes.map(({ key, keys }) => [key, keys])).toEqual([
    [['t'], 3],
    [['t', 7], 2],
    ['user:1:', 2],
  ])
})

it('ranks objects by waiting, with the 99th percentile', () => {
  const many = Array.from({ length: 200 }, (_, index) => wait(b, quick, index * 1000, index * 1001 + 1, [slow]))
  expect(analyse(recording([wait(a, late, 0, 500, [slow], { outcome: 'timeout' }), ...many])).objects).toEqual([
    { ...b, waits: 200, waitMs: 20_100, p99WaitMs: 198, timeouts: 0 },
    { ...a, waits: 1, waitMs: 500, p99WaitMs: 500, timeouts: 1 },
  ])
})

describe('findings', () => {
  const kindsIn = (waits, more) => analyse(recording(waits, more)).findings.map(({ kind }) => kind)
  const shortWaits = Array.from({ length: 50 }, (_, at) => wait(a, quick, at, at + 0.5, [claim(100 + at, 'many')]))
  const cache = (misses, evictions) => ({ cache: { sizeBytes: 1 << 20, requests: 10_000, misses, evictions } })

  it.each([
    ['an idle program', [], {}, []],
    ['one short wait', shortWaits.slice(0, 1), {}, []],
    ['a long hold', [wait(a, quick, 0, 50, [slow])], {}, ['slow-holder']],
    [
      'a hold as long as a sync',
      [wait(a, quick, 0, 20, [slow])],
      { causes: { logSync: { waits: 4, waitMs: 80 } } },
      ['log-sync'],
    ],
    [
      'long holds by one transaction, only some with a site',
      [
        wait(a, quick, 0, 40, [slow]),
        wait(a, late, 50, 90, [claim(9, 'slow', { stack: stackOf({ file: 'f', line: 1 }) })]),
      ],
      {},
      ['slow-holder'],
    ],
    ['many short holds', shortWaits, {}, ['hot-key']],
    ['two upgrades', [], { deadlocks: [deadlock([slow, quick], [a, a], true)] }, ['upgrade-deadlock']],
    ['opposite orders', [], { deadlocks: [deadlock([slow, quick], [a, b])] }, ['lock-order']],
    ['a cache that is filling', [], cache(5000, 0), []],
    ['a cache that evicts', [], cache(5000, 5000), ['small-cache']],
    ['a busy mutex', [], { regions: [{ region: 'log', wait: 90, nowait: 10, waitMs: 90 }] }, ['region-contention']],
  ])('for %s', (_, waits, more, kinds) => {
    expect(kindsIn(waits, more)).toEqual(kinds)
  })

  it('speak of an await for certain only when the thread ran something else meanwhile', () => {
    const titleFor = (waiter) => analyse(recording([wait(a, waiter, 0, 50, [slow])])).findings[0].title
    expect(titleFor({ ...quick, threadId: slow.threadId })).toBe('"slow" holds a lock across a slow await')
    expect(titleFor(quick)).toBe('"slow" holds a lock across a slow await or long work')
  })
})
