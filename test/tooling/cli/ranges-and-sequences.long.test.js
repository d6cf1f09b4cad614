import { expect, test } from 'vitest'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { clowder } from './clowder.js'

const environmentWith = sharedEnvironments()
const runIn = (env, args, input) => clowder([...args, '-h', env.home], { input })

test('ls, count and delete take a prefix, as text or as JSON', async () => {
  const env = await environmentWith()
  const run = (...args) => runIn(env, args)
  const db = await env.openDatabase('db')
  for (const key of ['ab', 'ac', 'b', ['ada', 1], ['ada', 2], ['adam', 1]]) await db.put(key, 1)
  const tuple = ['--json-key', '--prefix', '["ada"]']
  expect((await run('ls', 'db', '--prefix', 'a')).stdout).toBe('ab\nac\n')
  expect((await run('ls', 'db', ...tuple)).stdout).toBe('["ada",1]\n["ada",2]\n')
  expect([(await run('count', 'db')).stdout, (await run('count', 'db', ...tuple)).stdout]).toEqual(['6\n', '2\n'])
  expect(await run('count', 'db', ...tuple.slice(1))).toMatchObject({
    stdout: '0\n',
    stderr: expect.stringContaining('--json-key'),
  })
  for (const args of [
    ['delete', 'db'],
    ['delete', 'db', 'b', '--prefix', 'a'],
    ['delete', 'db', '--prefix', ''],
    ['ls', '--prefix', 'a'],
  ]) {
    expect(await run(...args)).toMatchObject({ status: 2, stderr: expect.stringContaining('prefix') })
  }
  expect(await run('delete', 'db', ...tuple)).toMatchObject({ status: 0, stdout: '2\n' })
  expect([(await run('delete', 'db', 'b')).status, (await run('delete', 'db', 'b')).status]).toEqual([0, 1])
  expect(await db.keys().toArray()).toEqual(['ab', 'ac', ['adam', 1]])
})

test.each([[[]], [['-p']], [['--jsonl']]])(
  'a dump %j carries sequences, and a load never moves one back',
  async (flags) => {
    const [source, target] = [await environmentWith(), await environmentWith({ lockTimeoutMs: 20_000 })]
    const [name, ahead] = [`ids\n${flags}`, `ahead ${flags}`]
    const last = await (await source.openSequence(name, { start: 500, cache: 1 })).next()
    await source.openSequence(ahead)
    await target.openSequence(ahead, { start: 9000 })
    const { stdout } = await runIn(source, ['dump', ...flags])
    expect(await runIn(target, ['load', ...flags.filter((flag) => flag !== '-p')], stdout)).toMatchObject({
      status: 0,
      stderr: '',
    })
    expect(await (await target.openSequence(name)).next()).toBe(last + 1)
    expect(await (await target.openSequence(ahead)).next()).toBe(9000)
    expect((await runIn(source, ['dump', '--berkeley'])).stdout).not.toContain('sequences')
  },
)

test('a bad sequence is refused by its line, and the others are not loaded', async () => {
  const env = await environmentWith()
  for (const bad of ['{"sequence":"b","next":1.5}', '{"sequence":"","next":1}', '{"sequence":"b","next":1,"key":1}']) {
    const { stderr } = await runIn(env, ['load', '--jsonl'], `{"sequence":"unloaded","next":70}\n${bad}\n`)
    expect(stderr).toMatch(/line 2: .*sequence/)
  }
  expect(await (await env.openSequence('unloaded')).next()).toBe(1)
  expect((await runIn(env, ['delete', '', 'unloaded'])).stderr).toContain('no database')
})
