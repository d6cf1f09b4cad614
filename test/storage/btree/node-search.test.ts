import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Bytes } from '../../../src/common/bytes.js'
import { insertCell, newPageBuffer, startNode } from '../../../src/storage/btree/node-edit.js'
import { search } from '../../../src/storage/btree/node-search.js'
import { seedOr } from '../../support/seeds.js'

const part = fc.constantFrom('', '\0', '\0\0\0\0', 'a', 'b', '\xff', 'a long shared run')
const key = fc.array(part, { maxLength: 5 }).map((parts) => parts.join(''))
const bytesOf = (text) => Bytes.from(Buffer.from(`pre${text}`, 'latin1'))

test('a search finds each key, or its place, among keys that share much', () => {
  const node = newPageBuffer()
  function check(stored, absent, prefixLength) {
    const sorted = stored.toSorted()
    startNode(node, 16_384, 1, bytesOf('').view, 0, prefixLength)
    sorted.map(bytesOf).forEach(({ view, length }, index) => insertCell(node, 0, index, view, 0, length, 4))
    const wanted = [...sorted, ...absent]
    const placeOf = (text) =>
      sorted.includes(text) ? sorted.indexOf(text) : ~sorted.filter((each) => each < text).length
    expect(wanted.map((text) => search(node, 0, bytesOf(text)))).toEqual(wanted.map(placeOf))
  }
  const stored = fc.uniqueArray(key, { maxLength: 60, size: 'max' })
  fc.assert(fc.property(stored, fc.array(key), fc.nat(3), check), { seed: seedOr(1), numRuns: 200 })
})
