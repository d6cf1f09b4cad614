import { deepStrictEqual } from 'node:assert'
import { spawnSync } from 'node:child_process'
import { inspect } from 'node:util'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { Packr } from 'msgpackr'
import { describe, expect, test } from 'vitest'
import { Bytes } from '../../../src/common/bytes.js'
import { keyCodecs, valueCodecs } from '../../../src/common/codecs/index.js'
import { unpack } from '../../../src/common/codecs/msgpack-library.js'
import { readOwnForms } from '../../../src/common/codecs/msgpack-reader.js'
import { MAX_LAYOUTS, USES_BEFORE_COMPILING } from '../../../src/common/codecs/object-layouts.js'
import { seedOr } from '../../support/seeds.js'
import { bytes, decode, edgeNumber, encode, expectRefusal, nest, roundTrip, text } from './helpers.js'

const { msgpack, json } = valueCodecs
const SIZES = [0, 1, 15, 16, 17, 24, 25, 31, 32, 127, 128, 255, 256, 4097, 65_535, 65_536]
const expectExact = (codec, value) => deepStrictEqual(roundTrip(codec, value), value)

function tree(leaves, name, branches = () => []) {
  return fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(...leaves),
      fc.array(tie('value'), { maxLength: 5 }),
      fc.dictionary(name, tie('value'), { maxKeys: 5, noNullPrototype: true }),
      ...branches(tie('value')),
    ),
  })).value
}

const name = fc.oneof(text, fc.constantFrom('__proto__', 'constructor', 'toJSON', '7', 'long'.repeat(70)))
const jsonLeaves = [fc.constant(null), fc.boolean(), edgeNumber, text]

