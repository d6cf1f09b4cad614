// The work of a refusal is counted by getters, not timed.
import { deepStrictEqual } from 'node:assert'
import { describe, expect, test } from 'vitest'
import { keyCodecs, valueCodecs } from '../../../src/common/codecs/index.js'
import { expectRefusal, roundTrip } from './helpers.js'

const { msgpack, json } = valueCodecs

/** An array whose one element counts how often it is read. */
function counted() {
  const counter = { reads: 0, part: [] }
  Object.defineProperty(counter.part, 0, { enumerable: true, get: () => ++counter.reads })
  return counter
}

function doubled(levels, leaf, pair = (part) => [part, part]) {
  let value = leaf
  for (let level = 0; level < levels; level++) value = pair(value)
  return value
}

describe.each([
  ['msgpack', msgpack],
  ['json', json],
  ['ordered', keyCodecs.ordered],
])('%s', (_, codec) => {
  test.each([0, 1, 100])(
    'a cycle through %i more levels is refused after no more reads than storing takes',
    (levels) => {
      const [stored, refused] = [counted(), counted()]
      roundTrip(codec, [[stored.part]])
      const cycle = [refused.part]
      cycle.push(doubled(levels, cycle, (part) => [part]))
      expectRefusal(codec, [cycle], 'a cycle (at [0][1]')
      expect(refused.reads).toBeLessThanOrEqual(stored.reads)
    },
  )

  test('a part that occurs twice is no cycle', () => {
    const value = doubled(5, ['leaf'])
    deepStrictEqual(roundTrip(codec, value), value)
  })

  test('parts that are shared exponentially are refused as too large', () => {
    expectRefusal(codec, doubled(60, 'x'.repeat(100)), 'each time that it occurs. ')
    expectRefusal(codec, new Array(5000).fill('x'.repeat(2 ** 20)), 'each time that it occurs. ')
  })

  test('a getter that encodes another value does not hide a cycle or invent one', () => {
    const inner = [[1]]
    const outer = Object.defineProperty([], 0, { enumerable: true, get: () => roundTrip(codec, inner).length })
    outer.push(inner)
    deepStrictEqual(roundTrip(codec, outer), [1, [[1]]])
    outer.push(outer)
    expectRefusal(codec, outer, 'a cycle (at [2])')
  })
})

describe.each([
  ['msgpack', msgpack],
  ['json', json],
])('a large %s value', (_, codec) => {
  const large = () => ({ rows: new Array(30).fill({ text: 'x'.repeat(100_000) }) })

  test('is stored if it fits, shared parts and all', () => {
    deepStrictEqual(roundTrip(codec, large()), large())
  })

  test('still names the place of its cycle', () => {
    const value = large()
    value.self = value
    expectRefusal(codec, value, 'a cycle (at .self)')
  })

  test('is refused if its objects share long names', () => {
    expectRefusal(
      codec,
      doubled(40, 1, (part) => ({ ['a'.repeat(999)]: part, b: part })),
      'each time that it occurs',
    )
  })
})

test('msgpack follows maps, sets, buffers and objects with a __proto__ key', () => {
  const containers = [(a, b) => new Map([[a, b]]), (a, b) => new Set([[a], [b]]), (a, b) => ({ ['__proto__']: a, b })]
  for (const container of containers) {
    const cycle = []
    cycle.push(container(1, cycle))
    expectRefusal(msgpack, cycle, 'a cycle')
    expectRefusal(
      msgpack,
      doubled(50, Buffer.alloc(1000), (part) => container(part, part)),
      'each time that it occurs',
    )
  }
})
