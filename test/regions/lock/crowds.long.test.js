import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Conflicts } from '../../../dist/src/regions/lock/conflicts.js'
import { IntervalTrees } from '../../../dist/src/regions/lock/interval-tree.js'
import { TxnTable } from '../../../dist/src/regions/txn/txn-table.js'
import { Sleeper } from '../../../dist/src/runtime/memory/sleeper.js'
import { newDatabase } from '../../support/locking.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { inThread } from '../../support/threads.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))

/** Counts the calls of a method, and how often this thread looks at what a promise waits for. */
function countWork(type, method) {
  const work = { calls: 0, looks: 0 }
  const [counted, { sleep }] = [type.prototype[method], Sleeper.prototype]
  type.prototype[method] = function (...args) {
    work.calls++
    return counted.apply(this, args)
  }
  Sleeper.prototype.sleep = function (wait, ...rest) {
    const { ready } = wait
    wait.ready = () => (work.looks++, ready())
    return sleep.call(this, wait, ...rest)
  }
  // The periodic look at all of them goes by time, and not by their number.
  const { pollSoon } = Sleeper.prototype
  const quiet = vi.spyOn(Sleeper.prototype, 'pollSoon').mockImplementation(function (channel) {
    if (channel !== undefined) pollSoon.call(this, channel)
  })
  onTestFinished(() => {
    type.prototype[method] = counted
    Sleeper.prototype.sleep = sleep
    quiet.mockRestore()
  })
  return work
}

describe('with thousands on one key or queue, each costs a few looks', () => {
  const COUNT = 3000
  const expectFew = ({ calls, looks }) => expect(Math.max(calls, looks) / COUNT).toBeLessThan(8)

  test.for(['readers', 'writers', 'writers that are called off'])('%s', async (kind) => {
    const env = await environmentWith()
    const db = await newDatabase(env)
    const work = countWork(Conflicts, 'between')
    const first = env.begin()
    await db.put('key', 0, { txn: first })
    const controllers = times(COUNT, () => new AbortController())
    const txns = controllers.map(({ signal }) => env.begin({ signal }))
    const calls = txns.map((txn) =>
      db.get('key', { txn, forUpdate: kind !== 'readers' }).then(
        () => txn.commit(),
        () => txn.abort(),
      ),
    )
    if (kind.includes('called off'))
      for (const [index, controller] of controllers.entries()) await (controller.abort(), calls[index])
    await first.commit()
    await Promise.all(calls)
    expectFew(work)
  })

  test.for(['alone', 'in transactions'])('consumers %s', async (how) => {
    const env = await environmentWith()
    const queue = await newDatabase(env, {}, { type: 'queue' })
    const work = countWork(Conflicts, 'between')
    const consume = (txn) => queue.consume({ wait: true, txn })
    const consumers = times(COUNT, () => (how === 'alone' ? consume() : env.transaction(consume)))
    for (let job = 0; job < COUNT; job++) await Promise.all([queue.append(job), job > 600 && consumers[job - 600]])
    expect(new Set((await Promise.all(consumers)).map(({ value }) => value)).size).toBe(COUNT)
    expectFew(work)
  })
})

test('a deadlock is found beside, and through, a long queue', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const [older, younger] = [env.begin(), env.begin()]
  await db.get('hot', { txn: older })
  await db.put('other', 1, { txn: younger })
  const crowd = times(1000, () => env.begin()).map((txn) =>
    db.put('hot', 1, { txn }).then(
      () => txn.commit(),
      () => txn.abort(),
    ),
  )
  const behind = db.get('hot', { txn: younger }).then(() => younger.commit())
  // Each writer that heads the queue is the youngest of a cycle.
  await db.put('other', 2, { txn: older })
  await Promise.all([older.commit(), behind, ...crowd])
})

test(`a put beside 4,000 ranges compares few of them, and is kept out of each (seed ${seedOr(1)})`, async () => {
  const env = await environmentWith()
  const db = await newDatabase(env)
  const random = randomIntegers(seedOr(1))
  const holders = times(80, () => env.begin())
  const ranges = times(4000, (index) => {
    const [gte, txn] = [random(100_000), holders[index % holders.length]]
    const range = { gte, lt: gte + 1 + random(index % 100 === 0 ? 300 : 10), txn }
    db.countSync(range)
    return range
  })
  const ended = new Set(holders.filter(() => random(3) === 0))
  for (const txn of ended) txn.abortSync()
  const work = countWork(IntervalTrees, 'compareTo')
  const keys = times(1000, () => random(100_000))
  const isRefused = (key) => {
    const txn = env.begin({ noWait: true })
    try {
      return void db.putSync(key, 1, { txn })
    } catch ({ code }) {
      return code === 'DB_LOCK_NOTGRANTED'
    } finally {
      txn.abortSync()
    }
  }
  const isHeld = (key) => ranges.some(({ gte, lt, txn }) => !ended.has(txn) && gte <= key && key < lt)
  expect(keys.filter(isRefused)).toEqual(keys.filter(isHeld))
  expect(work.calls / keys.length).toBeLessThan(100)
  for (const txn of holders) if (!ended.has(txn)) txn.abortSync()
})

test("a lock that another thread takes with a transaction's id, just as that ends, is refused", async () => {
  const env = await environmentWith()
  const txn = env.begin()
  const [TURN, ASKED] = [1, 2]
  const word = new Int32Array(new SharedArrayBuffer(4))
  const asking = inThread(
    env,
    ({ env }, { word, id }) => {
      Atomics.store(word, 0, -1)
      Atomics.wait(word, 0, -1)
      try {
        return env.locks.getSync(id, 'object', 'write') && 'granted'
      } catch (error) {
        return error.code
      } finally {
        Atomics.store(word, 0, 2)
        Atomics.notify(word, 0)
      }
    },
    { word, id: txn.id },
  )
  await until(() => word[0] === -1)
  // The other thread asks after the locks have been released, and before the slot is.
  const { close } = TxnTable.prototype
  const closing = vi.spyOn(TxnTable.prototype, 'close').mockImplementation(function (slot) {
    Atomics.store(word, 0, TURN)
    Atomics.notify(word, 0)
    while (Atomics.load(word, 0) !== ASKED) Atomics.wait(word, 0, TURN)
    close.call(this, slot)
  })
  txn.commitSync()
  closing.mockRestore()
  expect([await asking, env.lockStat().locks]).toEqual(['EINVAL', 0])
})