describe('msgpack', () => {
  function anyValue() {
    const views = [
      fc.uint8Array(),
      fc.int16Array(),
      fc.float64Array({ noNaN: true }),
      fc.bigInt64Array(),
      fc.uint8ClampedArray(),
    ]
    const leaves = [
      ...jsonLeaves,
      fc.double(),
      fc.bigInt(),
      edgeNumber.map((n) => BigInt(Math.trunc(n)) << 10n),
      fc.date({ noInvalidDate: true }),
      bytes,
      ...views,
    ]
    return tree(leaves, name, (inner) => [
      fc
        .array(fc.tuple(inner, fc.option(inner, { nil: undefined })), { maxLength: 3 })
        .map((entries) => new Map(entries)),
      fc.array(inner, { maxLength: 3 }).map((members) => new Set(members)),
    ])
  }

  test('every supported value comes back unchanged, with msgpackr and without', () => {
    const check = (each) => {
      expectExact(msgpack, each)
      const stored = encode(msgpack, each)
      deepStrictEqual(unpack(stored, 0, stored.length), each)
      const padded = Bytes.from(stored)
      deepStrictEqual(readOwnForms(padded.buffer, 0, padded.length, padded.view), each)
    }
    fc.assert(fc.property(anyValue(), check), { seed: seedOr(1), numRuns: 2000 })
  })

  test('damaged bytes are read as msgpackr reads them, or refused as it refuses them', () => {
    function outcome(read) {
      try {
        return inspect(read(), { depth: null })
      } catch (error) {
        return error.code
      }
    }
    function check(each, at, byte, cut) {
      const whole = encode(msgpack, each)
      whole[at % whole.length] = byte
      const stored = whole.subarray(0, Math.max(1, whole.length - cut))
      const ours = outcome(() => decode(msgpack, stored))
      // The two differ in what they put for bytes that are not UTF-8.
      if (!ours.includes('\ufffd')) expect(ours).toBe(outcome(() => unpack(stored, 0, stored.length)))
    }
    fc.assert(fc.property(anyValue(), fc.nat(), fc.nat(255), fc.constantFrom(0, 0, 0, 1, 5), check), {
      seed: seedOr(1),
      numRuns: 600,
    })
  })

  test('names that are alike, or look like code, stay apart once their object is compiled', () => {
    const alike = fc.string({ unit: fc.constantFrom('a', 'b', '\0'), maxLength: 14 }).map((part) => `head${part}tail`)
    const awkward = fc.constantFrom(
      '',
      '\0',
      'a',
      'a\0',
      '0',
      '-1',
      '"',
      '\\',
      '\u2028',
      '"};throw 1;//',
      'get x',
      '__proto__',
    )
    function check(names) {
      const value = Object.fromEntries(names.map((each, index) => [each, index]))
      const stored = encode(msgpack, value)
      for (let use = 0; use < USES_BEFORE_COMPILING; use++) decode(msgpack, stored)
      deepStrictEqual(Object.entries(decode(msgpack, stored)), Object.entries(value))
    }
    fc.assert(fc.property(fc.array(fc.oneof(alike, awkward, text), { maxLength: 4 }), check), {
      seed: seedOr(1),
      numRuns: 150,
    })
  })

  test('more shapes than are remembered come back unchanged', () => {
    const shapes = Array.from({ length: MAX_LAYOUTS }, (_, n) => ({
      id: n,
      [`a${n}`]: { [`b${n % 7}`]: n },
      [`c${n}`]: 1,
    }))
    expectExact(msgpack, shapes)
  })

  test('where code cannot be compiled, objects are still read, and a kept field holds on to little else', () => {
    const script = `
      const { valueCodecs: { msgpack } } = await import('./dist/src/common/codecs/index.js')
      const { Bytes } = await import('./dist/src/common/bytes.js')
      const out = new Bytes()
      msgpack.encode({ before: 'b'.repeat(300), email: 'someone@example.com', after: 'a'.repeat(3000) }, out)
      const heap = () => (gc(), process.memoryUsage().heapUsed)
      const before = heap()
      const kept = Array.from({ length: 10_000 }, () => msgpack.decode(out.buffer, 0, out.length, out.view).email)
      console.log(heap() - before < 600 * kept.length, kept.at(-1))`
    const flags = ['--disallow-code-generation-from-strings', '--expose-gc', '--input-type=module']
    const { stdout, stderr } = spawnSync(process.execPath, [...flags, '-e', script], { encoding: 'utf8' })
    expect(stdout + stderr).toBe('true someone@example.com\n')
  })

  test('dates keep every millisecond in both timestamp forms', () => {
    const time = fc.oneof(
      fc.integer({ min: -5000, max: 2 ** 34 * 1000 + 5000 }),
      fc.integer({ min: -8.64e15, max: 8.64e15 }),
    )
    fc.assert(
      fc.property(time, (ms) => expectExact(msgpack, new Date(ms))),
      { seed: seedOr(1), numRuns: 3000 },
    )
  })

  test.each(SIZES)('strings, bytes and collections of size %i', (size) => {
    const list = Array.from({ length: size }, (_, index) => index)
    const strings = ['a', 'é', '\ufeff'].map((char) => char.repeat(size))
    for (const value of [
      ...strings,
      strings,
      Buffer.alloc(size, 7),
      list,
      Object.fromEntries(list.map((n) => [`k${n}`, n])),
    ]) {
      expectExact(msgpack, value)
    }
  })

  test('a result survives the next decode, and a view keeps only its own part', () => {
    const first = roundTrip(msgpack, [Buffer.of(1), Uint16Array.of(1, 2, 3).subarray(1, 2)])
    roundTrip(msgpack, [Buffer.of(9), Uint16Array.of(9)])
    deepStrictEqual(first, [Buffer.of(1), Uint16Array.of(2)])
  })

  test('plain data has the bytes that msgpackr writes', () => {
    const packr = new Packr({ useRecords: false, variableMapSize: true })
    const value = tree(
      [fc.constant(null), fc.boolean(), edgeNumber, fc.string(), bytes],
      fc.stringMatching(/^[a-b]{0,9}$/),
    )
    fc.assert(
      fc.property(value, (each) => deepStrictEqual(encode(msgpack, each), Buffer.from(packr.pack(each)))),
      { seed: seedOr(1), numRuns: 500 },
    )
  })

  test.each([
    [[undefined], '91d40000'],
    [new Map([[1, 2]]), 'd4010091920102'],
    [new Set([1]), 'd473009101'],
    ['\ufeff', 'c70303efbbbf'],
    [JSON.parse('{"__proto__":1}'), 'd402009192a95f5f70726f746f5f5f01'],
    [Uint16Array.of(1), 'c70374040100'],
    [1n, 'd30000000000000001'],
    [1n << 64n, 'c70942010000000000000000'],
    [new Date(1001), 'd7ff003d090000000001'],
    [-0, 'cb8000000000000000'],
  ])('the stored form of %o is %s', (value, hex) => {
    expect(encode(msgpack, value).toString('hex')).toBe(hex)
    expectExact(msgpack, value)
  })

  test('what would change is refused', () => {
    expectRefusal(msgpack, { '\udc00': 1 }, 'surrogate')
    expectRefusal(msgpack, [new Date(NaN)], 'invalid Date')
    for (const value of [
      /a/,
      new Error('x'),
      new ArrayBuffer(1),
      new DataView(new ArrayBuffer(1)),
      new (class Tags extends Set {})(),
      new Number(1),
    ]) {
      expectRefusal(msgpack, value, value.constructor.name)
    }
  })

  test('built-in classes from another realm are recognised', () => {
    const foreign = runInNewContext('[new Date(5), new Map([[1, 2]]), new Set([1]), new Int8Array(1)]')
    deepStrictEqual(roundTrip(msgpack, foreign), [new Date(5), new Map([[1, 2]]), new Set([1]), new Int8Array(1)])
  })

  test.each(['a561', '9201', '0101', 'cd01'])('the malformed value %s is DB_CORRUPT', (hex) => {
    expect(() => decode(msgpack, Buffer.from(hex, 'hex'))).toThrow(/^DB_CORRUPT/)
  })
})

