import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { checkHistory } from '../../../../src/tooling/stress/history/check.js'
import { violationsOf } from '../../../../src/tooling/stress/history/violations.js'
import { seeded } from '../../../../src/tooling/stress/random.js'

const attempt =
  (outcome) =>
  (...operations) => ({ process: 0, outcome, startMs: 0, endMs: 0, operations })
const [ok, fail, info] = ['ok', 'fail', 'info'].map(attempt)
const final = (...operations) => ({ ...ok(...operations), final: true })
const read = (key, ...list) => ['r', key, list]
const append = (key, value) => ['append', key, value]
const kindsIn = (history) => checkHistory(history).map(({ kind }) => kind)

describe('planted anomalies', () => {
  it.each([
    ['G0', [ok(append(0, 1), append(1, 1)), ok(append(0, 2), append(1, 2)), final(read(0, 1, 2), read(1, 2, 1))]],
    ['G1a', [fail(append(0, 1)), ok(read(0, 1))]],
    ['G1a', [ok(read(0, 7))]],
    ['G1b', [ok(append(0, 1), append(0, 2)), ok(read(0, 1))]],
    ['G1c', [ok(append(0, 1), read(1, 1)), ok(append(1, 1), read(0, 1))]],
    ['G-single', [ok(append(0, 1), append(1, 1)), ok(read(0), read(1, 1)), final(read(0, 1), read(1, 1))]],
    ['G2', [ok(read(0), append(1, 1)), ok(read(1), append(0, 1)), final(read(0, 1), read(1, 1))]],
    ['lost-update', [ok(read(0), append(0, 1)), ok(read(0), append(0, 2))]],
    ['lost-write', [ok(append(0, 1)), final(read(0))]],
    ['incompatible-order', [ok(append(0, 1)), ok(append(0, 2)), ok(read(0, 1, 2)), ok(read(0, 2, 1))]],
    ['duplicate', [ok(append(0, 1)), ok(read(0, 1, 1))]],
    ['internal', [ok(append(0, 1), read(0))]],
    ['internal', [ok(read(0, 1), append(0, 1))]],
  ])('finds %s and nothing else', (kind, history) => {
    expect(kindsIn(history)).toEqual([kind])
  })

  it('lets a commit of unknown outcome go either way', () => {
    expect(kindsIn([info(append(0, 1)), info(append(1, 1)), final(read(0, 1), read(1))])).toEqual([])
  })

  it('does not let it go both ways', () => {
    expect(kindsIn([info(append(0, 1), append(1, 1)), ok(read(0), read(1, 1)), final(read(0, 1), read(1, 1))])).toEqual(
      ['G-single'],
    )
  })
})

/** Each transaction misses the append of the next. */
const ring = (length, firstKey) => [
  ...Array.from({ length }, (_, at) => ok(read(firstKey + ((at + 1) % length)), append(firstKey + at, 1))),
  ok(...Array.from({ length }, (_, at) => read(firstKey + at, 1))),
]

it('gives the smallest witness, spelt out', () => {
  expect(checkHistory([...ring(9, 0), ...ring(3, 100), ...ring(5, 200)])[0].attempts).toEqual([10, 11, 12])
  expect(violationsOf([...ring(9, 0), ...ring(2, 100)])[0].witness).toEqual([
    'T10: read key 101 = [], append 1 to key 100',
    'T11: read key 100 = [], append 1 to key 101',
    'T10 comes before T11: T10 read key 101 without the 1 that T11 appended',
    'T11 comes before T10: T11 read key 100 without the 1 that T10 appended',
  ])
})

it('finds a cycle of 20 000, which a recursive or quadratic search would not finish', () => {
  const [{ kind, attempts }] = checkHistory(ring(20_000, 0))
  expect([kind, attempts.length]).toEqual(['G2', 20_000])
})

/** Runs random transactions on a model store. Each reads a state up to `lag` commits old, and appends to the latest. */
function simulate(seed, count, lag) {
  const random = seeded(seed)
  const below = (limit) => Math.floor(random() * limit)
  const states = [[[], [], []]]
  const history = []
  let value = 0
  while (history.length < count) {
    const seen = states[Math.max(0, states.length - 1 - below(lag + 1))].map((list) => [...list])
    const next = states.at(-1).map((list) => [...list])
    const operations = Array.from({ length: 1 + below(3) }, () => {
      const key = below(3)
      if (random() < 0.5) return read(key, ...seen[key])
      seen[key].push(++value)
      next[key].push(value)
      return append(key, value)
    })
    history.push(ok(...operations))
    states.push(next)
  }
  return [...history, final(...states.at(-1).map((list, key) => read(key, ...list)))]
}

/** Tries every order. */
function isSerializable(attempts, lists = [[], [], []]) {
  if (attempts.length === 0) return true
  return attempts.some((first) => {
    if (first.final && attempts.length > 1) return false
    const after = lists.map((list) => [...list])
    const fits = first.operations.every(([action, key, value]) =>
      action === 'r' ? String(after[key]) === String(value) : after[key].push(value),
    )
    const rest = attempts.filter((other) => other !== first)
    return fits && isSerializable(rest, after)
  })
}

it('agrees with trying every serial order', () => {
  const verdicts = new Set()
  const agrees = fc.property(fc.nat(), fc.integer({ min: 2, max: 6 }), fc.nat(2), (seed, count, lag) => {
    const history = simulate(seed, count, lag)
    verdicts.add(isSerializable(history))
    expect(checkHistory(history).length === 0).toBe(isSerializable(history))
  })
  fc.assert(agrees, { numRuns: 2000, seed: 1 })
  expect(verdicts.size).toBe(2)
})
