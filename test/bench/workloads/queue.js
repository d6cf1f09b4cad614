// One thread appends and another consumes, each record in a transaction of its own. They must come out in order.
import { check, makeData } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs, onThreads } from '../timing.js'

export function queueTask(store, job, { thread, meet }) {
  const data = makeData(job)
  const pass = (records) => {
    const startMs = meet()
    for (let index = 0; index < records; index++) {
      if (thread === 0) store.append(data.value(index))
      else check(store.consume() === data.value(index), `record ${index} of the queue is not the one appended`)
    }
    return (records * 1000) / (nowMs() - startMs)
  }
  pass(job.warmUpRecords)
  return pass(job.records)
}

export const queue = (job) =>
  withStore(job, async (store) => ({ rate: Math.min(...(await onThreads(store, job, import.meta.url, queueTask))) }))
