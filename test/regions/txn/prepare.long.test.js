import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { open } from 'clowderdb'
import { expect, test } from 'vitest'
import { coded, openEnvironment, scratchDirectory } from '../../support/environments.js'
import { contentOf, newDatabase, outcomeOf } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread } from '../../support/threads.js'

const environmentWith = sharedEnvironments()

test('prepared transactions outlive kill -9 and a close with their locks and xids, then commit or abort', async () => {
  const home = scratchDirectory()
  const program = fileURLToPath(new URL('prepare-and-die.js', import.meta.url))
  await once(spawn(process.execPath, [program, home], { stdio: 'inherit' }), 'exit')
  const xids = [Buffer.alloc(128, 7), Buffer.from('two\0')]

  async function reopen(options) {
    const env = await openEnvironment(options, home)
    expect(env.txnStat()).toMatchObject({
      restores: 2,
      active: 2,
      transactions: [
        { status: 'prepared', xid: xids[0], name: 'first' },
        { status: 'prepared', xid: xids[1] },
      ],
    })
    const db = await env.openDatabase('accounts')
    expect(contentOf(db)).toEqual({ old: 'before' })
    return { env, db }
  }

  await (await reopen({ maxLocks: 1, maxTransactions: 1 })).env.close()
  const { env, db } = await reopen()
  const attempt = (work) => outcomeOf(env.transaction(work, { noWait: true }))
  for (const key of ['old', 'child', 'second', 'read', 'xx']) {
    expect(await attempt((txn) => db.put(key, 0, { txn })), key).toBe('DB_LOCK_NOTGRANTED')
  }
  expect(await attempt((txn) => env.locks.get(txn.id, 'own', 'read'))).toBe('DB_LOCK_NOTGRANTED')
  expect(await attempt((txn) => Promise.all([db.get('read', { txn }), db.delete('unprepared', { txn })]))).toBe('ok')

  const [first, second] = await env.recoverPrepared()
  expect([first.xid, second.xid]).toEqual(xids)
  await first.commit()
  second.abortSync()
  expect(env.lockStat().locks).toBe(0)
  await env.close()

  const last = await openEnvironment({}, home)
  expect([last.txnStat().restores, await last.recoverPrepared()]).toEqual([0, []])
  expect(contentOf(await last.openDatabase('accounts'))).toEqual({ old: 'first', child: 'x'.repeat(100_000) })
})

test('one has a single handle, which discard, close and a thread that leaves give up', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const id = await inThread(
    env,
    async ({ env }, name) => {
      const txn = env.begin()
      await (await env.openDatabase(name)).put('k', 1, { txn })
      await txn.prepare('')
      return txn.id
    },
    db.name,
  )
  const [discarded] = await env.recoverPrepared()
  expect(await env.recoverPrepared()).toEqual([])
  await discarded.discard()
  await expect(discarded.commit()).rejects.toEqual(coded('EINVAL', /discarded/))
  const other = await open(env.home)
  expect(await other.recoverPrepared()).toHaveLength(1)
  await other.close()
  const [txn] = await env.recoverPrepared()
  expect([txn.id, txn.xid.length]).toEqual([id, 0])
  await txn.commit()
  expect(await db.get('k')).toBe(1)
})

test('discardSync gives up the handle, and leaves the transaction prepared with its locks', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const txn = env.begin()
  db.putSync('k', 1, { txn })
  expect(() => txn.discardSync()).toThrow(coded('EINVAL'))
  txn.prepareSync('xid')
  txn.discardSync()
  expect(() => txn.commitSync()).toThrow(coded('EINVAL', /discarded/))
  expect(await outcomeOf(env.transaction((txn) => db.get('k', { txn }), { noWait: true }))).toBe('DB_LOCK_NOTGRANTED')
  const [recovered] = await env.recoverPrepared()
  recovered.commitSync()
  expect([recovered.id, db.getSync('k')]).toEqual([txn.id, 1])
})

test('a refused prepare leaves the transaction usable, and a prepared one can only end', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const controller = new AbortController()
  const txn = env.begin({ signal: controller.signal })
  await expect(txn.prepare('é'.repeat(65))).rejects.toEqual(coded('EINVAL', /130 bytes/))
  await expect(txn.prepare(7)).rejects.toEqual(coded('EINVAL'))
  await expect(txn.discard()).rejects.toEqual(coded('EINVAL'))
  await db.put('k', 1, { txn })
  await txn.prepare('xid')
  await expect(db.get('k', { txn })).rejects.toEqual(coded('EINVAL', /only commit or abort/))
  await expect(txn.prepare('again')).rejects.toEqual(coded('EINVAL'))
  expect(() => env.begin({ parent: txn })).toThrow(coded('EINVAL'))
  controller.abort()
  await txn.commit()
  expect(await db.get('k')).toBe(1)
})
