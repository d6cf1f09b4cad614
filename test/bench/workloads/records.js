// Loading, looking up and scanning the large set of records.
import { check, checkSample, fill, makeData, seededRandom, valueForms } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs, onThreads, rateOf, rateOfClients, sumRates } from '../timing.js'

const MAX_SAMPLE_KEYS = 2 ** 19

async function runLoad(store, job) {
  const data = makeData(job)
  const startMs = nowMs()
  const rateAt = (records) => (records * 1000) / (nowMs() - startMs)
  let firstRate
  for (let from = 0; from < job.records; from += data.batchRecords) {
    if (nowMs() - startMs >= 1000) firstRate ??= rateAt(from)
    await fill(store, data, from, Math.min(from + data.batchRecords, job.records))
  }
  await store.flush()
  const rate = rateAt(job.records)
  await store.settle?.()
  checkSample(store, data, 0, job.records)
  return { rate, firstRate: firstRate ?? rate }
}

export const load = (job) => withStore(job, (store) => runLoad(store, job))

/** Random records with their keys made beforehand, laid out in the order of use so that they cost no cache miss. */
function randomSample(job, data, seed) {
  const random = seededRandom(seed)
  const indexes = Int32Array.from({ length: Math.min(job.records, MAX_SAMPLE_KEYS) }, () => random(job.records))
  const keys = []
  for (const index of indexes) keys.push(data.key(index))
  return { indexes, keys }
}

export function getTask(store, job, { thread, meet }) {
  const data = makeData(job)
  const { indexes, keys } = randomSample(job, data, thread)
  let next = 0
  const step = () => {
    check(store.get(keys[next]) === data.value(indexes[next]), 'a get returned another value than was put')
    if (++next === keys.length) next = 0
  }
  return rateOf(job, step, { startMs: meet(), stride: job.valueBytes > 1000 ? 1 : 32 })
}

export const get = (job) =>
  withStore(job, async (store) => {
    if (!job.cold) await store.scan(() => undefined)
    return sumRates(await onThreads(store, job, import.meta.url, getTask))
  })

export const getAsync = (job) =>
  withStore(job, async (store) => {
    const data = makeData(job)
    const { record, isRecord } = valueForms(job, data)
    await fill(store, { key: data.key, value: record }, 0, job.records)
    const { indexes, keys } = randomSample(job, data, 0)
    let next = 0
    const step = async () => {
      const at = next++ % keys.length
      check(isRecord(await store.getAsync(keys[at]), indexes[at]), 'a get returned another value than was put')
    }
    return rateOfClients(job, step, { stride: 32 })
  })

async function runScan(store, job) {
  const data = makeData(job)
  let expected = 0
  for (let index = 0; index < job.records; index++) expected += data.value(index).charCodeAt(0) + job.valueBytes

  // Only the first pass, which fills the cache and is not timed, pays for comparing keys.
  let checksOrder = true
  let previous, total
  const visit = (key, value) => {
    if (checksOrder) check(previous === undefined || key > previous, 'a scan is out of order')
    previous = key
    total += value.charCodeAt(0) + value.length
  }
  const pass = async () => {
    total = 0
    await store.scan(visit)
    check(total === expected, 'a scan saw other records than were put')
  }
  await pass()
  checksOrder = false

  const startMs = nowMs()
  let passes = 0
  for (; passes === 0 || nowMs() - startMs < job.seconds * 1000; passes++) await pass()
  return { rate: (passes * job.records * 1000) / (nowMs() - startMs) }
}

export const scan = (job) => withStore(job, (store) => runScan(store, job))

/** The load, and then the reads that are asked for. */
export const inTurn = (job) =>
  withStore(job, async (store) => {
    const parts = { load: await runLoad(store, job) }
    if (job.parts.includes('get')) parts.get = getTask(store, job, { thread: 0, meet: nowMs })
    if (job.parts.includes('scan')) parts.scan = await runScan(store, job)
    return { parts }
  })
