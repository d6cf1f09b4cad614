import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { expect, test } from 'vitest'
import { openEnvironment, scratchDirectory } from '../support/environments.js'
import { ACCOUNTS, BALANCE, countOf, openAccounts, totalOf } from './bank.js'
import { restartsOf, startThread } from './threads.js'

const OPEN_ELSEWHERE = `import('clowderdb').then(({ open }) => open(process.argv[1]))
  .then((env) => env.close().then(() => 'opened'), (error) => error.code).then(console.log)`
const openElsewhere = (home) => execFileSync(process.execPath, ['-e', OPEN_ELSEWHERE, home]).toString().trim()

test('the others go on, with the same handles, each time that the thread which hosts the actors dies', async () => {
  const home = scratchDirectory()
  const first = await startThread(home)
  const [busy, idle] = await Promise.all([startThread(home), startThread(home)])
  await idle.reach('freezeIdle')
  const env = await openEnvironment({}, home)
  const db = await env.openDatabase('bank')
  await openAccounts(env, db)
  const words = new Int32Array(new SharedArrayBuffer(12))
  const transfers = busy.run('keepTransferring', words, 1, 'sync')
  await first.reach('keepTransferring', words, 2, 'victim')

  await Promise.all([first.kill(), env.checkpoint()])
  await expect.poll(() => restartsOf(env)).toBe(1)
  Atomics.store(words, 0, 1)
  await transfers
  // Any of the three may be the host by now.
  await Promise.all([busy.kill(), idle.kill()])
  expect(await env.listDatabases()).toEqual(['bank'])

  expect(await env.transaction((txn) => totalOf(db, txn))).toBe(ACCOUNTS * BALANCE)
  expect(countOf(db, 1)).toBe(words[1])
  expect(countOf(db, 2) - words[2]).toBeOneOf([0, 1])
  expect(await env.verify()).toEqual({ problems: [] })
  await env.close()
  expect(openElsewhere(home)).toBe('opened')
})

test('a frozen survivor keeps other processes out, and lets new threads in', async () => {
  const home = scratchDirectory()
  const first = await startThread(home, { durability: 'none' })
  const frozen = await startThread(home)
  await frozen.reach('freezeIdle')
  await first.run('put', 'key', 'never written out')
  await first.kill()
  expect(openElsewhere(home)).toBe('DB_IN_USE')

  const late = await startThread(home)
  expect(await late.run('get', 'key')).toBe('never written out')
  await frozen.kill()
  await late.run('put', 'key', 'again')
  await late.run('call', 'close')
  // The supervisor may still be clearing up after the frozen one, which is then the last to leave.
  await expect.poll(() => fs.readdirSync(home)).not.toContain('.owner')
})

test('a blocking call that waits for an actor goes on with the actors that take over', async () => {
  const home = scratchDirectory()
  const first = await startThread(home)
  const blocked = await startThread(home)
  const env = await openEnvironment({}, home)
  await first.reach('freezeInTransaction')
  const creation = blocked.run('createIndexSync', 'byKey', { key: '$key' })
  await expect.poll(() => env.lockStat().conflicts).toBeGreaterThan(0)
  await first.kill()
  await creation
  expect(Object.keys((await env.openDatabase('bank')).listIndexesSync())).toEqual(['byKey'])
})
