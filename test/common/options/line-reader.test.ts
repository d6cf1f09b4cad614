import fc from 'fast-check'
import { expect, test } from 'vitest'
import { LineReader } from '../../../src/common/options/line-reader.js'
import { seedOr } from '../../support/seeds.js'
import { editor } from './saved-text.js'

function read(content, chunkBytes = 7, maxLineBytes = 10_000) {
  const reader = new LineReader('input', maxLineBytes)
  const lines = []
  for (let at = 0; at < content.length; at += chunkBytes)
    lines.push(...reader.push(content.subarray(at, at + chunkBytes)))
  return [...lines, ...reader.end()]
}

test('lines are the same however the file is saved and cut into chunks', () => {
  const line = fc.string({
    unit: fc.constantFrom('a', ' ', 'é', '\u0a0d', '😀', '\ufeff'),
    maxLength: 200,
    size: 'max',
  })
  const property = fc.property(
    fc.array(line, { maxLength: 60, size: 'max' }),
    editor,
    fc.integer({ min: 1, max: 6000 }),
    (middle, save, chunkBytes) => {
      const lines = ['first', ...middle, 'last']
      const found = read(save(lines), chunkBytes).map(({ number, bytes }) => [number, bytes.toString()])
      expect(found).toEqual(lines.map((text, index) => [index + 1, text]))
    },
  )
  fc.assert(property, { seed: seedOr(1), numRuns: 300 })
})

test('bytes that are not UTF-8, and a CR inside a line, pass unchanged', () => {
  expect(read(Buffer.of(0xe9, 0x0d, 0xff, 0x0a))).toEqual([{ number: 1, bytes: Buffer.of(0xe9, 0x0d, 0xff) }])
  expect(read(Buffer.alloc(0))).toEqual([])
})

test('lines are handed over before the input ends', () => {
  expect(new LineReader('input', 10).push(Buffer.from('line\n'.repeat(1000)))).toHaveLength(1000)
})

test('what cannot be read is refused with its cause', () => {
  expect(() => read(Buffer.from('fffe000061000000', 'hex'))).toThrow('EINVAL: input is in UTF-32')
  expect(() => read(Buffer.from('fffe610062', 'hex'))).toThrow('damaged or cut short')
  expect(() => read(Buffer.from('a\n' + 'b'.repeat(11)), 7, 10)).toThrow('input line 2 is longer than the limit of 10')
})
