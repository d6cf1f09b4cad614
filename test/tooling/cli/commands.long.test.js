import fs from 'node:fs'
import path from 'node:path'
import { expect, test } from 'vitest'
import { openEnvironment, printedStat, scratchDirectory } from '../../support/environments.js'
import { flipBits } from '../../support/files.js'
import { clowder } from './clowder.js'

const on =
  (home) =>
  (command, ...args) => {
    const options = typeof args.at(-1) === 'object' ? args.pop() : {}
    return clowder([command, '-h', home, ...args], options)
  }

test('a command that only reads creates no directory, and nor does a load of a missing file', async () => {
  const parent = scratchDirectory()
  const run = on(path.join(parent, 'typo'))
  const lines = ['stat', 'ls', 'get a b', 'dump', 'verify', 'recover', 'checkpoint', 'printlog']
  const inParent = [['backup'], ['dump', '-f'], ['load', '-f']].map((args) => [...args, path.join(parent, 'file')])
  for (const args of [...lines.map((line) => line.split(' ')), ...inParent]) {
    expect(await run(...args)).toMatchObject({ status: 3, stderr: expect.stringMatching(/^clowder: ENOENT: .*\n$/) })
  }
  expect(fs.readdirSync(parent)).toEqual([])
})

test('get, put and ls, which keep text from steering a terminal', async () => {
  const env = await openEnvironment()
  const run = on(env.home)
  expect(await run('put', 'pets', '--json-key', '7', '--json', '{"legs":4}')).toMatchObject({ status: 0, stdout: '' })
  await run('put', 'pets', 'Tom\x1b', { input: 'cat\x1b[2J' })
  const pets = await env.openDatabase('pets')
  expect([await pets.get(7), await pets.get('Tom\x1b')]).toEqual([{ legs: 4 }, 'cat\x1b[2J'])
  expect(await run('put', '-n', 'pets', 'Tom\x1b', 'lion')).toMatchObject({ status: 1 })
  expect(await run('get', 'pets', '7')).toMatchObject({ status: 1, stderr: expect.stringContaining('--json-key') })
  expect((await run('get', 'pets', 'Tom\x1b', { isTTY: true })).stdout).toBe('"cat\\u001b[2J"\n')
  expect((await run('ls', 'pets')).stdout).toBe('7\n"Tom\\u001b"\n')
  expect((await run('ls', '-l')).stdout).toMatch(/^pets\tbtree\tkeyEncoding=ordered .* file=data\.\w+\n$/)
})

test("stat prints what printStat does, and -Z clears the application's counters", async () => {
  const env = await openEnvironment()
  await (await env.openDatabase('pets')).put('Tom', 'cat')
  const run = on(env.home)
  await env.begin().abort()
  const lines = printedStat(env, 'txn')
  const { stdout } = await run('stat', '-ectmlrZ', '-d', 'pets')
  expect(stdout).toContain(`${process.pid}\tProcess that has it open\n`)
  expect(stdout).toContain(lines.filter((line) => /transactions (begun|aborted|committed)/.test(line)).join('\n'))
  expect(stdout).toContain('1\tNumber of unique keys in the tree\n')
  expect(stdout.split(/^=-=.*\n/m).length).toBeGreaterThanOrEqual(7)
  expect(env.txnStat().aborts).toBe(0)
  expect(await run('stat', '-d', 'pest')).toMatchObject({ status: 3 })
  expect(await run('stat', '-f')).toMatchObject({ status: 2 })
})

test('dump replaces a file only with a whole dump, which load reads', async () => {
  const env = await openEnvironment()
  await (await env.openDatabase('pets')).put('Tom', 'cat')
  const run = on(env.home)
  const file = path.join(scratchDirectory(), 'pets.dump')
  expect(await run('dump', '-p', '-f', file, 'pets')).toMatchObject({ status: 0, stdout: '' })
  expect(await run('dump', '-f', file, 'pest')).toMatchObject({ status: 3 })
  expect(fs.readdirSync(path.dirname(file))).toEqual(['pets.dump'])
  expect(await run('load', '-f', file, 'copy')).toMatchObject({ status: 0, stderr: '' })
  expect(await (await env.openDatabase('copy')).get('Tom')).toBe('cat')
  expect(await run('load', '-nf', file, 'copy')).toMatchObject({ status: 1, stderr: expect.stringMatching(/line 8/) })
})

test('backup, printlog, recover and verify, on a sound copy and on a damaged one', async () => {
  const env = await openEnvironment()
  const [cats, dogs] = [await env.openDatabase('cats'), await env.openDatabase('dogs')]
  const beforeMs = Date.now()
  await cats.put('Tom', 'cat')
  const afterMs = Date.now()
  await env.flush()
  const txn = env.begin({ name: 'adoption' })
  await dogs.put('Rex', 'dog', { txn })
  await txn.prepare('xid')
  const copy = path.join(scratchDirectory(), 'copy')
  const [live, closed] = [on(env.home), on(copy)]
  expect(await live('backup', copy)).toMatchObject({ status: 0 })
  expect(await live('verify', 'cats')).toMatchObject({ status: 0, stdout: 'databases checked: 1, problems found: 0\n' })

  const log = (await live('printlog')).stdout
  const change = log.match(/^(\d+)\tchange .* old=none new=4 key=@Tom\n\d+\tcommit /m)[1]
  const committedMs = Date.parse(log.match(/key=@Tom\n\d+\tcommit .* time=(\S+)$/m)[1])
  expect([beforeMs <= committedMs, committedMs <= afterMs]).toEqual([true, true])
  expect((await closed('printlog')).stdout).toBe(log)
  expect((await closed('printlog', '-b', change, '-e', change)).stdout).toMatch(/^\d+\tchange .*Tom\n$/)
  const logFile = path.join(copy, 'log.00000000000000')
  flipBits(logFile, 4096 + Number(change) + 30)
  expect(await closed('printlog')).toMatchObject({
    status: 5,
    stdout: expect.stringContaining(`${change}\tunreadable`),
  })
  flipBits(logFile, 4096 + Number(change) + 30)

  expect((await closed('recover')).stdout).toMatch(/recovered\ntransaction \d+ \("adoption"\) .* xid 786964\n$/)
  flipBits(path.join(copy, log.match(/file=(\S+).*Tom/)[1]), 8192 + 100)
  const stdout = expect.stringMatching(/^"cats": page 1 of .* checksum.*\ndatabases checked: 2, problems found: 1\n$/)
  expect(await closed('verify')).toMatchObject({ status: 1, stdout })
})

test('compact reports the sizes of each database, or of those named', async () => {
  const env = await openEnvironment()
  const [db] = [await env.openDatabase('large'), await env.openDatabase('small')]
  for (let key = 0; key < 100; key++) await db.put(key, 'x'.repeat(2000))
  await env.checkpoint()
  await db.deleteRange({ lt: 99 })
  const { status, stdout } = await on(env.home)('compact')
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(/^"large": \d{6} bytes before, 16384 after\n"small": .*\n$/),
  ])
  expect(await on(env.home)('compact', 'typo')).toMatchObject({ status: 3, stderr: expect.stringMatching(/ENOENT/) })
})
