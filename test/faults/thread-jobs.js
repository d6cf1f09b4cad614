import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { PagePool } from '../../dist/src/regions/buffer/page-pool.js'
import { Log } from '../../dist/src/regions/log/log.js'
import { Driver } from '../../dist/src/runtime/memory/driver.js'
import { Mutexes } from '../../dist/src/runtime/memory/mutexes.js'
import { ACCOUNTS, BALANCE, openAccounts, totalOf, transfer, transferSync } from './bank.js'
import { appendEntry } from './rig/watched-disk.js'

function freeze(say) {
  say('there')
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)
}

const PLACES = {
  latch: [PagePool.prototype, 'markDirty'],
  mutex: [Mutexes.prototype, 'unlock'],
  sync: [Log.prototype, 'writeUnguarded'],
  /** Outside the gate, between a commit's record and its sync. */
  commit: [Driver.prototype, 'block'],
}

export const get = ({ db }, key) => db.get(key)
export const put = ({ db }, key, value) => db.put(key, value)
export const putSync = ({ db }, key, value) => db.putSync(key, value)
export const createIndexSync = ({ db }, name, definition) => db.createIndexSync(name, definition)
export const call = ({ env }, method, ...args) => env[method](...args)
export const openBank = ({ env, db }) => openAccounts(env, db)

/** As an idle piscina worker is. */
export const freezeIdle = ({ say }) => freeze(say)

export function freezeInTransaction({ env, db, say }) {
  db.putSync('held', 1, { txn: env.begin() })
  freeze(say)
}

export function stopInside({ env, db, say }, place, key) {
  const txn = env.begin({ durability: 'sync' })
  db.putSync(key, 'first', { txn })
  const [prototype, method] = PLACES[place]
  prototype[method] = () => freeze(say)
  if (place === 'latch' || place === 'mutex') db.putSync([key, 2], 'second', { txn })
  txn.commitSync()
}

/** Takes one of everything that a thread can hold, and then stops in the way asked. */
export async function holdAndEnd({ env, db, say }, ending) {
  const txn = env.begin()
  db.putSync('held', 'by the dead', { txn })
  db.putSync('child', 'of the dead', { txn: env.begin({ parent: txn }) })
  env.locks.getSync(env.locks.createLocker(), 'own', 'write')
  db.rangeSync()
  void db.put('awaited', 'by the dead')
  if (ending === 'terminate') freeze(say)
  say('there')
  setImmediate(() => (ending === 'exit' ? process.exit(1) : assert.fail('thrown on purpose')))
}

export function prepareAndFreeze({ env, db, say }, key) {
  const txn = env.begin()
  db.putSync(key, 'prepared', { txn })
  txn.prepareSync(key)
  stopInside({ env, db, say }, 'latch', 'victim')
}

/** Notes in the disk's journal each transfer that has been acknowledged. */
export async function transferOnRecord({ env, db }, journal, teller, count) {
  for (let done = 1; done <= count; done++) {
    await (teller % 2 ? transferSync : transfer)(env, db, teller)
    appendEntry(journal, ['promise', { [teller]: done }])
  }
}

/** Resolves to the codes with which calls of every sort have failed. */
export async function tryEverything({ env, db }) {
  const calls = [
    () => db.get('key'),
    () => db.getSync('key'),
    () => db.putSync('key', 1),
    () => db.range(),
    () => env.transaction(() => undefined),
    () => env.locks.createLocker(),
    () => env.lockStat(),
    () => env.checkpoint(),
    () => env.openDatabase('bank'),
  ]
  const codes = await Promise.all(
    calls.map((call) =>
      Promise.resolve()
        .then(call)
        .then(
          () => 'no error',
          ({ code }) => code,
        ),
    ),
  )
  return [...new Set(codes)]
}

/** `words[0]` says stop, and `words[teller]` counts the transfers that were acknowledged. */
export async function keepTransferring({ env, db, say }, words, teller, style) {
  for (let round = 0; Atomics.load(words, 0) === 0; round++) {
    const options = {
      durability: ['sync', 'write', 'none'][round % 3],
      isolation: round % 5 === 0 ? 'snapshot' : 'serializable',
    }
    if (style === 'async') await transfer(env, db, teller, options)
    else transferSync(env, db, teller, options)
    Atomics.add(words, teller, 1)
    if (round === 0) say('there')
    if (round % 8 === 0) assert.equal(totalOf(db), ACCOUNTS * BALANCE)
    if (round % 8 === 4) db.putSync(['lone', teller, round], round, { noOverwrite: true })
    if (round % 8 === 5) assert.equal(await db.delete(['lone', teller, round - 1]), true)
    // Others share the cores, and the threads that a restart needs must get theirs.
    if (style !== 'victim' && round % 6 === 5) await sleep(10)
  }
}
