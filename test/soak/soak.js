// Puts the load, the kills and the upkeep together.
import path from 'node:path'
import { randomIntegers } from '../support/seeds.js'
import { failOn } from './audit.js'
import { Client } from './client.js'
import { Cluster } from './cluster.js'
import { pause, waitUntil } from './pacing.js'
import { CUSTOMERS, Tenant, trade } from './tenant.js'
import { risesIn, rowOf, takeSample } from './trends.js'
import { auditDirectory, Upkeep } from './upkeep.js'

/** A kill hides a leak. So after this share of the time, the owner and one other worker are spared until the end. */
const SHARE_WITH_OWNER_KILLS = 0.4
const LEAST_MINUTES_FOR_TRENDS = 10
const COUNTS = [
  ...['requests', 'requestsCutOff', 'orders', 'attachments', 'events', 'sessionsExpired', 'tenantsDeleted'],
  ...['ownerKills', 'otherKills', 'compactions', 'verifications', 'backups', 'restores', 'commandsCutOff'],
]

/** Rejects at the first thing that is wrong, and leaves its evidence in `directory`. */
export async function soak({ directory, minutes, ordersPerSecond, tenants, seed, onMinute }) {
  const [home, archive] = [path.join(directory, 'data'), path.join(directory, 'archive')]
  const cluster = new Cluster(home, archive)
  const counts = Object.fromEntries(COUNTS.map((name) => [name, 0]))
  const [ledgers, rows, latencies] = [new Set(), [], []]
  const [killing, trading] = [new AbortController(), new AbortController()]
  const random = randomIntegers(seed)
  const durationMs = minutes * 60_000
  /** The mean time between kills. A tenant trades for three times as long. */
  const beatMs = Math.min(20_000, durationMs / 4)
  const upkeep = new Upkeep({ directory, archive, cluster, counts, ledgers })
  let client, sparedFrom

  async function kill(isOwner) {
    const owner = await waitUntil('a worker is the owner', () => cluster.owner())
    await cluster.kill(isOwner ? owner : cluster.workers.findLast((pid) => pid !== owner))
    counts[isOwner ? 'ownerKills' : 'otherKills']++
  }

  async function keepKilling() {
    const startedAt = Date.now()
    for (let turn = 0; Date.now() - startedAt < durationMs; turn++) {
      if (!(await pause(random(2 * beatMs), killing.signal))) return
      if (turn > 0 && Date.now() - startedAt > SHARE_WITH_OWNER_KILLS * durationMs) sparedFrom ??= rows.length
      await kill(sparedFrom === undefined && turn % 3 !== 2)
    }
    await kill(true)
  }

  async function keepTrading(lane) {
    const noteLatency = (ms) => latencies.push(ms)
    const everyMs = (1000 * tenants * CUSTOMERS) / ordersPerSecond
    for (let serial = 0; ; serial++) {
      const tenant = new Tenant(`tenant-${lane}-${serial}`, { client, cluster, counts, random, noteLatency })
      ledgers.add(tenant.ledger)
      await tenant.create()
      // The first ones end at different times, so that the amount of live data is steady.
      const lifeMs = 3 * beatMs * (serial === 0 ? (lane + 1) / tenants : 1)
      await trade(tenant, everyMs, Date.now() + lifeMs, trading.signal)
      const isLast = serial > 0 && trading.signal.aborted
      if (isLast) await waitUntil('a visit succeeds', () => tenant.visit(tenant.customers[0], true))
      await tenant.settle()
      if (isLast) return
      await tenant.delete()
    }
  }

  async function keepUp() {
    do {
      await upkeep.backUp()
      await upkeep.compact()
      await upkeep.verify()
    } while ((await pause(random(4 * beatMs), trading.signal)) || (counts.restores === 0 && !killing.signal.aborted))
  }

  async function keepSampling() {
    for (let samples = [], rowAt = Date.now() + 60_000; await pause(500, trading.signal);) {
      if (cluster.shop.errors) throw new Error(`the shop has complained:\n${cluster.shop.errors}`)
      samples.push(await takeSample(cluster, archive))
      if (Date.now() < rowAt) continue
      rows.push(rowOf(samples.splice(0), latencies.splice(0)))
      onMinute?.(rows.length, rows.at(-1), counts)
      rowAt += 60_000
    }
  }

  try {
    client = new Client(await cluster.shop.listening, cluster, counts)
    const lanes = Array.from({ length: tenants }, (_, lane) => keepTrading(lane))
    await Promise.all([keepKilling().then(() => trading.abort()), keepUp(), keepSampling(), ...lanes])
  } finally {
    killing.abort()
    trading.abort()
    client?.close()
    await cluster.shop.stop()
  }
  if (cluster.shop.errors) throw new Error(`the shop has complained:\n${cluster.shop.errors}`)
  await auditDirectory(home, ledgers, Date.now())
  const hasJudgedTrends = rows.length >= LEAST_MINUTES_FOR_TRENDS
  if (hasJudgedTrends) failOn([...risesIn(rows, sparedFrom)], 'Not all has stayed flat')
  return { home, ledgers, counts, hasJudgedTrends }
}
