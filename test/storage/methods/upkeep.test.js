import { expect, test } from 'vitest'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()
const bucketsOf = (db) => db.statSync({ fast: true }).buckets

test('a hash database grows when overwrites make its values larger, and not when they leave them alike', async () => {
  const env = await environmentWith()
  const db = await env.openDatabase('overwritten', { type: 'hash', pageSize: 1024 })
  const putAll = (value, keyOf = (n) => n) =>
    env.transactionSync((txn) => Array.from({ length: 2000 }, (_, n) => db.putSync(keyOf(n), value, { txn })))
  putAll('small')
  const before = bucketsOf(db)
  putAll('small', () => 7)
  expect(bucketsOf(db)).toBeLessThan(before * 1.5)
  putAll('large'.repeat(40))
  expect(bucketsOf(db)).toBeGreaterThan(before * 2.5)
})

test('a hash database grows although each handle puts one record', async () => {
  const env = await environmentWith()
  let db
  for (let key = 0; key < 200; key++) {
    db = await env.openDatabase('visited', { type: 'hash', pageSize: 512 })
    db.putSync(key, 'x'.repeat(30))
  }
  expect(bucketsOf(db)).toBeGreaterThan(8)
  expect(bucketsOf(db)).toBeLessThan(100)
})

test.for([false, true])(
  'a readCommitted range (reverse: %s) keeps its place among long sorted duplicates that a writer moves',
  async (reverse) => {
    const env = await environmentWith()
    const db = await env.openDatabase(`crowded ${reverse}`, {
      duplicates: 'sorted',
      pageSize: 512,
      valueEncoding: 'utf8',
    })
    const valueOf = (n) => '='.repeat(200) + n
    const put = (n) => db.putSync('key', valueOf(n))
    const valuesOf = (range) => Array.from(range, ({ value }) => value)
    for (const n of [1000, 2000, 3000]) put(n)

    const rest = env.transactionSync(
      (txn) => {
        const range = db.rangeSync({ txn, reverse })
        range.next()
        expect(range.next().value.value).toBe(valueOf(2000))
        // Each halves the room beside the range's place, until the values there must be spread out.
        for (let distance = 40; distance > 0; distance--) for (const n of [2000 - distance, 2000 + distance]) put(n)
        return valuesOf(range)
      },
      { isolation: 'readCommitted' },
    )
    expect(rest).toEqual(valuesOf(db.rangeSync({ reverse })).slice(42))
  },
)
