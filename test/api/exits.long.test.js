// Bare scripts: a test runner's own handles would hide a process that cannot exit, or exits too soon.
import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { describe, expect, test } from 'vitest'
import { runNode } from '../support/application.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { application, start } from './scripts.js'

const OPENING = `import { open } from 'clowderdb'
const env = await open('data')
const db = await env.openDatabase('db')
`

async function keysIn(home) {
  const env = await openEnvironment({ create: false }, home)
  return [...(await env.openDatabase('db')).rangeSync()].map(({ key }) => key)
}

describe('a script', () => {
  const cases = [
    [
      'that ends with an un-awaited put and no close',
      `db.put('a', 1).then(() => db.put('b', 'x'.repeat(200_000)))`,
      0,
      ['a', 'b'],
    ],
    [
      'that ends with a transaction, a scan and a cursor open',
      `await db.put('a', 1); await db.put('b', 1, { txn: env.begin() }); await db.range().next(); await db.cursor().first()`,
      0,
      ['a'],
    ],
    [
      'that calls process.exit inside a transaction',
      `env.transactionSync((txn) => db.putSync('a', 1, { txn }), { durability: 'none' })
       await env.transaction(async (txn) => { await db.put('b', 1, { txn }); process.exit(3) })`,
      3,
      ['a'],
    ],
    [
      'whose last put waits for a lock that times out',
      `await db.put('a', 1, { txn: env.begin() })
       env.transaction((txn) => db.put('a', 2, { txn }), { lockTimeoutMs: 150 }).catch((error) => db.put(error.code, 1))`,
      0,
      ['DB_LOCK_TIMEOUT'],
    ],
    [
      'that closes without awaiting anything',
      `db.put('a', 1); env.transaction((txn) => db.put('b', 1, { txn })).catch(() => {}); db.put('c', 1); env.close()`,
      0,
      expect.arrayContaining(['a', 'c']),
    ],
  ]

  test.each(cases)('%s exits, and keeps just what was committed', async (_, ending, status, keys) => {
    const { directory, home } = application({ 'main.js': OPENING + ending })
    expect(await runNode(directory, 'main.js')).toEqual({ status, stdout: '', stderr: '' })
    expect(await keysIn(home)).toEqual(keys)
  })
})

test("piscina's workers go on after the main thread's close, and the last close frees the directory", async () => {
  const { directory, home } = application({
    'task.js': `import { threadId } from 'node:worker_threads'
      ${OPENING}
      // Each of a round's four tasks waits for the others, so that each worker gets one.
      export default async ({ round, arrived }) => {
        Atomics.add(arrived, 0, 1)
        while (Atomics.load(arrived, 0) < 4) Atomics.wait(arrived, 1, 0, 2)
        await (round === 'close' ? env.close() : db.put([round, threadId], 1))
      }`,
    'main.js': `import { once } from 'node:events'
      import { Piscina } from 'piscina'
      ${OPENING}
      const pool = new Piscina({ filename: new URL('task.js', import.meta.url).href, minThreads: 4, maxThreads: 4 })
      for (const round of ['before', 'after', 'close']) {
        const arrived = new Int32Array(new SharedArrayBuffer(8))
        await Promise.all([1, 2, 3, 4].map(() => pool.run({ round, arrived })))
        await env.close()
        console.log(round)
        await once(process.stdin, 'data')
      }`,
  })
  const { child, closed, line } = start(directory)
  for (const round of ['before', 'after']) {
    expect(await line()).toBe(round)
    await expect(open(home)).rejects.toEqual(coded('DB_IN_USE'))
    child.stdin.write('\n')
  }
  expect(await line()).toBe('close')
  expect((await keysIn(home)).map(([round]) => round)).toEqual([...Array(4).fill('after'), ...Array(4).fill('before')])
  child.stdin.end('\n')
  expect(await closed).toEqual([0, null])
})

test.skipIf(process.platform === 'win32')(
  'a stopped owner keeps the directory; a killed one does not, even with our PID',
  async () => {
    const { directory, home } = application({
      'main.js': `${OPENING} await db.put('a', 1); await db.put('b', 1, { txn: env.begin() }); await env.flush()
      console.log('written'); process.stdin.resume()`,
    })
    const { child, closed, line } = start(directory)
    await line()
    child.kill('SIGSTOP')
    await expect(open(home)).rejects.toEqual(coded('DB_IN_USE', new RegExp(`process ${child.pid}\\b`)))
    child.kill('SIGKILL')
    await closed

    const elected = path.join(home, '.owner', 'elected')
    const record = path.join(elected, fs.readdirSync(elected)[0])
    fs.writeFileSync(record, JSON.stringify({ ...JSON.parse(fs.readFileSync(record, 'utf8')), pid: process.pid }))
    expect(await keysIn(home)).toEqual(['a'])
  },
)

test('long paths with spaces and other scripts, which differ only at the end, are separate environments', async () => {
  const keyPrefix = path.join(scratchDirectory(), 'my données #1 %20', '猫'.repeat(40), 'x'.repeat(60))
  const environments = await Promise.all(['a', 'b'].map((end) => openEnvironment({}, keyPrefix + end)))
  for (const env of environments) await (await env.openDatabase('db')).put(env.home.at(-1), 1)
  await environments[0].close()
  expect([await keysIn(`${keyPrefix}a`), await keysIn(`${keyPrefix}b`)]).toEqual([['a'], ['b']])
})
