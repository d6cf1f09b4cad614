import { once } from 'node:events'
import { expect } from 'vitest'
import { coded } from '../support/environments.js'
import { formatOf } from '../support/features.js'
import { until } from '../support/waiting.js'
import { ManagedGroup } from './managed-group.js'

const WRITERS = 4

/** Counts up on whichever site is master. The only error that it puts up with is that a site is not. */
function keepCounting(group) {
  const load = { counts: Array(WRITERS).fill(0), errors: [], isOn: true }
  async function countOnce(key) {
    const env = group.envs[await group.master()]
    const db = await env.openDatabase('counters')
    if (key % 2 === 0) await db.put(key, load.counts[key] + 1)
    else await env.transaction(async (txn) => db.put(key, ((await db.get(key, { txn })) ?? 0) + 1, { txn }))
    load.counts[key]++
  }
  const writers = load.counts.map(async (_, key) => {
    while (load.isOn)
      await countOnce(key).catch((error) => error.code === 'DB_REP_NOTMASTER' || load.errors.push(error))
  })
  load.goesOn = () => {
    const before = [...load.counts]
    return until(() => load.errors.length > 0 || load.counts.every((count, key) => count > before[key] + 5))
  }
  load.stop = async () => {
    load.isOn = false
    await Promise.all(writers)
    expect(load.errors).toEqual([])
  }
  return load
}

const idsAt = (env) => env.replication.sites().map(({ envId }) => envId)

/** Replaces two of a group's three sites under load, the master among them, with one site away all the while. */
export async function checkMemberChanges(network) {
  const group = new ManagedGroup(network)
  const { envs } = group
  await Promise.all([0, 1, 2].map((id) => group.start(id, [0, 1, 2], { priority: id === 2 ? 0 : 100 })))
  await Promise.all(envs.map((env) => env.replication.ready()))
  const first = await group.master()
  const second = 1 - first
  const load = keepCounting(group)
  await load.goesOn()

  const becameMaster = once(envs[second].replication, 'master')
  await envs[first].replication.handOver()
  expect(envs[second].repStat().role).toBe('master')
  await becameMaster
  const notMaster = { code: 'DB_REP_NOTMASTER', masterId: second, masterAddress: network.addressOf(second) }
  await expect(envs[first].replication.handOver()).rejects.toMatchObject(notMaster)
  await expect(envs[first].openDatabase('new')).rejects.toMatchObject(notMaster)
  await expect((await envs[first].openDatabase('counters')).put(9, 9)).rejects.toMatchObject(notMaster)
  await expect(envs[second].replication.handOver(2)).rejects.toEqual(coded('EINVAL', /priority 0/))
  await expect(envs[second].replication.removeSite(7)).rejects.toEqual(coded('EINVAL', /not a member/))
  expect(formatOf(envs[second].home).features).toBeUndefined()
  await load.goesOn()

  await group.stop(2)
  const added = envs[second].replication.addSite(3, network.addressOf(3))
  await until(() => envs[second].replication.sites()[3]?.role === 'joining')
  await group.start(3, [0, 1, 2, 3])
  await added
  expect(envs[second].replication.sites()[3]).toMatchObject({ envId: 3, role: 'client', isConnected: true })
  expect(formatOf(envs[3].home).features).toEqual(['membership'])

  await envs[second].replication.removeSite(first)
  await group.warned(new RegExp(`site ${first} is not among its group's sites`))
  await group.start(2, [0, 1, 2], { priority: 0 })
  await group.warned(/join lists the sites \[0, 1, 2\], but the group has stored \[., 2, 3\]/)
  await envs[2].replication.ready()
  await envs[second].replication.removeSite(second)
  expect([await group.master(), idsAt(envs[3])]).toEqual([3, [2, 3]])
  await load.goesOn()
  await load.stop()

  const position = await envs[3].position()
  await envs[2].replication.waitFor(position)
  const counters = await envs[2].openDatabase('counters')
  expect(await counters.getMany([...load.counts.keys()])).toEqual(load.counts)
  await until(() => envs[3].repStat().lagBytes === 0 && envs[2].repStat().lagBytes === 0)
  expect(envs[3].repStat()).toMatchObject({ sites: 2, connectedSites: 2 })
  for (const id of [first, second]) expect(envs[id].repStat()).toMatchObject({ role: 'client', masterId: undefined })
}
