import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { until } from '../../support/waiting.js'
import { clowder, spawnClowder } from './clowder.js'

const linesOf = ({ stdout }) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))

test('changes follows an application, resumes a consumer, and ends on a closed environment', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('db', { changeFeed: true })
  const changes = (args, options) => clowder(['changes', '-h', env.home, ...args], options)
  const after = (await changes(['--position'])).stdout.trim()
  await db.put('a', new Date(0))
  const first = await env.position()

  const controller = new AbortController()
  const following = changes(['db', '--after', after, '--consumer', 'tail'], { signal: controller.signal })
  await until(() => env.logStat().consumers[0]?.position === first)
  await db.delete('a')
  await until(() => env.logStat().consumers[0].position > first)
  controller.abort()
  const date = { $date: '1970-01-01T00:00:00.000Z' }
  expect(linesOf(await following)).toEqual([
    { position: first, changes: [{ database: 'db', key: 'a', value: date }] },
    { position: env.logStat().consumers[0].position, changes: [{ database: 'db', key: 'a', previous: date }] },
  ])
  expect(linesOf(await changes(['db', '--after', after, '--no-follow']))).toHaveLength(2)
  await db.put('b', 1)
  await env.close()

  expect(linesOf(await changes(['db', '--consumer', 'tail']))).toMatchObject([{ changes: [{ key: 'b' }] }])
  expect(await changes(['db', '--consumer', 'tail'])).toMatchObject({ status: 0, stdout: '' })
})

test('a dump says which databases have a feed, and changes refuses what it cannot follow', async () => {
  const [env, copy] = [await openEnvironment(), await openEnvironment({}, scratchDirectory())]
  await (await env.openDatabase('db', { changeFeed: true })).put('a', 1)
  for (const [name, format] of [
    ['text', []],
    ['json', ['--jsonl']],
  ]) {
    const { bytes } = await clowder(['dump', '-h', env.home, ...format, 'db'])
    const after = await copy.position()
    await clowder(['load', '-h', copy.home, ...format, name], { input: bytes })
    expect(linesOf(await clowder(['changes', '-h', copy.home, name, '--after', after, '--no-follow']))).toHaveLength(1)
  }
  const refusals = [[], ['db', '--after', 'soon'], ['missing'], ['--remove-consumer', 'nobody']]
  const results = await Promise.all(refusals.map((args) => clowder(['changes', '-h', env.home, ...args])))
  expect(results.map(({ stderr }) => stderr)).toEqual(
    [/at least one database/, /must be a position/, /no database named/, /no consumer named/].map((pattern) =>
      expect.stringMatching(pattern),
    ),
  )
})

test('log is removed as before once a command has ended', async () => {
  const env = await openEnvironment({ logFileSize: 16 * 1024 })
  const db = await env.openDatabase('db', { changeFeed: true })
  const { child, result } = spawnClowder(['changes', '-h', env.home, 'db', '--consumer', 'tail'])
  await until(() => env.logStat().consumers.length === 1)
  child.kill('SIGKILL')
  await result
  await env.removeConsumer('tail')
  await db.put(0, 'after the feed')
  await until(async () => {
    await env.checkpoint()
    return env.logStat().retainedBy.reason === 'checkpoint'
  })
  for (let key = 0; key < 20; key++) await db.put(key, 'x'.repeat(10_000))
  await env.checkpoint()
  expect(env.logStat().files).toBeLessThan(8)
})
