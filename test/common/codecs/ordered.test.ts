import { deepStrictEqual } from 'node:assert'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { describeKey, keyCodecs } from '../../../src/common/codecs/index.js'
import { seedOr } from '../../support/seeds.js'
import { bytes, decode, edgeNumber, encode, expectRefusal, nest, roundTrip, text } from './helpers.js'

const { ordered } = keyCodecs

const number = fc.oneof(
  edgeNumber,
  fc.maxSafeInteger(),
  fc.double({ noNaN: true }).map((value) => value + 0),
)
const scalars = [fc.boolean(), number, fc.bigInt(), fc.date({ noInvalidDate: true }), text, bytes]
const { key } = fc.letrec((tie) => ({
  key: fc.oneof({ maxDepth: 3 }, ...scalars, fc.array(tie('key'), { maxLength: 4 })),
}))

const KINDS = ['Boolean', 'Number', 'BigInt', 'Date', 'String', 'Buffer', 'Array']

function modelCompare(a, b) {
  const kinds = KINDS.indexOf(a.constructor.name) - KINDS.indexOf(b.constructor.name)
  if (kinds !== 0) return Math.sign(kinds)
  if (typeof a === 'string' || Buffer.isBuffer(a)) return Buffer.compare(Buffer.from(a), Buffer.from(b))
  if (!Array.isArray(a)) return a < b ? -1 : a > b ? 1 : 0
  for (let i = 0; i < Math.min(a.length, b.length); i++) {
    const order = modelCompare(a[i], b[i])
    if (order !== 0) return order
  }
  return Math.sign(a.length - b.length)
}

const expectModelOrder = (a, b) =>
  expect(Buffer.compare(encode(ordered, a), encode(ordered, b))).toBe(modelCompare(a, b))

test('every key comes back unchanged', () => {
  fc.assert(
    fc.property(key, (value) => deepStrictEqual(roundTrip(ordered, value), value)),
    { seed: seedOr(1), numRuns: 3000 },
  )
})

test('bytes sort as their keys do, alone and followed by other elements', () => {
  const pair = fc.oneof(...[key, ...scalars].map((kind) => fc.tuple(kind, kind)))
  const property = fc.property(pair, key, ([a, b], tail) => {
    expectModelOrder(a, b)
    expectModelOrder([a, tail], [b])
    expectModelOrder([[a], tail], [[a, b]])
  })
  fc.assert(property, { seed: seedOr(1), numRuns: 2000 })
})

test('neighbours that differ only by an escape, a fraction or a bracket stay apart and in order', () => {
  const elements = [
    -1.5,
    -1,
    -0.5,
    0,
    0.5,
    1,
    '',
    '\0',
    '\0\0',
    'a',
    'a\0',
    Buffer.of(0),
    Buffer.of(0, 255),
    [],
    ['a'],
    [[]],
  ]
  const keys = [...elements, ...elements.flatMap((first) => [[first], [first, ''], [first, []]])]
  for (const a of keys) for (const b of keys) expectModelOrder(a, b)
})

test.each([
  [false, '08'],
  [true, '09'],
  [0, '20'],
  [1, '2101'],
  [256, '220100'],
  [-1, '1ffe'],
  [1.5, '2101ff3ff8000000000000'],
  [-Infinity, '18800fffffffffffff'],
  [2 ** 53, '284340000000000000'],
  [5n, '310105'],
  [-5n, '30fefa'],
  [new Date(1), '382101'],
  ['a\0', '406100'],
  [Buffer.of(1), '4801'],
  [['a\0', [1]], '50406100ff0050210100'],
])('the stored form of %o is %s', (value, hex) => {
  expect(encode(ordered, value).toString('hex')).toBe(hex)
})

test('what has no exact form is refused, with its place', () => {
  const cycle = []
  cycle.push(cycle)
  expectRefusal(ordered, ['a', [NaN]], 'NaN (at [1][0])')
  expectRefusal(ordered, -0, '-0')
  expectRefusal(ordered, 'a\ud800', 'surrogate')
  expectRefusal(ordered, undefined, 'undefined')
  expectRefusal(ordered, null, 'null')
  expectRefusal(ordered, { id: 1 }, 'an object')
  expectRefusal(ordered, new Date(NaN), 'invalid Date')
  expectRefusal(ordered, new Uint16Array(1), 'Uint16Array')
  expectRefusal(ordered, new Array(2), 'holes')
  expectRefusal(ordered, 1n << 2040n, '255 bytes')
  expectRefusal(ordered, cycle, 'cycle')
  expectRefusal(ordered, nest(257), '256 levels')
  for (const value of [nest(256), 1n - (1n << 2040n)]) deepStrictEqual(roundTrip(ordered, value), value)
})

test('keys from another realm are the same keys', () => {
  const foreign = runInNewContext('[new Date(5), new Uint8Array([1]), ["a"]]')
  deepStrictEqual(roundTrip(ordered, foreign), [new Date(5), Buffer.of(1), ['a']])
})

test.each(['', '01', '2201', '2000', '504061', '5050', '2101ff00', '3105', '50'.repeat(9999)])(
  'malformed key %# is DB_CORRUPT',
  (hex) => {
    expect(() => decode(ordered, Buffer.from(hex, 'hex'))).toThrow(/^DB_CORRUPT/)
  },
)

test('describeKey is short and printable', () => {
  expect(describeKey(['a"\n\x1b\x9b', 1, 2n, Buffer.of(255), new Date(0)])).toBe(
    '["a\\"\\n\\u001b\\u009b", 1, 2n, <ff>, 1970-01-01T00:00:00.000Z]',
  )
  for (const value of ['x'.repeat(5000), Buffer.alloc(5000), new Array(5000).fill(1), nest(5000), 1n << 5000n]) {
    expect(describeKey(value).length).toBeLessThan(100)
  }
})
