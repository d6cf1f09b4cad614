// Bun and Deno, from .ci/tools.
import fs from 'node:fs'
import path from 'node:path'
import { describe, expect, test, vi } from 'vitest'
import { read } from '../docs/pages.js'
import { startNats } from '../replication/network/nats-server.js'
import { ROOT, runIn, scratchApplication } from '../support/application.js'
import { README_EXAMPLE } from './examples.js'

// Neither may call its makers.
vi.stubEnv('DENO_NO_UPDATE_CHECK', '1')
vi.stubEnv('DO_NOT_TRACK', '1')
vi.stubEnv('NO_COLOR', '1')

describe.each([
  ['bun', ['--no-install']],
  ['deno', ['run', '--allow-all']],
])('on %s', (runtime, flags) => {
  /** Runs the first of some files in a new application, and returns what it prints. */
  async function run(files) {
    const app = scratchApplication()
    for (const [name, text] of Object.entries(files)) fs.writeFileSync(path.join(app, name), text)
    const program = path.join(ROOT, '.ci/tools/node_modules/.bin', runtime)
    const { status, stdout, stderr } = await runIn(app, program, [...flags, Object.keys(files)[0]])
    expect({ status, stderr }).toEqual({ status: 0, stderr: '' })
    return stdout
  }

  test("the README's example runs", async () => {
    expect(await run({ 'main.js': README_EXAMPLE })).toBe('alice 70\nbob 30\n')
  })

  test("a worker's lock timeouts last as long as they should", async () => {
    expect(await run({ 'main.js': read('test/package/runtimes/lock-timeout.js') })).toBe('written by the worker\n')
  })

  test('an open may follow a close at once, and the log is archived', async () => {
    const source = `
      import { open } from 'clowderdb'
      for (let round = 0; round < 3; round++) {
        const env = await open('./data', { logArchive: './archive' })
        console.log(await (await env.openDatabase('db')).increment('opens'), env.logStat().archiveFailures)
        await env.close()
      }`
    expect(await run({ 'main.js': source })).toBe('1 0\n2 0\n3 0\n')
  })

  test.runIf(runtime === 'deno')(
    'an index is listed by a blocking call in a worker that has opened first, and not beside it',
    async () => {
      const list = `
      const env = await (await import('clowderdb')).open('./data')
      const db = await env.openDatabase('db', { indexes: { byName: { key: 'name' } } })
      try {
        console.log(Object.keys(db.listIndexesSync()).join())
      } catch (error) {
        console.log(error.code)
      }`
      const stdout = await run({
        'main.js': `
        import { once } from 'node:events'
        import { Worker } from 'node:worker_threads'
        const worker = new Worker(new URL('first.js', import.meta.url))
        await once(worker, 'message')
        ${list}
        await env.close()
        worker.postMessage('close')
        await once(worker, 'message')
        await worker.terminate()`,
        'first.js': `
        import { parentPort } from 'node:worker_threads'
        ${list}
        parentPort.once('message', () => env.close().then(() => parentPort.postMessage('closed')))
        parentPort.postMessage('open')`,
      })
      expect(stdout.trim().split('\n').sort()).toEqual(['EINVAL', 'byName'])
    },
  )

  test.runIf(runtime === 'deno')('a join over TCP is refused, and points to NATS', async () => {
    const source = `
      const env = await (await import('clowderdb')).open('./data')
      await env.replication.join({ envId: 1, secret: 's', sites: { 1: '127.0.0.1:7001' } }).catch((error) => console.log(error.message))
      await env.close()`
    expect(await run({ 'main.js': source })).toMatch(/EINVAL.*nats/)
  })

  test('three sites count on after their master is killed', async () => {
    const [demo, site] = ['demo.js', 'site.js'].map((name) => read(`docs/examples/three-sites/${name}`))
    const nats = runtime === 'deno' && JSON.stringify({ servers: [(await startNats()).url], group: 'sites' })
    const stdout = await run({
      'demo.js': demo,
      'site.js': nats ? site.replace(/sites: .*/, `sites: [1, 2, 3], nats: ${nats},`) : site,
    })
    const counts = Array.from(stdout.matchAll(/committed (\d+)/g), ([, count]) => Number(count))
    expect(counts.length).toBeGreaterThan(3)
    expect(counts).toEqual([...new Set(counts)].sort((a, b) => a - b))
  })
})
