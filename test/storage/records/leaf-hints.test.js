import { expect, test } from 'vitest'
import { newDatabase } from '../../support/locking.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const environmentWith = sharedEnvironments()

test('a write after a read asks for one page, and counts its lock request', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  env.transactionSync((txn) => {
    for (let key = 0; key < 2000; key++) db.putSync(key, 'x'.repeat(100), { txn })
  })
  const requests = () => [env.bufferStat().databases[db.name].requests, env.lockStat().requests]
  env.transactionSync((txn) => {
    db.getSync(7, { txn, forUpdate: true })
    const before = requests()
    db.putSync(7, 'y'.repeat(100), { txn })
    expect(requests()).toEqual(before.map((count) => count + 1))
  })
})

test.each(['btree', 'hash'])('in a %s, it finds its record whatever has happened to the leaf since', async (type) => {
  const env = await environmentWith()
  const db = await newDatabase(env, {}, { type })
  const random = randomIntegers(seedOr(1))
  const model = new Map()
  // Keys that end alike share a hint's place.
  const anyKey = () => `${random(300)} with the same end${random(3)}`
  const write = (key, txn) => {
    if (random(4) === 0) {
      expect(db.deleteSync(key, { txn })).toBe(model.delete(key))
    } else {
      model.set(key, String(random(10)).repeat(random(900)))
      db.putSync(key, model.get(key), { txn })
    }
  }
  for (let round = 0; round < 1000; round++) {
    env.transactionSync((txn) => {
      const keys = [anyKey(), anyKey()]
      for (const key of keys) expect(db.getSync(key, { txn, forUpdate: random(2) === 0 })).toBe(model.get(key))
      for (let others = random(3); others > 0; others--) write(anyKey(), txn)
      for (const key of keys) write(key, txn)
    })
  }
  expect(new Map([...db.rangeSync()].map(({ key, value }) => [key, value]))).toEqual(model)
  expect(await env.verify()).toEqual({ problems: [] })
})
