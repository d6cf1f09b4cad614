import { expect } from 'vitest'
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

/** Where each site lives, and how it joins. `network` is one of those in `managed-group.js`. */
export const planGroup = (network, ids, options) =>
  ids.map((envId) => ({
    home: scratchDirectory(),
    join: {
      envId,
      secret: 'a secret of this test',
      forwardWrites: true,
      ackTimeoutMs: PATIENCE_MS,
      ...network.optionsFor(ids),
      ...options,
    },
  }))

/** Three processes run the bank, while each of the signals is sent to the master of the moment. */
export async function checkForwardedBank(network, signals) {
  const plans = planGroup(network, [0, 1, 2])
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

  for (const signal of signals) {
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
}
