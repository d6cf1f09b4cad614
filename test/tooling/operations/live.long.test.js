import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { claimDirectory, connectToOwner, findOwner } from '../../../dist/src/runtime/ownership/index.js'
import { connect } from '../../../dist/src/tooling/connection/connect.js'
import { BIN, plainLines, spawnClowder } from '../cli/clowder.js'
import { coded, openEnvironment, scratchDirectory } from '../../support/environments.js'

/** A load reads this far before it creates a database. */
const PAST_THE_PREVIEW = `first\n${'x'.repeat(4 * 1024 * 1024)}\n`

test("a tool works while the application's thread is stuck, and whatever DB_CONFIG has become", async () => {
  const env = await openEnvironment({ lockTimeoutMs: 1234 })
  await (await env.openDatabase('pets')).put('Tom', 'cat', { txn: env.begin({ name: 'stuck' }) })
  fs.writeFileSync(path.join(env.home, 'DB_CONFIG'), 'half an edit')
  const { stdout, status } = spawnSync(process.execPath, [BIN, 'stat', '-h', env.home, '-t', '-C', 'A', '--json'])
  expect(status).toBe(0)
  expect(JSON.parse(stdout)).toMatchObject({
    txn: { transactions: [{ name: 'stuck' }] },
    lock: { lockTimeoutMs: 1234 },
    lockTable: { locks: expect.arrayContaining([expect.objectContaining({ database: 'pets', object: 'Tom' })]) },
  })
})

test('a tool that is killed in the middle of a load leaves nothing', async () => {
  const env = await openEnvironment()
  const { child } = spawnClowder(['load', '-h', env.home, '-T', 'new'])
  child.stdin.write(PAST_THE_PREVIEW + plainLines(3000))
  await expect.poll(() => env.lockStat().requests).toBeGreaterThan(1000)
  expect(env.txnStat().transactions).toMatchObject([{ name: 'clowder load' }])
  child.kill('SIGKILL')
  await expect.poll(() => env.listDatabases()).toEqual([])
  await expect.poll(() => env.lockStat().locks).toBe(0)
  expect(env.actorStat()[0].restarts).toBe(0)
})

test('closing sends away a load that waits for input and a dump that nobody reads', async () => {
  const env = await openEnvironment()
  await (await env.openDatabase('large', { valueEncoding: 'binary' })).put('key', Buffer.alloc(4_000_000))
  const [loader, dumper] = await Promise.all([connect(env.home), connect(env.home)])
  const input = (async function* () {
    yield Buffer.from(PAST_THE_PREVIEW + plainLines(1000))
    await new Promise(() => {})
  })()
  const loading = loader.call('load', { source: 'input', format: 'plain', name: 'new' }, { input }).catch((e) => e)
  await expect.poll(() => env.lockStat().requests).toBeGreaterThan(500)
  await new Promise((stalled) => {
    void dumper.call('dump', { format: 'print' }, { output: () => new Promise(() => stalled()) })
  })
  await env.close()
  expect(await findOwner(env.home)).toBeUndefined()
  expect(await loading).toEqual(coded('DB_RESTARTED', /closed the environment/))
  await dumper.close()
  expect(await (await openEnvironment({}, env.home)).listDatabases()).toEqual(['large'])
})

test('a tool that has opened the environment itself waits for the others', async () => {
  const home = scratchDirectory()
  const first = await connect(home, { open: { create: true } })
  const second = await connect(home)
  expect([first.isLive, second.isLive]).toEqual([false, true])
  expect(second.ownerIsTool).toBe(true)
  const closing = first.close()
  await second.call('put', { name: 'pets', key: 'Tom' })
  await second.close()
  await closing
  await expect(connect(home, { liveOnly: true })).rejects.toEqual(coded('ENOENT', /no process/))
})

test('another release, and an owner that does not answer, are named', async () => {
  const env = await openEnvironment()
  const socket = await connectToOwner(env.home)
  socket.write('{"tool":1}\n')
  expect(String((await once(socket, 'data'))[0])).toContain('DB_VERSION_MISMATCH')

  const silent = scratchDirectory()
  const claim = await claimDirectory(silent)
  onTestFinished(() => claim.release())
  await expect(connect(silent, { timeoutMs: 20 })).rejects.toEqual(coded('DB_IN_USE', /did not answer/))
})
