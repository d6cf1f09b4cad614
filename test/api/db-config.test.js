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

test("counts that were sized for page locks limit env.locks, and no transaction's records", async () => {
  const env = await openEnvironment({}, homeWith('set_lk_max_locks 20', 'set_lk_max_objects 20'))
  const locker = env.locks.createLocker()
  for (let count = 0; count < 20; count++) env.locks.getSync(locker, `object ${count}`, 'write')
  expect(() => env.locks.getSync(locker, 'one more', 'write')).toThrow(coded('ENOMEM', /maxLocks/))
  const db = await env.openDatabase('many')
  env.transactionSync((txn) => {
    for (let key = 0; key < 3000; key++) db.putSync(key, key, { txn })
  })
  expect([...db.rangeSync()]).toHaveLength(3000)
})

test("DB_TXN_NOWAIT and DB_TXN_SNAPSHOT are transactions' defaults", async () => {
  const env = await openEnvironment({}, homeWith('set_flags DB_TXN_NOWAIT', 'set_flags DB_TXN_SNAPSHOT'))
  const db = await env.openDatabase('pets')
  await db.put('Tom', 'old')
  const [writer, reader, locking] = [env.begin(), env.begin(), env.begin({ isolation: 'serializable' })]
  await db.put('Tom', 'new', { txn: writer })
  await expect(db.get('Tom', { txn: locking })).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
  await expect(db.put('Tom', 'lone')).rejects.toEqual(coded('DB_LOCK_NOTGRANTED'))
  const patient = env.transaction((txn) => db.get('Tom', { txn }), { isolation: 'serializable', noWait: false })
  await writer.commit()
  expect([await db.get('Tom', { txn: reader }), await patient]).toEqual(['old', 'new'])
})

test("replication's directives overrule the options of its calls", async () => {
  const home = homeWith(
    'rep_set_nsites 3',
    'repmgr_set_ack_policy DB_REPMGR_ACKS_ALL',
    'rep_set_timeout DB_REP_ACK_TIMEOUT 20000',
    'rep_set_timeout DB_REP_ELECTION_TIMEOUT 20000',
  )
  const env = await openEnvironment({}, home)
  const db = await env.openDatabase('pets')
  await env.replication.setTransport(1, () => {})
  await env.replication.start({ role: 'client' })
  await expect(env.replication.elect({ sites: 1, timeoutMs: 2 ** 30 })).rejects.toEqual(coded('DB_REP_UNAVAIL'))
  await env.replication.start({ role: 'master', acks: 'none', ackTimeoutMs: 2 ** 30 })
  await expect(db.put('Tom', 'cat')).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME', /20 ms/))
})
