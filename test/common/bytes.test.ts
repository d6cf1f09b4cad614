import fc from 'fast-check'
import { expect, test } from 'vitest'
import { copyBytes, viewOf } from '../../src/common/bytes.js'
import { seedOr } from '../support/seeds.js'

const SIZE = 2048
const place = fc.nat(SIZE / 2)

/** Shared, and starting at an odd byte of its buffer. */
function filled(step) {
  const bytes = new Uint8Array(new SharedArrayBuffer(SIZE + 1), 1)
  bytes.set(bytes.map((_, index) => index * step))
  return bytes
}

test('a copy of any length and alignment moves just its bytes, within one view too', () => {
  const copies = fc.property(place, place, place, fc.boolean(), (a, b, length, isWithin) => {
    const [to, from] = isWithin ? [Math.min(a, b), Math.max(a, b)] : [a, b]
    const source = filled(7)
    const target = isWithin ? source : filled(11)
    const expected = Buffer.from(target)
    expected.set(source.slice(from, from + length), to)
    const sourceView = viewOf(source)
    copyBytes(sourceView, from, isWithin ? sourceView : viewOf(target), to, length)
    expect(expected.equals(target)).toBe(true)
  })
  fc.assert(copies, { seed: seedOr(1), numRuns: 500 })
})
