import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { randomIntegers } from '../support/seeds.js'
import { sharedEnvironments } from '../support/shared-environments.js'

const environmentWith = sharedEnvironments()

/** That of the catalog is left out. */
function dataBytes({ home }) {
  const names = fs.readdirSync(home).filter((name) => name.startsWith('data.') && name !== 'data.00008004')
  return names.reduce((bytes, name) => bytes + fs.statSync(path.join(home, name)).size, 0)
}

const EMPTYINGS = {
  'deleting in random order': (env, db, keys) =>
    env.transactionSync((txn) => keys.forEach((key) => db.deleteSync(key, { txn }))),
  truncating: (env, db) => db.truncateSync(),
}

test.each(Object.keys(EMPTYINGS))('after %s, other keys reuse the pages', async (emptying) => {
  const env = await environmentWith({ cacheSize: 1 })
  const db = await env.openDatabase('db', { pageSize: 1024 })
  const sizes = []
  for (const lap of [0, 1, 2]) {
    const random = randomIntegers(1)
    const keys = Array.from({ length: 3000 }, () => [lap, random(2 ** 30)])
    env.transactionSync((txn) =>
      keys.forEach((key, index) => db.putSync(key, 'v'.repeat(index % 50 ? 250 : 5000), { txn })),
    )
    await env.checkpoint()
    sizes.push(dataBytes(env))
    // A last large value keeps the end of the file in use, so that the file cannot simply shrink.
    EMPTYINGS[emptying](env, db, keys)
    db.putSync('anchor', 'v'.repeat(5000))
    await env.checkpoint()
  }
  expect(sizes[0]).toBeGreaterThan(env.bufferStat().cacheSize)
  expect(Math.max(...sizes)).toBeLessThan(1.05 * sizes[0])
  await env.removeDatabase('db')
  expect(dataBytes(env)).toBe(0)
})

test('the pages of an aborted load are given back', async () => {
  const env = await environmentWith({ cacheSize: 1 })
  const db = await env.openDatabase('aborted', { pageSize: 1024 })
  const txn = env.begin()
  for (let key = 0; key < 3000; key++) db.putSync(key, 'v'.repeat(250), { txn })
  await env.checkpoint()
  expect(dataBytes(env)).toBeGreaterThan(3000 * 250)
  await txn.abort()
  await env.checkpoint()
  expect(dataBytes(env)).toBe(2 * 1024)
  await env.removeDatabase('aborted')
})
