import { expect, test } from 'vitest'
import { freePorts } from '../replication/network/helpers.js'
import { scratchDirectory } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { startProcess } from './processes.js'

const ACCOUNTS = 20

/** The same program for every site. */
async function bank(state, home, join, accountCount) {
  const env = (state.env = await state.open(home))
  await env.replication.join(join)
  const accounts = await env.openDatabase('accounts')
  const ledger = await env.openDatabase('ledger', { type: 'queue' })
  const ids = await env.openSequence('ids')
  Object.assign(state, { accounts, ledger, acknowledged: [], errors: [] })
  const pick = () => Math.floor(Math.random() * accountCount)
  async function work() {
    while (!state.isOver) {
      const [id, from, to] = [await ids.next(), pick(), pick()]
      const transfer = async (txn) => {
        await accounts.put(from, ((await accounts.get(from, { txn })) ?? 0) - 1, { txn })
        await accounts.increment(to, 1, { txn })
        return ledger.append({ id, from, to }, { txn })
      }
      const number = await (id % 4 === 0 ? ledger.append({ id }) : env.transaction(transfer))
      if (ledger.getSync(number)?.id !== id) throw new Error(`this site does not see its own write of ${id}`)
      state.acknowledged.push(id)
    }
  }
  state.working = Promise.all([work(), work()]).catch((error) => state.errors.push(error.stack))
}

async function startGroup(ids, options) {
  const ports = await freePorts(ids.length)
  const sites = Object.fromEntries(ids.map((id, index) => [id, `127.0.0.1:${ports[index]}`]))
  return ids.map((envId) => ({
    home: scratchDirectory(),
    join: { envId, sites, secret: 'a secret of this test', forwardWrites: true, ...options },
  }))
}

test('three sites run one program while masters are killed and paused, with no error and nothing lost or doubled', async () => {
  const plans = await startGroup([1, 2, 3], { ackTimeoutMs: PATIENCE_MS })
  const acknowledged = []
  async function start({ home, join }) {
    const site = startProcess()
    await site.run(bank, home, join, ACCOUNTS)
    return site
  }
  async function collect(site) {
    const [ids, errors] = await site.run((state) => [state.acknowledged.splice(0), state.errors])
    expect(errors).toEqual([])
    return acknowledged.push(...ids) && ids.length > 0
  }
  const allWork = (sites) => Promise.all(sites.map((site) => collect(site).then(() => until(() => collect(site)))))
  const sites = await Promise.all(plans.map(start))

  for (const signal of ['SIGKILL', 'SIGSTOP', 'SIGKILL']) {
    await allWork(sites)
    const roles = () => Promise.all(sites.map((site) => site.run(({ env }) => env.repStat().role)))
    const index = (await until(async () => (await roles()).indexOf('master') + 1)) - 1
    const others = sites.filter((_, at) => at !== index)
    if (signal === 'SIGKILL') await sites[index].kill()
    else sites[index].signal(signal)
    await allWork(others)
    await allWork(others)
    if (signal === 'SIGKILL') sites[index] = await start(plans[index])
    else sites[index].signal('SIGCONT')
  }
  await allWork(sites)
  for (const site of sites) await site.run((state) => ((state.isOver = true), state.working))
  for (const site of sites) await collect(site)

  for (const site of sites) {
    const [entries, balances, { problems }] = await site.run(async ({ env, accounts, ledger }) => {
      await accounts.put('last', 0)
      const stored = [await ledger.range().toArray(), await accounts.range().toArray()]
      return [...stored, await env.verify()]
    })
    const ids = new Set(entries.map(({ value }) => value.id))
    expect([ids.size, acknowledged.filter((id) => !ids.has(id)), problems]).toEqual([entries.length, [], []])
    const sumOf = (key) => entries.reduce((sum, { value }) => sum + (value.to === key) - (value.from === key), 0)
    expect(balances.filter(({ key, value }) => value !== sumOf(key))).toEqual([])
  }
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
