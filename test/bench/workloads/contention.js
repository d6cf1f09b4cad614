// Many transactions on few keys. The counter, or each account, must end as the acknowledged commits say.
import { check, Missing, OPENING_BALANCE, seededRandom } from '../data.js'
import { withStore } from '../stores/index.js'
import { rateOf, rateOfClients, rateOfCount, rateUntilDrained } from '../timing.js'

const RANGES_PER_TRANSACTION = 50
const WARM_UP_CLIENTS = 16

async function counting(store, method, measure) {
  if (!store[method]) throw new Missing(`this build has no ${method}`)
  await store.putAsync('count', 0)
  let acknowledged = 0
  const result = await measure(async () => {
    await store[method]('count')
    acknowledged++
  })
  const found = await store.getAsync('count')
  check(found === acknowledged, `the counter holds ${found}, not ${acknowledged}`)
  return result
}

async function transferring(store, job, measure) {
  const balances = new Array(job.records).fill(OPENING_BALANCE)
  await store.putBatch([...balances.keys()], balances)
  const random = seededRandom(0)
  const result = await measure(async () => {
    const from = random(job.records)
    const to = (from + 1 + random(job.records - 1)) % job.records
    await store.moveOne(from, to)
    balances[from]--
    balances[to]++
  })
  for (const [account, expected] of balances.entries()) {
    const found = await store.getAsync(account)
    check(found === expected, `account ${account} holds ${found}, not ${expected}`)
  }
  return result
}

/** Each of the job's parts is a number of clients. */
const curveOf = (job) => async (step) => {
  await rateUntilDrained(job.warmUpSeconds / 2, WARM_UP_CLIENTS, step)
  const parts = {}
  for (const clients of job.parts) parts[clients] = await rateUntilDrained(job.seconds, Number(clients), step)
  return { parts }
}

export const runCounter = (store, job) => counting(store, job.method, (step) => rateOfClients(job, step))
export const runBurst = (store, job) =>
  transferring(store, job, (step) => rateOfCount(job.transfers, job.clients, step))

export const counter = (job) => withStore(job, (store) => runCounter(store, job))
export const burst = (job) => withStore(job, (store) => runBurst(store, job))
export const counterCurve = (job) => withStore(job, (store) => counting(store, 'addInTransaction', curveOf(job)))
export const transferCurve = (job) => withStore(job, (store) => transferring(store, job, curveOf(job)))

/** Open transactions have each scanned some ranges. The keys that are put lie between those ranges. */
export const besideRanges = (job) =>
  withStore(job, async ({ env, db }) => {
    const GAPS = 10_000
    const holders = []
    for (let range = 0; range < job.ranges; range++) {
      if (range % RANGES_PER_TRANSACTION === 0) holders.push(env.begin())
      const found = [...db.rangeSync({ gte: 4 * range, lt: 4 * range + 1, txn: holders.at(-1) })]
      check(found.length === 0, 'an empty range has records')
    }
    const random = seededRandom(0)
    const values = new Array(GAPS).fill(undefined)
    let turn = 0
    const step = () => {
      const gap = random(GAPS)
      db.putSync(4 * gap + 2, (values[gap] = ++turn))
    }
    const rates = rateOf(job, step, { stride: 8 })
    for (const txn of holders) await txn.commit()
    values.forEach((value, gap) => check(db.getSync(4 * gap + 2) === value, `key ${4 * gap + 2} lacks its last value`))
    return rates
  })
