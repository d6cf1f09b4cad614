import { execFileSync } from 'node:child_process'
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { DUMPS, parseDump } from '../operations/helpers.js'
import { clowder } from './clowder.js'

function throughBerkeleyDb(input, loadOptions, dumpOptions) {
  const file = path.join(scratchDirectory(), 'berkeley.db')
  execFileSync('db5.3_load', [...loadOptions, file], { input })
  return execFileSync('db5.3_dump', [...dumpOptions, file], { encoding: 'latin1' })
}

test.each([...DUMPS.keys()])('db5.3_load takes our dump of %s', async (file) => {
  const { home } = await openEnvironment()
  const original = DUMPS.get(file)
  const name = file.startsWith('multi') ? [] : ['loaded']
  expect(await clowder(['load', '-h', home, ...name], { input: original })).toMatchObject({ status: 0 })
  const keys = file.includes('-keys') ? ['-k'] : []
  const print = file.includes('.print') ? ['-p'] : []
  // db5.3_load refuses -p with -k, and reads re_pad as a character.
  const { stdout } = await clowder(['dump', '-h', home, ...(keys.length > 0 ? keys : print), ...name])
  const pad = /^re_pad=(.*)/m.exec(original)?.[1]
  const padOption = pad ? ['-c', `re_pad=${String.fromCharCode(pad)}`] : []
  expect(parseDump(throughBerkeleyDb(stdout, padOption, [...keys, ...print]))).toEqual(parseDump(original))
})

test('with --berkeley, a database in our own encodings goes there and back', async () => {
  const env = await openEnvironment()
  await (await env.openDatabase('pets')).put(['cat', 1], { name: 'Tom' })
  const input = throughBerkeleyDb((await clowder(['dump', '-h', env.home, '--berkeley', 'pets'])).stdout, [], [])
  await clowder(['load', '-h', env.home, '--key-encoding', 'ordered', '--value-encoding', 'msgpack', 'back'], { input })
  expect(await (await env.openDatabase('back')).get(['cat', 1])).toEqual({ name: 'Tom' })
})
