import { expect, test } from 'vitest'
import { openEnvironment } from '../../support/environments.js'

test('short ascending keys survive a split however little room their leaf has left', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('numbers', { pageSize: 512 })
  const entries = Array.from({ length: 3000 }, (_, key) => ({ key, value: 'v'.repeat(Math.floor(key / 30)) }))
  for (const { key, value } of entries) db.putSync(key, value)
  expect([...db.rangeSync()]).toEqual(entries)
})

test('keys of the greatest length, put in descending order, make a tree of logarithmic depth', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('long', { pageSize: 512, keyEncoding: 'utf8' })
  // Pages at the tree's edge have no prefix to cut off, so only three of these fit in a branch.
  const keys = Array.from({ length: 1000 }, (_, number) => String(number).padStart(127, '0'))
  for (const key of keys.toReversed()) db.putSync(key, 'short')
  env.bufferStat({ clear: true })
  expect(db.getSync(keys[0])).toBe('short')
  expect(env.bufferStat().requests).toBeLessThanOrEqual(Math.log2(keys.length) + 1)
})
