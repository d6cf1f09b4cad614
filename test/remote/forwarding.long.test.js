import { expect, test } from 'vitest'
import { tcpNetwork } from '../replication/managed-group.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { checkForwardedBank, planGroup } from './forwarded-bank.js'
import { processOn, startProcess } from './processes.js'

const startGroup = async (ids, options) => planGroup(await tcpNetwork(4), ids, options)

test('three sites run one program while masters are killed and paused, with no error and nothing lost or doubled', async () => {
  await checkForwardedBank(await tcpNetwork(3), ['SIGKILL', 'SIGSTOP', 'SIGKILL'])
})

test('handles from before the join forward too, blocking or not', async () => {
  const plans = await startGroup([1, 2], { ackTimeoutMs: PATIENCE_MS })
  const [master, client] = [startProcess(), startProcess()]
  const join = (state, join) => state.env.replication.join(join)
  await master.run(async (state, home) => {
    const env = (state.env = await state.open(home))
    state.pets = await env.openDatabase('pets')
    await state.pets.put('Tom', 1)
    state.cursor = state.pets.cursor()
    await state.cursor.first()
  }, plans[0].home)
  await client.run(async (state, home) => void (state.env = await state.open(home)), plans[1].home)
  await Promise.all([master.run(join, plans[0].join), client.run(join, { ...plans[1].join, priority: 0 })])
  for (const site of [master, client]) await site.run(({ env }) => env.replication.ready())

  expect(await master.run(({ cursor, pets }) => [cursor.updateSync(2), pets.getSync('Tom')])).toEqual([true, 2])
  const found = await client.run(async ({ env }) => {
    const pets = await env.openDatabase('pets')
    const users = await env.openDatabase('users', { indexes: { email: { key: 'email', unique: true } } })
    env.transactionSync((txn) => users.putSync(pets.incrementSync('Tom', 1, { txn }), { email: 'a@b' }, { txn }))
    const refusal = await users.put(4, { email: 'a@b' }).catch(({ code }) => code)
    return [pets.getSync('Tom'), users.index('email').getSync('a@b').key, refusal, env.repStat().role]
  })
  expect(found).toEqual([3, 3, 'DB_KEYEXIST', 'client'])
})

test("a process still reads its own write after its site's owner is killed", async () => {
  const plans = await startGroup([1, 2, 3], { ackTimeoutMs: PATIENCE_MS })
  const owners = await Promise.all(plans.map(({ home }) => processOn(home)))
  const other = await processOn(plans[1].home)
  const join = ({ env }, options) => env.replication.join(options)
  await Promise.all(owners.map((owner, at) => owner.run(join, { ...plans[at].join, priority: [100, 0, 0][at] })))
  await other.run(join, { ...plans[1].join, priority: 0 })
  await other.run(async (state) => (state.pets = await state.env.openDatabase('pets')).put('Tom', 1))
  await owners[1].kill()
  expect(await other.run(({ pets }) => pets.get('Tom'))).toBe(1)
})

test('a write whose majority does not return has an unknown outcome', async () => {
  const plans = await startGroup([1, 2], { ackTimeoutMs: 200 })
  const [master, client] = [startProcess(), startProcess()]
  async function join(state, { home, join }, priority) {
    state.env = await state.open(home)
    await state.env.replication.join({ ...join, priority })
  }
  await Promise.all([master.run(join, plans[0], 100), client.run(join, plans[1], 0)])
  await master.run((state) =>
    state.until(async () => (state.pets = await state.env.openDatabase('pets').catch(() => {}))),
  )
  const put = () => master.run(({ pets }) => pets.put('Rex', 1).catch(({ code }) => code))
  await until(async () => (await put()) === undefined)

  await client.kill()
  expect(await put()).toBe('DB_REP_UNKNOWN_OUTCOME')
  await master.run(({ env }) => env.close())
})

test('a signal and close end the calls that wait for a master who does not come', async () => {
  const plans = await startGroup([1, 2], { ackTimeoutMs: PATIENCE_MS })
  const [master, client] = [startProcess(), startProcess()]
  async function join(state, { home, join }, priority) {
    const env = (state.env = await state.open(home))
    await env.replication.join({ ...join, priority })
    state.jobs = await env.openDatabase('jobs', { type: 'queue' })
  }
  await Promise.all([master.run(join, plans[0], 100), client.run(join, plans[1], 0)])
  await master.kill()

  const outcomes = await client.run(async ({ env, jobs, until }) => {
    await until(() => !env.replication.sites()[0].isConnected)
    const waitWith = (signal) =>
      Promise.all(
        [
          env.transaction((txn) => jobs.consume({ txn, wait: true }), { signal }),
          jobs.consume({ wait: true, signal }),
          jobs.compact({ signal }),
        ].map((call) => call.catch((error) => error.code ?? error)),
      )
    const stop = new AbortController()
    const [signalled, closed] = [waitWith(stop.signal), waitWith(undefined)]
    stop.abort('stopped')
    await signalled
    await env.close()
    return [await signalled, await closed]
  })
  expect(outcomes).toEqual([Array(3).fill('stopped'), Array(3).fill('EINVAL')])
})

test("a site's other processes forward too, and go on when the site's owner and then its master is replaced", async () => {
  const plans = await startGroup([1, 2, 3])
  const owners = await Promise.all(plans.map(({ home }) => processOn(home)))
  const other = await processOn(plans[1].home)
  const join = ({ env }, options) => env.replication.join(options)
  await other.run(async (state, home) => void (state.second = await state.open(home, { shared: true })), plans[1].home)
  await Promise.all(owners.map((owner, at) => owner.run(join, { ...plans[at].join, priority: [100, 0, 1][at] })))
  await other.run(join, { ...plans[1].join, priority: 0 })

  const found = await other.run(async (state) => {
    const { env, second } = state
    const counts = (state.counts = await env.openDatabase('counts', { changeFeed: true }))
    const ids = await env.openSequence('ids')
    const feed = env.changes({ databases: ['counts'], consumer: 'reader' })
    const same = await second.openDatabase('counts')
    const inBoth = env.transactionSync(
      (txn) => (counts.putSync('a', ids.nextSync(), { txn }), same.getSync('a', { txn })),
    )
    const seen = [inBoth, counts.getSync('a'), (await feed.next()).value.changes[0].key, env.repStat().role]
    await Promise.all([feed.return(), second.close()])
    async function count(key, add) {
      while (!state.isOver) {
        const expected = (state.done[key] ?? 0) + 1
        const values = [await add(key), await counts.get(key)]
        if (values.some((value) => value !== expected)) throw new Error(`${key} is ${values}, not ${expected}`)
        state.done[key] = expected
      }
    }
    state.done = {}
    state.working = Promise.all([
      count('alone', (key) => counts.increment(key)),
      count('function', (key) => env.transaction((txn) => counts.increment(key, 1, { txn }))),
    ])
    return seen
  })
  expect(found).toEqual([1, 1, 'a', 'client'])
  const goesOn = () =>
    other.run(({ done, until, working }) => {
      const before = { alone: 0, function: 0, ...done }
      return Promise.race([working, until(() => done.alone > before.alone + 5 && done.function > before.function + 5)])
    })
  await goesOn()
  await owners[1].kill()
  await goesOn()
  const roles = await Promise.all([0, 2].map((at) => owners[at].run(({ env }) => env.repStat().role)))
  await owners[roles[0] === 'master' ? 0 : 2].kill()
  await goesOn()
  await other.run((state) => ((state.isOver = true), state.working.then(() => state.env.close())))
})
