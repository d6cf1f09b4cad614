import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { clowder } from './clowder.js'

test('the environment is -h, before or after the command, else DB_HOME, else the current directory', async () => {
  const missing = path.join(scratchDirectory(), 'missing')
  const refusal = (home) => ({ status: 3, stderr: `clowder: ENOENT: there is no environment in ${home}\n` })
  const variables = { DB_HOME: `${missing}-variable` }
  expect(await clowder(['checkpoint', '-h', missing], { variables })).toMatchObject(refusal(missing))
  expect(await clowder(['-h', missing, 'checkpoint'], { variables })).toMatchObject(refusal(missing))
  expect(await clowder(['checkpoint'], { variables })).toMatchObject(refusal(variables.DB_HOME))
  expect(await clowder(['checkpoint'])).toMatchObject(
    refusal(`${process.cwd()}. Name its directory with -h or DB_HOME.`),
  )
  expect(await clowder(['checkpoint', '-h', ''], { variables })).toMatchObject({ status: 2 })
  expect(fs.readdirSync(path.dirname(missing))).toEqual([])
})

test('help is --help, and a wrong command line is one line and exit code 2', async () => {
  expect(await clowder(['--help'])).toMatchObject({ status: 0, stdout: expect.stringContaining('Usage: clowder') })
  expect(await clowder(['-V'])).toMatchObject({ status: 0, stdout: expect.stringMatching(/^\d+\.\d+\.\d+/) })
  for (const args of [
    ['chekpoint'],
    ['checkpoint', '--hom'],
    ['checkpoint', '-h'],
    ['checkpoint', 'a'],
    ['\x1b[2J\n'],
  ]) {
    const stderr = expect.stringMatching(/^clowder: [ -~]+\n$/)
    expect(await clowder(args)).toMatchObject({ status: 2, stdout: '', stderr })
  }
})

test('a command reaches an environment that is open', async () => {
  const env = await openEnvironment()
  await env.openDatabase('pets')
  expect(await clowder(['checkpoint', '-h', env.home])).toMatchObject({ status: 0, stderr: '' })
  expect(env.txnStat().lastCheckpoint).toEqual(env.logStat().current)
})
