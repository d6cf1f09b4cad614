import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { PassThrough } from 'node:stream'
import { writeProfile } from 'clowderdb/profile'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { runCommand } from '../../../dist/src/tooling/cli/program.js'
import { openEnvironment, scratchDirectory } from '../../support/environments.js'
import { until } from '../../support/waiting.js'
import { clowder, spawnClowder } from './clowder.js'

describe('on an application whose main thread is stuck', () => {
  const home = fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-test-'))
  let application
  beforeAll(async () => {
    application = spawn(process.execPath, [path.join(import.meta.dirname, 'stuck-application.js'), home])
    await once(application.stdout, 'data')
  })
  afterAll(async () => {
    application.kill('SIGKILL')
    await once(application, 'exit')
    fs.rmSync(home, { recursive: true })
  })

  test('top shows who blocks whom', async () => {
    const { status, stdout } = await clowder(['top', '-h', home, '--interval', '0.05'])
    expect(status).toBe(0)
    expect(stdout).toContain(`process ${application.pid}`)
    expect(stdout).toMatch(
      /#\d+ "forgotten" \(thread 0\), open for [\d.]+ [mµ]?s, blocks\n {2}└ #\d+ "patient" .* waits [\d.]+ m?s for "secret\\u001b" in accounts \(read\)/,
    )
  })

  test('top gives the screen back when it is interrupted', async () => {
    const interrupt = new AbortController()
    const stdout = Object.assign(new PassThrough(), { isTTY: true })
    let screen = ''
    stdout.on('data', (bytes) => (screen += bytes).includes('"forgotten"') && interrupt.abort())
    const surroundings = { stdin: new PassThrough(), stdout, stderr: stdout, variables: {}, signal: interrupt.signal }
    expect(await runCommand(['top', '-h', home, '--interval', '0.05'], surroundings)).toBe(0)
    expect([screen.startsWith('\x1b[?1049h'), screen.endsWith('\x1b[?25h\x1b[?1049l')]).toEqual([true, true])
  })

  test('profile names the holder, writes each file, and hides keys on request', async () => {
    const files = ['profile.json', 'profile.html'].map((name) => path.join(scratchDirectory(), name))
    const args = ['profile', '-h', home, '--seconds', '0.1', '--redact', '-o', files[0], '-o', files[1]]
    const { status, stdout } = await clowder(args)
    expect(status).toBe(0)
    expect(stdout).toContain('1. "forgotten" holds a lock across')
    expect(JSON.parse(fs.readFileSync(files[0], 'utf8')).objects).toMatchObject([{ key: { redacted: 1 } }])
    expect(stdout + files.map((file) => fs.readFileSync(file, 'utf8')).join()).not.toContain('secret')
  })
})

describe('profile', () => {
  /** The control block says so to every thread. */
  const untilProfiled = (env, expected) =>
    until(() => env.constructor.backendOf(env).client.engine.thread.isProfiled === expected)

  test('that is killed leaves no recording running', async () => {
    const env = await openEnvironment()
    const { child } = spawnClowder(['profile', '-h', env.home, '--seconds', '1000'])
    await untilProfiled(env, true)
    child.kill('SIGKILL')
    await untilProfiled(env, false)
    await expect(env.startProfile()).resolves.toBeUndefined()
  })

  test('that is interrupted keeps what it has', async () => {
    const env = await openEnvironment()
    const interrupt = new AbortController()
    const result = clowder(['profile', '-h', env.home, '--seconds', '1000'], { signal: interrupt.signal })
    await untilProfiled(env, true)
    interrupt.abort()
    expect(await result).toMatchObject({ status: 0, stdout: expect.stringContaining('Nothing stands out') })
  })

  test('--diff shows what a fix changed', async () => {
    const env = await openEnvironment({ durability: 'none' })
    const db = await env.openDatabase('counts')
    const files = []
    for (const forUpdate of [false, true]) {
      const count = async (txn) => db.put('n', ((await db.get('n', { txn, forUpdate })) ?? 0) + 1, { txn })
      await env.startProfile()
      await Promise.all([1, 2, 3].map(() => env.transaction(count, { name: 'count' })))
      files.push(path.join(scratchDirectory(), 'profile.json'))
      await writeProfile(await env.stopProfile(), files.at(-1))
    }
    const { status, stdout } = await clowder(['profile', '--diff', ...files])
    expect(status).toBe(0)
    expect(stdout).toMatch(/^gone +Reading a key and then writing it/m)
    expect(stdout).toMatch(/^count: commits\/s .*\n {2}p50 .*\n {2}p99 .*\n {2}deadlocks\/s +[\d.,]+ +0 +gone$/m)
  })

  test('does not keep the application from closing', async () => {
    const env = await openEnvironment()
    const result = clowder(['profile', '-h', env.home, '--seconds', '1000'])
    await untilProfiled(env, true)
    await env.close()
    expect(await result).toMatchObject({ status: 4, stderr: expect.stringContaining('closed') })
  })
})

test('stress exits 1 with a command that finds the violation again', async () => {
  // Without jitter, clients on a slow machine may each take whole turns of the event loop, and never overlap.
  const race = '--workload write-skew --isolation snapshot --threads 1 --keys 1 --jitter 2'
  const flags = `${race} --steps 50 --seed 1`.split(' ')
  const { status, stdout } = await clowder(['stress', ...flags])
  expect([status, stdout]).toEqual([1, expect.stringContaining('VIOLATION G2: write skew')])
  const rerun = /npx clowder (.*)/.exec(stdout)[1]
  const again = await clowder([...rerun.split(' '), '--json'], { variables: { DB_HOME: import.meta.dirname } })
  expect(JSON.parse(again.stdout)).toMatchObject({ rerun: `npx clowder ${rerun}`, violations: [{ kind: 'G2' }] })
})

test.each([
  [['top', '-h', import.meta.dirname], 3, 'no process'],
  [['profile', '-h', import.meta.dirname], 3, 'no process'],
  [['profile', '-o', 'profile.txt'], 2, '.html'],
  [['profile', '--seconds', '10s'], 2, 'must be a number'],
  [['profile', '--diff', 'one.json'], 2, 'two profiles'],
  [['profile', '--diff', import.meta.filename, import.meta.filename], 2, 'not a profile'],
  [['profile', '--diff', 'missing.json', 'missing.json'], 3, 'cannot read'],
  [['stress', '--threads', '0'], 2, 'threads'],
  [['stress', '--isolation', 'strict'], 2, 'serializable'],
  [['-h', import.meta.dirname, 'stress'], 2, 'not empty'],
])('%j is refused in one line', async (args, status, cause) => {
  const result = await clowder(args)
  expect(result).toMatchObject({ status, stdout: '', stderr: expect.stringMatching(/^clowder: .*\n$/) })
  expect(result.stderr).toContain(cause)
})
