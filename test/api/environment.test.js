import { expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'

test('databases are created, listed, kept and removed', async () => {
  const env = await openEnvironment()
  const cats = await env.openDatabase('cats')
  await env.openDatabase('dogs', { keyEncoding: 'utf8' })
  await cats.put('tom', { lives: 9 })
  await env.removeDatabase('dogs')
  await env.close()

  const reopened = await openEnvironment({}, env.home)
  expect(await reopened.listDatabases()).toEqual(['cats'])
  expect((await reopened.openDatabase('cats')).getSync('tom')).toEqual({ lives: 9 })
  await expect(reopened.openDatabase('dogs', { create: false })).rejects.toEqual(coded('ENOENT', /"dogs"/))
})
