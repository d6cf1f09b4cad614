import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { clowder } from './clowder.js'

const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte))
const pairsOf = (...pairs) => pairs.map((pair) => pair.map((part) => Buffer.from(part)))
const contentOf = async (env, name) =>
  Array.from((await env.openDatabase(name)).rangeSync(), ({ key, value }) => [key, value])

function loadIntoLmdb(directory, header, pairs) {
  const records = pairs.flat().map((bytes) => ` ${bytes.toString('hex')}`)
  const lines = ['VERSION=3', 'format=bytevalue', 'type=btree', ...header, 'HEADER=END', ...records, 'DATA=END', '']
  execFileSync('mdb_load', [directory], { input: lines.join('\n') })
}

test('every named database of mdb_dump -a loads', async () => {
  const databases = [
    ['café', [], pairsOf([EVERY_BYTE, ''], ['k'.repeat(511), Buffer.alloc(100_000, EVERY_BYTE)])],
    ['back\\slash', ['dupsort=1', 'dupfixed=1'], pairsOf(['a', '1'], ['a', '2'], ['b', '1'])],
    ['numbers', ['integerkey=1'], pairsOf([[0, 1, 0, 0], '256'], [[1, 0, 0, 0], '1'])],
  ]
  const directory = scratchDirectory()
  for (const [name, flags, pairs] of databases) loadIntoLmdb(directory, [`database=${name}`, ...flags], pairs)
  const env = await openEnvironment()
  const result = await clowder(['load', '-h', env.home], { input: execFileSync('mdb_dump', ['-a', directory]) })
  expect(result).toMatchObject({ status: 0, stderr: expect.stringContaining('"numbers" had integerkey') })
  for (const [name, , pairs] of databases) expect(await contentOf(env, name)).toEqual(pairs)
})

test.each([[[]], [['-p']]])('the main database of mdb_dump %j loads under a name', async (flags) => {
  const pairs = pairsOf(['a', EVERY_BYTE.filter((byte) => byte !== 0x5c)], ['b c ', ''])
  const directory = scratchDirectory()
  loadIntoLmdb(directory, [], pairs)
  const env = await openEnvironment()
  const input = execFileSync('mdb_dump', [...flags, directory])
  expect(await clowder(['load', '-h', env.home, 'main'], { input })).toMatchObject({ status: 0, stderr: '' })
  expect(await contentOf(env, 'main')).toEqual(pairs)
})
