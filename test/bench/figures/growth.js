// How the cost of a get and a put grows when the records grow tenfold, all of them cached.
import { fill, makeData } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs } from '../timing.js'
import { getTask } from '../workloads/records.js'

/** Loads on up to `records`. A put's cost is that of inserting the last fifth. */
async function costsAt(store, job, loaded, records) {
  const data = makeData(job)
  const timedFrom = Math.floor(0.8 * records)
  await fill(store, data, loaded, timedFrom)
  const startMs = nowMs()
  await fill(store, data, timedFrom, records)
  const put = (nowMs() - startMs) / (records - timedFrom)
  await store.env.checkpoint()
  return { put, get: 1 / getTask(store, { ...job, records }, { thread: 0, meet: nowMs }).rate }
}

export const growth = (job) =>
  withStore(job, async (store) => {
    const small = await costsAt(store, job, 0, job.records / 10)
    const large = await costsAt(store, job, job.records / 10, job.records)
    return { getRatio: large.get / small.get, putRatio: large.put / small.put }
  })
