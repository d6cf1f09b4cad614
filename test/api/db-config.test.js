import fs from 'node:fs'
import path from 'node:path'
import { open } from 'clowderdb'
import { expect, onTestFinished, test, vi } from 'vitest'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'

function homeWith(...lines) {
  const home = scratchDirectory()
  fs.writeFileSync(path.join(home, 'DB_CONFIG'), `\ufeff${lines.join('\r\n')}`)
  return home
}

test("DB_CONFIG overrules the options, in Berkeley DB's units", async () => {
  const emitWarning = vi.spyOn(process, 'emitWarning').mockImplementation(() => undefined)
  onTestFinished(() => emitWarning.mockRestore())
  const home = homeWith(
    '# tuned by hand',
    'set_cachesize 0 4194304 1',
    'set_lk_max_locks 500',
    'SET_LK_MAX_LOCKERS\t400',
    'set_lk_max_objects 300',
    'set_lock_timeout 20000',
    'set_txn_timeout 90000000',
    'set_tx_max 50',
    'set_lg_max 65536',
    'set_flags DB_TXN_NOSYNC',
    'log_set_config DB_LOG_AUTO_REMOVE off',
    'rep_set_request 1000 8000',
    'rep_set_priority 0',
    'set_lg_bsize 32768',
  )
  const env = await openEnvironment({ cacheSize: 2 ** 25, maxLocks: 9, lockTimeoutMs: 0, durability: 'sync' }, home)
  expect(emitWarning.mock.calls).toEqual([[expect.stringMatching(/line 14: "set_lg_bsize/), 'ClowderWarning']])
  expect(env.bufferStat().cacheSize).toBe(4194304)
  expect(env.txnStat().maxTransactions).toBe(50)
  const limits = { maxLocks: 500, maxLockers: 400, maxObjects: 300, lockTimeoutMs: 20, txnTimeoutMs: 90_000 }
  expect(env.lockStat()).toMatchObject(limits)

  const pets = await env.openDatabase('pets')
  const txn = env.begin()
  await pets.put('Tom', 'x'.repeat(300_000), { txn })
  await expect(pets.put('Tom', 'cat')).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
  await txn.commit()
  await env.checkpoint()
  expect(env.logStat().files).toBeGreaterThan(4)

  const { replication } = env
  expect(replication.getRequest()).toEqual({ minMicroseconds: 1000, maxMicroseconds: 8000 })
  replication.setRequest(5, 6)
  expect(replication.getRequest()).toEqual({ minMicroseconds: 5, maxMicroseconds: 6 })
  await expect(replication.start({ role: 'master', priority: 9 })).rejects.toEqual(coded('EINVAL', /priority 0/))
})

test('a misspelt directive is refused by line, and nothing is created', async () => {
  const home = homeWith('', 'set_cachsize 0 4194304 1')
  await expect(open(home)).rejects.toEqual(coded('EINVAL', /DB_CONFIG line 2: .*set_cachesize/))
  expect(fs.readdirSync(home)).toEqual(['DB_CONFIG'])
})

test('an edit for the next start does not lock out those who join this one', async () => {
  const home = homeWith('set_cachesize 0 4194304 1')
  await openEnvironment({}, home)
  fs.writeFileSync(path.join(home, 'DB_CONFIG'), 'set_cachesize 0 8388608 1')
  const joined = await openEnvironment({ cacheSize: 2 ** 25 }, home)
  expect(joined.bufferStat().cacheSize).toBe(4194304)
  await expect(open(home, { maxLocks: 9 })).rejects.toEqual(coded('EINVAL', /maxLocks/))
})
