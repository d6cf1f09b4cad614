import { expect, onTestFinished, test } from 'vitest'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { HandGroup } from '../replication/hand-group.js'
import { CHAIN_KEYS, Chains } from '../support/chains.js'
import { PASSING_FAULTS } from '../support/passing-faults.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { isPending, PATIENCE_MS, until } from '../support/waiting.js'
import { inWorker } from './rig/in-worker.js'

const seed = seedOr(1)
const FAULTS = Object.keys(PASSING_FAULTS)

test.for([seed, seed + 1, seed + 2])(
  'no crash takes back what a chain of commits has returned (seed %i)',
  async (seed) => {
    const { passedEarly, states } = await inWorker('./chains.js', 'cutChains', seed, { rounds: 14 })
    expect(Math.min(passedEarly, states)).toBeGreaterThan(20)
  },
)

test.for(FAULTS)('the power cuts notice when %s', async (fault) => {
  await expect(inWorker('./chains.js', 'cutChains', 1, { fault, rounds: 20 })).rejects.toThrow(/a crash took back/)
})

test(`no snapshot sees a commit without those that it depended on (seed ${seed})`, async () => {
  expect(await inWorker('./chains.js', 'anomaliesOfChains', seed)).toEqual([])
})

test('the history checker notices when one does', async () => {
  expect(await inWorker('./chains.js', 'anomaliesOfChains', 1, FAULTS[0])).toContain('G-single')
})

/** Runs chains on a master, cuts it off with an append to each list in its log, and returns what the next master lacks. */
async function lostInFailover(fault) {
  const options = { acks: 'quorum', sites: 3, ackTimeoutMs: PATIENCE_MS }
  const group = await HandGroup.started(3, options)
  const [old, ...clients] = group.sites
  const db = await old.env.openDatabase('chains')
  const chains = new Chains(old.env, db, randomIntegers(seed))
  await chains.run(8, 15)
  expect(old.env.lockStat().passedEarly).toBeGreaterThan(10)
  const [copy] = await Promise.all(clients.map((client) => group.converged(db, client)))

  group.isolate(old.id)
  if (fault) onTestFinished(PASSING_FAULTS[fault]())
  const doomed = CHAIN_KEYS.map((key) => chains.append(key, 'none', 0).catch(({ code }) => code))
  await until(() => engineClientOf(old.env).open.filter(({ txn }) => txn.commitEnd !== 0).length === CHAIN_KEYS.length)
  const readers = ['read', 'throw', 'begin', 'snapshot', 'plain'].map(async (kind) => {
    const attempt = await chains[kind](0, 'none', 1).catch(() => undefined)
    for (const [, key, list] of attempt?.operations ?? []) chains.returned.push([key, list])
  })
  await isPending(Promise.all(readers))

  await clients[0].env.replication.start({ ...options, role: 'master' })
  await copy.put('later', [])
  const lists = await copy.getMany(CHAIN_KEYS)
  await old.env.replication.start({ ...options, role: 'client' })
  group.heal()
  expect(await Promise.all(doomed)).toEqual(CHAIN_KEYS.map(() => 'DB_REP_UNKNOWN_OUTCOME'))
  await Promise.all(readers)
  await group.converged(copy, old)
  return chains.lostFrom(lists, () => true)
}

test(`no failover takes back what a chain of commits has returned (seed ${seed})`, async () => {
  expect(await lostInFailover()).toEqual([])
})

test.for(FAULTS)('the failover test notices when %s', async (fault) => {
  expect(await lostInFailover(fault)).not.toEqual([])
})
