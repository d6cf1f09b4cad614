// YCSB's core workloads, through the async calls. Each read must give a record of its key's kind, and each key must end
// with exactly what was last put.
import { isDeepStrictEqual } from 'node:util'
import { check, makeData, seededRandom } from '../data.js'
import { makeRecords } from '../shapes.js'
import { withStore } from '../stores/index.js'
import { rateOfClients, rateOfCount } from '../timing.js'

const ZIPF_EXPONENT = 0.99
const DRAWS = 2 ** 19
const LONGEST_SCAN = 100
const CHECKED_RECORDS = 2000

/** `usual` is the call that `percent` of the steps make, and `other` that of the rest. */
const MIXES = {
  a: { usual: 'read', percent: 50, other: 'update' },
  b: { usual: 'read', percent: 95, other: 'update' },
  c: { usual: 'read', percent: 100 },
  e: { usual: 'scan', percent: 95, other: 'insert' },
  f: { usual: 'read', percent: 50, other: 'modify' },
  uniform: { usual: 'read', percent: 100, isUniform: true },
}

/** Record numbers, the lowest most often. Their keys are scattered, so the popular records are too. */
export function zipfDraws(records, random) {
  let total = 0
  const upTo = Float64Array.from({ length: records }, (_, rank) => (total += (rank + 1) ** -ZIPF_EXPONENT))
  return new Int32Array(DRAWS).map(() => {
    const drawn = (total * random(2 ** 30)) / 2 ** 30
    let low = 0
    for (let high = records - 1; low < high;) {
      const middle = (low + high) >> 1
      if (upTo[middle] > drawn) high = middle
      else low = middle + 1
    }
    return low
  })
}

function dataOf(job) {
  const { key } = makeData(job)
  return { key, keys: Array.from({ length: job.records }, (_, index) => key(index)), ...makeRecords(job.shape) }
}

async function checkExact(store, { keys, record }, indexes, versionOf) {
  for (let at = 0; at < indexes.length; at += Math.ceil(indexes.length / CHECKED_RECORDS)) {
    const index = indexes[at]
    const found = await store.getAsync(keys[index])
    check(isDeepStrictEqual(found, record(index, versionOf(index))), `record ${index} is not as it was last put`)
  }
}

export async function runInserts(store, job, data = dataOf(job)) {
  const { keys, record } = data
  const rates = await rateOfCount(job.records, job.clients, (index) => store.putAsync(keys[index], record(index)))
  await checkExact(store, data, [...keys.keys()], () => 0)
  return rates
}

export async function runMix(store, job, data = dataOf(job)) {
  const { key, keys, record, isRecord } = data
  const { usual, percent, other, isUniform } = MIXES[job.mix]
  const random = seededRandom(0)
  const draws = isUniform ? new Int32Array(DRAWS).map(() => random(job.records)) : zipfDraws(job.records, random)
  const versions = new Int32Array(job.records)
  // Of two puts of one key that overlap, either may be the last.
  const isBeingPut = new Uint8Array(job.records)
  const overlapped = new Uint8Array(job.records)
  let [next, inserted] = [0, job.records]

  const calls = {
    async read(index) {
      check(isRecord(await store.getAsync(keys[index]), index), 'a get returned another record than was put')
    },
    async update(index) {
      overlapped[index] |= isBeingPut[index]
      isBeingPut[index] = 1
      await store.putAsync(keys[index], record(index, ++versions[index]))
      isBeingPut[index] = 0
    },
    async modify(index) {
      await calls.read(index)
      await calls.update(index)
    },
    insert: () => store.putAsync(key(inserted), record(inserted++)),
    async scan(index) {
      const limit = 1 + random(LONGEST_SCAN)
      const entries = await store.rangeAsync(keys[index], limit)
      check(entries[0]?.key === keys[index] && isRecord(entries[0].value, index), 'a scan starts at another record')
      check(entries.length === limit || (await endsTheStore(entries)), 'a scan has another length than was asked for')
    },
  }
  const endsTheStore = async (entries) => entries.at(-1).key >= lastKey
  const lastKey = keys.reduce((a, b) => (a > b ? a : b))
  const [usualCall, otherCall] = [calls[usual], calls[other]]
  const step = () => (random(100) < percent ? usualCall : otherCall)(draws[next++ % DRAWS])
  const rates = await rateOfClients(job, step, { stride: percent === 100 ? 16 : 1 })
  const updated = [...keys.keys()].filter((index) => versions[index] > 0 && !overlapped[index])
  await checkExact(store, data, updated, (index) => versions[index])
  return rates
}

export const insert = (job) =>
  withStore(job, async (store) => {
    const rates = await runInserts(store, job)
    await store.flush()
    await store.settle?.()
    return rates
  })

export const mix = (job) =>
  withStore(job, async (store) => {
    await store.scan(() => undefined)
    return runMix(store, job)
  })

/** The inserts, and then each mix that is asked for. Only the inserts start cold. */
export const inTurn = (job) =>
  withStore(job, async (store) => {
    const data = dataOf(job)
    const parts = { insert: await runInserts(store, job, data) }
    for (const part of job.parts) parts[part] ??= { rate: (await runMix(store, { ...job, mix: part }, data)).rate }
    return { parts }
  })
