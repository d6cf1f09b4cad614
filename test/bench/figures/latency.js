// How long the event loop is held up, and how soon a deadlock's victim hears of it.
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import { check, makeData, seededRandom } from '../data.js'
import { withStore } from '../stores/index.js'
import { median, nowMs, rateOfClients } from '../timing.js'
import { runCommits } from '../workloads/commits.js'
import { runTransfers } from '../workloads/transfers.js'

const TICK_MS = 1
const DEADLOCKS = 200
const LARGE_VALUE_BYTES = 20_000_000

/** `workload(store, job, around)` passes `around` the part to be watched. */
const loopDelay = (workload) => (job) =>
  withStore(job, async (store) => {
    const histogram = monitorEventLoopDelay({ resolution: TICK_MS })
    await workload(store, job, async (run) => {
      // The histogram holds the gaps between ticks, so a loop that never turns shows only with a tick on each side.
      histogram.enable()
      await sleep(3 * TICK_MS)
      const result = await run()
      await sleep(2 * TICK_MS)
      histogram.disable()
      return result
    })
    return { delayMs: Math.max(0, histogram.percentile(99) / 1e6 - TICK_MS) }
  })

function runColdReads(store, job, around) {
  const data = makeData(job)
  const random = seededRandom(0)
  const step = async () => {
    const index = random(job.records)
    check((await store.getAsync(data.key(index))) === data.value(index), `record ${index} is not as it was put`)
  }
  return around(() => rateOfClients(job, step))
}

function runLargeValues(store, job, around) {
  const value = Buffer.alloc(LARGE_VALUE_BYTES, 'large')
  const step = async () => {
    await store.putAsync('large', value)
    check((await store.getAsync('large')).length === value.length, 'a large value came back with another length')
  }
  return around(() => rateOfClients({ ...job, clients: 1 }, step))
}

export const largeValueDelay = loopDelay(runLargeValues)
export const commitDelay = loopDelay(runCommits)
export const lockWaitDelay = loopDelay(runTransfers)
export const coldReadDelay = loopDelay(runColdReads)

/** From the request that closes a cycle of two transactions to the victim's error. */
async function timeOneDeadlock({ env, db }, [a, b], value) {
  const toldAtMs = []
  const finish = async (txn, key) => {
    try {
      await db.put(key, value, { txn })
    } catch (error) {
      if (error.code !== 'DB_LOCK_DEADLOCK') throw error
      toldAtMs.push(nowMs())
      return txn.abort()
    }
    return txn.commit()
  }
  const [older, younger] = [env.begin(), env.begin()]
  await db.put(a, value, { txn: older })
  await db.put(b, value, { txn: younger })
  // The default victim is the younger one. It waits first, so the news has to reach a request that is already parked.
  const waiting = finish(younger, a)
  await sleep(2)
  const closedAtMs = nowMs()
  await Promise.all([finish(older, b), waiting])
  check(toldAtMs.length === 1, `a deadlock had ${toldAtMs.length} victims`)
  return toldAtMs[0] - closedAtMs
}

export const deadlock = (job) =>
  withStore(job, async (store) => {
    const data = makeData(job)
    const timesMs = []
    while (timesMs.length < DEADLOCKS) timesMs.push(await timeOneDeadlock(store, [0, 1].map(data.key), data.value(0)))
    return { toldMs: median(timesMs) }
  })
