import { promisify } from 'node:util'
import { KeyvClowder } from 'clowderdb/keyv'
import { ClowderLevel } from 'clowderdb/level'
import { ClowderSessionStore } from 'clowderdb/session'
import Keyv from 'keyv'
import { expect, test } from 'vitest'
import { scratchDirectory } from '../support/environments.js'
import { processOn } from './processes.js'

test('Level, Keyv and the session store work through another process, and go on when it is killed', async () => {
  const home = scratchDirectory()
  const owner = await processOn(home)
  const level = new ClowderLevel(home, { shared: true })
  const keyv = new Keyv({ store: new KeyvClowder(home, { shared: true }) })
  const store = new ClowderSessionStore(home, { shared: true })
  const session = { cookie: { maxAge: 3_600_000 }, user: 'ann' }
  const keys = Array.from({ length: 40 }, (_, index) => String(index).padStart(2, '0'))
  await level.batch(keys.map((key) => ({ type: 'put', key, value: key })))
  await keyv.set('pet', 'cat', 3_600_000)
  await promisify(store.set.bind(store))('id', session)

  const snapshot = level.snapshot()
  await level.put('05', 'new')
  expect([await level.get('05', { snapshot }), level.getSync('05'), await level.has('x')]).toEqual(['05', 'new', false])
  const walked = []
  for await (const value of level.values({ snapshot, reverse: true })) walked.unshift(value)
  expect(walked).toEqual(keys)
  await snapshot.close()

  await owner.kill()
  await level.clear({ gte: '02' })
  expect(await level.keys().all()).toEqual(['00', '01'])
  expect(await keyv.get('pet')).toBe('cat')
  expect(await promisify(store.get.bind(store))('id')).toMatchObject({ user: 'ann' })
  await Promise.all([level.close(), keyv.disconnect(), store.close()])
})
