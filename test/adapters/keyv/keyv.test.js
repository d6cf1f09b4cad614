import fs from 'node:fs'
import path from 'node:path'
import { KeyvClowder } from 'clowderdb/keyv'
import Keyv from 'keyv'
import { expect, test } from 'vitest'
import { findOwner } from '../../../dist/src/runtime/ownership/index.js'
import { coded, scratchDirectory } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()

async function entriesOf(keyv) {
  const entries = []
  for await (const entry of keyv.iterator()) entries.push(entry)
  return entries
}

test('given a directory, it opens it, tries again after a failure, and closes it after its pending calls', async () => {
  const home = path.join(scratchDirectory(), 'cache')
  fs.writeFileSync(home, 'in the way')
  const store = new KeyvClowder(home, { durability: 'none' })
  await expect(store.get('key')).rejects.toThrow(home)
  fs.rmSync(home)
  await Promise.all([
    store.set('key', 1),
    store.set('key', 2),
    store.setMany([{ key: 'other', value: 3 }]),
    store.disconnect(),
  ])
  expect(await findOwner(home)).toBeUndefined()
  await expect(store.get('key')).rejects.toEqual(coded('EINVAL', /closed/))
  const again = new KeyvClowder(home)
  expect(await again.getMany(['key', 'other'])).toEqual([2, 3])
  await again.disconnect()
})

test('namespaces stay apart with no key prefix, and keys of any length are stored and listed', async () => {
  const env = await environmentWith()
  const [a, ab] = ['a', 'a:b'].map((namespace) => new Keyv(new KeyvClowder(env), { namespace, useKeyPrefix: false }))
  const keys = [...Array.from({ length: 300 }, (_, index) => `key ${index}`), 'x'.repeat(10_000), 'x'.repeat(10_001)]
  expect(await a.setMany(keys.map((key) => ({ key, value: key.length })))).toEqual(keys.map(() => true))
  await ab.set(keys[0], 'other')
  expect(new Map(await entriesOf(a))).toEqual(new Map(keys.map((key) => [key, key.length])))
  await a.clear()
  expect([await entriesOf(a), await entriesOf(ab)]).toEqual([[], [[keys[0], 'other']]])
  await a.disconnect()
  expect(await ab.has(keys[0])).toBe(true)
})

test('an entry whose time is over is deleted without being read', async () => {
  const env = await environmentWith()
  const keyv = new Keyv(new KeyvClowder(env, { database: 'brief' }))
  const { expirations } = env.txnStat()
  await Promise.all([keyv.set('brief', 1, 5), keyv.set('past', 1, -1), keyv.set('lasting', 1, Infinity)])
  await until(() => env.txnStat().expirations > expirations)
  expect(await keyv.hasMany(['brief', 'past', 'lasting'])).toEqual([false, false, true])
})

test('a wrong target or option is refused at once', async () => {
  const env = await environmentWith()
  expect(() => new KeyvClowder(Promise.resolve(env))).toThrow(coded('EINVAL', /a directory or an open environment/))
  expect(() => new KeyvClowder(env, { cacheSize: 1 })).toThrow(coded('EINVAL', /Pass cacheSize to open/))
  expect(() => new KeyvClowder('data', { databse: 'a' })).toThrow(coded('EINVAL', /Did you mean database/))
})
