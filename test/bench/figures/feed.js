// What a change feed costs its writers, how soon its reader hears of a commit, and what it costs while it waits.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { check, makeData, Missing } from '../data.js'
import { openEnvironment } from '../stores/clowderdb.js'
import { median, nowMs, rateOfClients } from '../timing.js'

const ROUNDS = 3
const TIMED_COMMITS = 500
const LAST_KEY = 'last'
const SETTLE_MS = 3500

/** The reader's thread. It counts the changes in `seen`, and reports how old each value that is a time was when it came. */
async function read({ job, seen }) {
  const env = await openEnvironment(job)
  const feed = env.changes({ databases: ['fed'], after: await env.position() })
  parentPort.postMessage('ready')
  const agesMs = []
  for await (const { changes } of feed) {
    const [{ key, value }] = changes
    if (key === LAST_KEY) break
    if (typeof value === 'number') agesMs.push(nowMs() - value)
    Atomics.add(seen, 0, changes.length)
  }
  await env.close()
  parentPort.postMessage(agesMs)
}

if (!isMainThread && workerData?.seen) await read(workerData)

/** Returns what `use` does, and the reader's report. */
async function withReader(job, use, options) {
  const env = await openEnvironment(job)
  if (!env.changes) throw new Missing('this build has no change feed')
  const fed = await env.openDatabase('fed', { changeFeed: true, ...options })
  const seen = new Int32Array(new SharedArrayBuffer(4))
  const reader = new Worker(new URL(import.meta.url), { workerData: { job, seen } })
  await once(reader, 'message')
  const reported = once(reader, 'message')
  const result = await use(env, fed, () => Atomics.load(seen, 0))
  await fed.put(LAST_KEY, '')
  const [agesMs] = await reported
  await env.close()
  return [result, agesMs]
}

/** The two databases take turns, so that the machine's drift falls on both. The first turn of each is a warm-up. */
export async function cost(job) {
  const data = makeData(job)
  let commits = 0
  const [ratios] = await withReader(job, async (env, fed, changesSeen) => {
    const plain = await env.openDatabase('plain')
    let turn = 0
    const rateOn = async (db) => {
      const step = () => {
        if (db === fed) commits++
        return db.put(data.key(++turn % job.records), data.value(turn))
      }
      const { rate } = await rateOfClients({ ...job, seconds: job.seconds / ROUNDS, warmUpSeconds: 0 }, step)
      // A reader that is behind must not go on at the cost of the next turn.
      while (changesSeen() < commits) await sleep(1)
      check(changesSeen() === commits, `the feed gave ${changesSeen()} changes for ${commits} commits`)
      return rate
    }
    const ratios = []
    while (ratios.length <= ROUNDS) ratios.push((await rateOn(fed)) / (await rateOn(plain)))
    return ratios.slice(1)
  })
  return { percent: 100 * (1 - median(ratios)) }
}

/** From the call of a put, so with the commit's own sync. The reader is asleep before each. */
export async function latency(job) {
  const [, agesMs] = await withReader(job, async (_, fed) => {
    for (let key = 0; key < TIMED_COMMITS; key++) await Promise.all([fed.put(key, nowMs()), sleep(4)])
  })
  check(agesMs.length === TIMED_COMMITS, `the feed gave ${agesMs.length} of ${TIMED_COMMITS} commits`)
  return { medianMs: median(agesMs) }
}

export async function idle(job) {
  const wait = async (_, fed) => {
    await fed.put(0, '', { ttlMs: 3_600_000 })
    await sleep(SETTLE_MS)
    const [before, fromMs] = [process.cpuUsage(), nowMs()]
    await sleep(4000 * job.seconds)
    const { user, system } = process.cpuUsage(before)
    return { cpuPercent: (user + system) / 10 / (nowMs() - fromMs) }
  }
  return (await withReader(job, wait, { expiry: true }))[0]
}
