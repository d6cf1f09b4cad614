import { mock } from 'node:test'
import { runInNewContext } from 'node:vm'
import { afterEach, describe, expect, test, vi } from 'vitest'
import { describeKey, keyCodecs, valueCodecs } from '../../../src/common/codecs/index.js'
import { encode, expectRefusal, roundTrip } from './helpers.js'

class Day extends Date {}

function restore() {
  vi.useRealTimers()
  vi.unstubAllGlobals()
  mock.timers.reset()
}

afterEach(restore)

describe.each([
  ['keys', keyCodecs.ordered],
  ['values', valueCodecs.msgpack],
])('as %s', (_, codec) => {
  const bytes = encode(codec, [new Date(7)])

  test.each([
    ["Vitest's fake timers", () => vi.useFakeTimers({ now: 7 })],
    ["Vitest's system time", () => vi.setSystemTime(7)],
    ['node:test', () => mock.timers.enable({ apis: ['Date'], now: 7 })],
  ])('dates made under %s are dates, then and later', (_, fake) => {
    fake()
    const made = [new Date()]
    const read = roundTrip(codec, made)
    expect(read).toStrictEqual(made)
    expect(describeKey(made)).toBe('[1970-01-01T00:00:00.007Z]')
    expectRefusal(codec, new Day(), 'an instance of Day')
    restore()
    expect([encode(codec, made), encode(codec, read)]).toEqual([bytes, bytes])
  })

  test("a fake clock's dates from another realm, as under Jest, are dates", () => {
    expect(encode(codec, runInNewContext('[new (class ClockDate extends Date {})(7)]'))).toEqual(bytes)
  })

  test('any class that stands in for Date makes dates', () => {
    vi.stubGlobal('Date', class Frozen extends Date {})
    expect(encode(codec, [new Date(7)])).toEqual(bytes)
  })

  test('an object that only has the name is refused', () => {
    expectRefusal(codec, new (class ClockDate {})(), 'an instance of ClockDate')
  })
})
