import fs from 'node:fs'
import path from 'node:path'
import { Readable } from 'node:stream'
import { expect, test } from 'vitest'
import { parseTaggedJson } from '../../../dist/src/tooling/formats/tagged-json.js'
import { openEnvironment } from '../../support/environments.js'
import { clowder } from './clowder.js'

const refusal = (words) => ({ status: 2, stderr: expect.stringContaining(words) })

test("dump -f does not write over an environment's own file", async () => {
  const env = await openEnvironment()
  await env.openDatabase('pets')
  await env.checkpoint()
  const dumpTo = (name) => clowder(['dump', '-h', env.home, '-f', path.join(env.home, name)])
  const data = fs.readdirSync(env.home).find((name) => name.startsWith('data.'))
  expect(await dumpTo(data)).toMatchObject(refusal('belongs to an environment'))
  expect(await dumpTo('pets.dump')).toMatchObject({ status: 0 })
})

test('load on a terminal does not take a file for the name of a database', async () => {
  const input = Object.assign(Readable.from([]), { isTTY: true })
  expect(await clowder(['load', '-h', 'unused', import.meta.filename], { input })).toMatchObject(
    refusal('put -f before'),
  )
})

test('a misspelt fault is answered with the choices', async () => {
  expect(await clowder(['stress', '--faults', 'kill-thread,kill'])).toMatchObject(refusal('choices are kill-thread'))
})

test('a date in JSON lines may be written as SQL and strftime write it, but needs its zone', () => {
  for (const text of ['2026-01-31 12:00:00Z', '2026-01-31T13:30:00.000+0130', '2026-01-31 07:00:00-05:00']) {
    expect(parseTaggedJson(`{"$date":"${text}"}`)).toEqual(new Date('2026-01-31T12:00:00Z'))
  }
  expect(() => parseTaggedJson('{"$date":"2026-01-31 12:00:00"}')).toThrow('Write a day as')
})
