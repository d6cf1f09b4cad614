import { expect, test } from 'vitest'
import { contentOf, HandGroup } from '../replication/hand-group.js'
import { coded, openEnvironment } from '../support/environments.js'
import { changeAtRandom, check, copy, openSource, prepare } from '../support/kill/feed-workload.js'
import { checkSurvivesKills } from '../support/kill/harness.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { until } from '../support/waiting.js'

test('a database that is rebuilt from its feed comes out the same, however often the process is killed', () =>
  checkSurvivesKills(new URL('../support/kill/feed-workload.js', import.meta.url), { rounds: 4 }))

test('the check finds a consumer that is given a commit twice', async () => {
  const env = await openEnvironment()
  const db = await prepare(env)
  const after = await env.position()
  await db.put(1, 'value')
  await check(env)
  await env.changes({ databases: ['source'], consumer: 'copier', after }).return()
  await expect(check(env)).rejects.toThrow(/key 1 before/)
})

test('every site gives the same commits through a failover, and none that the group has lost', async () => {
  const random = randomIntegers(seedOr(1))
  const startOptions = { acks: 'quorum', sites: 3, ackTimeoutMs: 60_000 }
  const group = await HandGroup.started(3, startOptions)
  const [former, successor, bystander] = group.sites
  const db = await prepare(former.env)
  const after = await former.env.position()
  const seen = await Promise.all(
    group.sites.map(async (site) => {
      await until(() => site.env.logStat().consumers.length > 0)
      const commits = []
      const feed = site.env.changes({ databases: ['source'], after })
      void (async () => {
        for await (const commit of feed) commits.push(commit)
      })()
      return commits
    }),
  )
  const churn = (env, db) => Promise.all(Array.from({ length: 40 }, () => changeAtRandom(env, db, random)))
  await churn(former.env, db)
  const copying = copy(former.env)
  for (let count = 0; count < 10; count++) await copying.next()
  await copying.return()
  await group.converged(db, successor)
  await group.converged(db, bystander)
  await until(() => successor.env.logStat().current.offset === former.env.logStat().current.offset)

  group.isolate(former.id)
  await former.env.replication.start({ role: 'master', ...startOptions, ackTimeoutMs: 100 })
  await expect(db.put('lost', 1)).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  await former.env.flush()
  await successor.env.replication.start({ role: 'master', ...startOptions })
  const newDb = await openSource(successor.env)
  await churn(successor.env, newDb)
  await former.env.replication.start({ role: 'client', ...startOptions })
  group.heal()
  await newDb.truncate()
  await newDb.put('last', 1)
  await check(successor.env)

  await until(() => seen.every((commits) => commits.at(-1)?.changes[0].key === 'last'))
  expect(seen[0]).toEqual(seen[1])
  expect(seen[2]).toEqual(seen[1])
  const rebuilt = new Map()
  for (const { key, value, previous } of seen[0].flatMap(({ changes }) => changes)) {
    expect(previous).toEqual(rebuilt.get(key))
    if (value === undefined) rebuilt.delete(key)
    else rebuilt.set(key, value)
  }
  expect([...rebuilt].filter(([, value]) => value !== 'short-lived')).toEqual(contentOf(newDb))
  expect(await bystander.env.position()).toSatisfy((position) => position >= seen[2].at(-1).position)
})
