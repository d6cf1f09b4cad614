// Taking and releasing write locks. The lock manager must have counted every one, and hold none.
import { check, makeData, seededRandom } from '../data.js'
import { withStore } from '../stores/index.js'
import { onThreads, rateOf, sum, sumRates } from '../timing.js'

export function lockTask(store, job, { thread, meet }) {
  const data = makeData(job)
  const objects = Array.from({ length: job.records }, (_, index) => String(data.key(index)))
  const random = seededRandom(thread)
  const lockAndUnlock = store.newLocker()
  let taken = 0
  const step = () => {
    lockAndUnlock(objects[random(objects.length)])
    taken++
  }
  return { ...rateOf(job, step, { startMs: meet(), stride: 128 }), taken }
}

export const lock = (job) =>
  withStore(job, async (store) => {
    const before = store.env.lockStat({ clear: true })
    const results = await onThreads(store, job, import.meta.url, lockTask)
    const taken = sum(results.map((result) => result.taken))
    const { requests, releases, locks } = store.env.lockStat()
    // Opening the database on each thread may take locks too.
    check(requests >= taken && releases >= taken, `${taken} locks, but ${requests} requests and ${releases} releases`)
    check(locks === before.locks, `${locks - before.locks} locks are still held`)
    return sumRates(results)
  })
