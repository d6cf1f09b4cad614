import fs from 'node:fs'
import path from 'node:path'
import { pathToFileURL } from 'node:url'
import { open, openTemporary } from 'clowderdb'
import { expect, onTestFinished, test, vi } from 'vitest'
import { runIn } from '../support/application.js'
import { coded, openEnvironment, requestRestart, scratchDirectory } from '../support/environments.js'
import { inThread } from '../support/threads.js'
import { application } from './scripts.js'

test('a temporary environment is private, works from workers, and goes with its last close', async () => {
  const [env, other] = await Promise.all([openTemporary(), openTemporary({ durability: 'sync' })])
  if (process.platform !== 'win32') expect(fs.statSync(env.home).mode & 0o777).toBe(0o700)
  const db = await env.openDatabase('db')
  await inThread(env, async ({ env }) => (await env.openDatabase('db')).put('from', 'worker'))
  requestRestart(env)
  expect([await db.get('from'), await other.listDatabases()]).toEqual(['worker', []])

  const copy = path.join(scratchDirectory(), 'copy')
  await env.backup(copy)
  const second = await open(env.home)
  await Promise.all([env.close(), other.close()])
  expect([env.home, other.home].map(fs.existsSync)).toEqual([true, false])
  await second.close()
  expect(fs.existsSync(env.home)).toBe(false)
  expect(await (await (await openEnvironment({}, copy)).openDatabase('db')).get('from')).toBe('worker')
})

test('a temporary environment refuses options that make no sense for it', async () => {
  for (const options of [{ readOnly: true }, { create: false }, { cacheSize: 'large' }]) {
    await expect(openTemporary(options)).rejects.toEqual(coded('EINVAL'))
  }
})

test('an exit removes the temporary environments that any thread has left open', async () => {
  const { directory } = application({
    'main.js': `import { once } from 'node:events'
      import { readdirSync } from 'node:fs'
      import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
      import { openTemporary } from 'clowderdb'
      const inWorker = (workerData) => new Worker(new URL(import.meta.url), { workerData })
      if (isMainThread) {
        await once(inWorker('ends'), 'exit')
        console.log(readdirSync('tmp').length)
        await openTemporary()
        await once(inWorker('stays'), 'message')
        console.log(readdirSync('tmp').length)
        process.exit()
      }
      await openTemporary()
      if (workerData === 'stays') parentPort.on('message', () => {}).postMessage('open')`,
  })
  const temporary = path.join(directory, 'tmp')
  fs.mkdirSync(temporary)
  const result = await runIn(directory, 'env', [`TMPDIR=${temporary}`, process.execPath, 'main.js'])
  expect(result).toEqual({ status: 0, stdout: '0\n2\n', stderr: '' })
  expect(fs.readdirSync(temporary)).toEqual([])
})

test('open takes a file: URL', async () => {
  const home = path.join(scratchDirectory(), 'my data #1')
  expect((await openEnvironment({}, pathToFileURL(home))).home).toBe(home)
  await expect(open(new URL('https://example.com/data'))).rejects.toEqual(coded('EINVAL', /file: URL/))
})

test("':memory:' stays a directory, with a warning that names openTemporary", async () => {
  const warn = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined)
  const before = process.cwd()
  process.chdir(scratchDirectory())
  onTestFinished(() => (process.chdir(before), warn.mockRestore()))
  await (await open(':memory:')).close()
  expect(fs.readdirSync(':memory:')).toContain('control')
  expect(warn.mock.calls).toEqual([[expect.stringContaining('openTemporary'), 'ClowderWarning']])
})
