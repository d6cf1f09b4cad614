import { prometheusText } from 'clowderdb/metrics'
import { expect, test } from 'vitest'
import { coded, openEnvironment, requestRestart } from '../support/environments.js'
import { isPending, until } from '../support/waiting.js'
import { clowder } from '../tooling/cli/clowder.js'
import { ManagedGroup, tcpNetwork } from './managed-group.js'
import { checkMemberChanges } from './member-changes.js'

test('a group over TCP hands over, and adds and removes sites, under load', async () => {
  await checkMemberChanges(await tcpNetwork(4))
})

test('a group of one grows with the command, reads its own writes, and remembers its members', async () => {
  const network = await tcpNetwork(2)
  const group = new ManagedGroup(network)
  const first = await group.start(0, [0])
  const sites = (env, ...args) => clowder(['sites', '-h', env.home, ...args])
  await first.replication.ready()
  const db = await first.openDatabase('data')
  await expect(first.replication.handOver()).rejects.toEqual(coded('DB_REP_UNAVAIL', /no other site/))
  await expect(first.replication.removeSite(0)).rejects.toEqual(coded('EINVAL', /only site/))
  await expect(first.replication.addSite(1)).rejects.toEqual(coded('EINVAL', /host:port/))
  await expect(first.replication.addSite(1, network.addressOf(0))).rejects.toEqual(
    coded('EINVAL', /site 0 is a member/),
  )

  const second = await group.start(1, [0, 1])
  const { stdout } = await sites(first, 'add', '1', network.addressOf(1))
  expect(stdout).toMatch(
    /^site +role +connected +lag bytes +address\n0 +master +yes +0 +127.*\n1 +client +yes +\d+ +127/,
  )
  await second.replication.waitFor(await first.position())
  const copy = await second.openDatabase('data')
  for (let count = 0; count < 50; count++) {
    await db.put('count', count)
    await second.replication.waitFor(await first.position())
    expect(copy.getSync('count')).toBe(count)
  }
  expect(prometheusText(first)).toMatch(/^clowderdb_site_lag_bytes{rep_member="1"} \d+$/m)
  expect(await sites(second, 'remove', '0')).toMatchObject({ stderr: expect.stringContaining('DB_REP_NOTMASTER') })
  expect(JSON.parse((await sites(first, 'hand-over', '1', '--json')).stdout)[1].role).toBe('master')

  await Promise.all([group.stop(0), group.stop(1)])
  expect((await sites(first)).stderr).toContain('no application has joined')
  await Promise.all([group.start(0, [0]), group.start(1, [0, 1])])
  await group.warned(/join lists the sites \[0\], but the group has stored \[0, 1\]/)
  await Promise.all(group.envs.map((env) => env.replication.ready()))
})

test('the waits outlast a restart, and end with their signal or their environment', async () => {
  const env = await openEnvironment()
  const { replication } = env
  const far = 'f'.repeat(9).padEnd(10, '0').padStart(16, '0')
  expect(replication.sites()).toEqual([])
  await replication.waitFor(await env.position())
  await expect(replication.waitFor(7)).rejects.toEqual(coded('EINVAL', /position/))
  await expect(replication.ready({ timeout: 1 })).rejects.toEqual(coded('EINVAL'))
  await expect(replication.handOver()).rejects.toEqual(coded('EINVAL', /has not called join/))
  expect(() => replication.once('mastr', () => {})).toThrow(/^EINVAL/)

  const controller = new AbortController()
  const waitsWith = (options) => [replication.ready(options), replication.waitFor(far, options)]
  const [aborted, closed] = [waitsWith({ signal: controller.signal }), waitsWith()].map((waits) =>
    Promise.allSettled(waits),
  )
  requestRestart(env)
  await until(() => env.actorStat()[0].restarts === 1)
  expect(await isPending(aborted)).toBe(true)
  controller.abort('enough')
  expect((await aborted).map(({ reason }) => reason)).toEqual(['enough', 'enough'])
  await env.close()
  expect((await closed).map(({ reason }) => reason)).toEqual([coded('EINVAL'), coded('EINVAL')])
})