describe('json', () => {
  test('JSON data comes back unchanged', () => {
    const value = tree([...jsonLeaves, fc.constant('\ud800')], name)
    fc.assert(
      fc.property(value, (each) => expectExact(json, each)),
      { seed: seedOr(1), numRuns: 1000 },
    )
  })

  test.each([NaN, Infinity, -0, undefined, 1n, new Date(0), new Map(), Buffer.of(1)])('%o is refused', (value) => {
    expectRefusal(json, { list: [value] }, '(at .list[0])')
  })

  test('a hidden toJSON is refused', () => {
    expectRefusal(json, Object.defineProperty({}, 'toJSON', { value: () => 1 }), 'toJSON')
  })
})

describe.each(['msgpack', 'json'])('%s', (encoding) => {
  const codec = valueCodecs[encoding]

  test('refuses what is not plain data, and names its place', () => {
    const cycle = {}
    cycle.self = cycle
    expectRefusal(codec, undefined, 'undefined')
    expectRefusal(codec, { a: [0, new (class Account {})()] }, 'an instance of Account (at .a[1])')
    expectRefusal(codec, { 'x\n': () => 1 }, 'a function (at .x\\n)')
    expectRefusal(codec, [Symbol()], 'a symbol')
    expectRefusal(codec, { [Symbol()]: 1 }, 'key is a symbol')
    expectRefusal(codec, Object.create({ inherited: 1 }), 'an object')
    expectRefusal(codec, new Array(3), 'holes')
    expectRefusal(codec, 'abc'.match(/b/), 'named properties')
    expectRefusal(codec, new (class Stack extends Array {})(), 'Stack')
    expectRefusal(codec, cycle, 'cycle')
    expectRefusal(codec, nest(100_000), '256 levels')
    expectExact(codec, nest(256))
  })

  test('takes objects from another realm or with no prototype', () => {
    deepStrictEqual(roundTrip(codec, runInNewContext('({ a: [{ __proto__: null, b: 1 }] })')), { a: [{ b: 1 }] })
  })
})

describe.each([
  ['keys', keyCodecs],
  ['values', valueCodecs],
])('raw %s', (_, { utf8, binary }) => {
  test('utf8 is the UTF-8 of the string', () => {
    const check = (value) => {
      deepStrictEqual(encode(utf8, value), Buffer.from(value))
      expectExact(utf8, value)
    }
    fc.assert(fc.property(text, check), { seed: seedOr(1), numRuns: 1000 })
    for (let size = 0; size <= 26; size++) check('abcdefghijklmnopqrstuvwxyz'.slice(0, size))
    for (const size of SIZES) check('€'.repeat(size))
    for (const size of SIZES) expectRefusal(utf8, 'a'.repeat(size) + '\ud83d', 'surrogate')
    for (const half of ['\ud83d', '\ude00', '\ude00\ud83d'])
      expectRefusal(utf8, `é${half}${'é'.repeat(40)}`, 'surrogate')
    expectRefusal(utf8, 5, 'cannot hold 5. Pass a string')
  })

  test('binary returns a copy as a Buffer', () => {
    fc.assert(
      fc.property(bytes, (value) => expectExact(binary, value)),
      { seed: seedOr(1) },
    )
    deepStrictEqual(roundTrip(binary, runInNewContext('new Uint8Array([1, 2])')), Buffer.of(1, 2))
    for (const value of ['text', [1], new Uint16Array(1), null]) expectRefusal(binary, value, 'Pass a Buffer')
  })
})
