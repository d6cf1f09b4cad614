import fc from 'fast-check'
import { expect } from 'vitest'
import { Bytes } from '../../../src/common/bytes.js'

export function encode(codec, value) {
  const out = new Bytes(0).appendByte(0xaa)
  codec.encode(value, out)
  expect(out.buffer[0]).toBe(0xaa)
  return Buffer.from(out.content().subarray(1))
}

/** Decodes from the middle of a buffer, which is then wiped to expose any result that aliases it. */
export function decode(codec, bytes) {
  const source = Buffer.concat([Buffer.alloc(3, 0xff), bytes, Buffer.alloc(3, 0xff)])
  const value = codec.decode(source, 3, 3 + bytes.length)
  source.fill(0x55)
  return value
}

export const roundTrip = (codec, value) => decode(codec, encode(codec, value))

export function expectRefusal(codec, value, message) {
  const out = new Bytes().appendByte(1)
  expect(() => codec.encode(value, out)).toThrow(
    expect.objectContaining({ code: 'EINVAL', message: expect.stringContaining(message) }),
  )
  expect(out.length).toBe(1)
}

export function nest(levels) {
  let value = []
  for (let level = 1; level < levels; level++) value = [value]
  return value
}

export const text = fc.oneof(
  fc.string({ maxLength: 40, size: 'max' }),
  fc.string({ unit: 'binary', maxLength: 100, size: 'max' }),
  fc.string({ unit: fc.constantFrom('\0', '\x01', 'a', 'ÿ', '\ufeff', '😀') }),
)

export const bytes = fc
  .oneof(fc.uint8Array({ maxLength: 100, size: 'max' }), fc.array(fc.constantFrom(0, 1, 0xff)))
  .map((content) => Buffer.from(content))

/** Numbers at and around each power of two, where formats change size. */
export const edgeNumber = fc
  .tuple(fc.integer({ min: 0, max: 54 }), fc.constantFrom(-1, -0.5, 0, 0.5, 1), fc.constantFrom(1, -1))
  .map(([power, step, sign]) => sign * (2 ** power + step) + 0)
