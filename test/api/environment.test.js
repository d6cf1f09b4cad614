import path from 'node:path'
import { expect, test } from 'vitest'
import { coded, openEnvironment } from '../support/environments.js'
import { filesOf, flipBits } from '../support/files.js'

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

test('verify finds damage on the disk under a page that is still cached', async () => {
  const env = await openEnvironment()
  const cats = await env.openDatabase('cats', { pageSize: 512 })
  await cats.put('tom', 9)
  await env.checkpoint()
  flipBits(path.join(env.home, filesOf(env.home, 'data.').at(-1)), 1000)

  expect(await cats.get('tom')).toBe(9)
  expect((await env.verify()).problems).toEqual([expect.stringMatching(/"cats": page 1 of .* fails its checksum/)])
  await env.close()
})
