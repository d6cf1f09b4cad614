// What an environment costs to open, to keep open and to store.
import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { check, checkSample, fill, makeData, MIB } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs, sum } from '../timing.js'

const SETTLE_MS = 2500

/** Memory is the growth of the resident set. A small environment touches next to none of its cache. */
export async function idle(job) {
  const bytesBefore = process.memoryUsage.rss()
  const { openEnvironment } = await import('../stores/clowderdb.js')
  const startMs = nowMs()
  const env = await openEnvironment(job)
  const openMs = nowMs() - startMs

  await withStore(job, (store) => checkSample(store, makeData(job), 0, job.records))
  await sleep(SETTLE_MS)
  const [cpuBefore, idleFromMs] = [process.cpuUsage(), nowMs()]
  await sleep(4000 * job.seconds)
  const { user, system } = process.cpuUsage(cpuBefore)
  const cpuPercent = (100 * (user + system)) / 1000 / (nowMs() - idleFromMs)
  const memoryMib = (process.memoryUsage.rss() - bytesBefore) / MIB
  await env.close()
  return { openMs, cpuPercent, memoryMib }
}

/** The cache is smaller than the data, so after a scan all of it is resident and can be subtracted. */
export function largeMemory(job) {
  const data = makeData(job)
  const bytesBefore = process.memoryUsage.rss()
  return withStore(job, async (store) => {
    let records = 0
    store.scan(() => records++)
    check(records === job.records, `a scan saw ${records} of ${job.records} records`)
    await fill(store, data, 0, Math.ceil(job.records / 100))
    checkSample(store, data, 0, job.records)
    return { memoryMib: (process.memoryUsage.rss() - bytesBefore - store.env.bufferStat().cacheSize) / MIB }
  })
}

/** Every file counts, the log's too. */
export const fileSize = (job) =>
  withStore(job, async (store) => {
    const data = makeData(job)
    await fill(store, data, 0, job.records)
    await store.env.checkpoint()
    const paths = readdirSync(job.directory, { recursive: true }).map((name) => join(job.directory, name))
    const files = paths.map((path) => statSync(path, { throwIfNoEntry: false })).filter((entry) => entry?.isFile())
    checkSample(store, data, 0, job.records)
    return { ratio: sum(files.map((file) => file.size)) / (job.records * data.recordBytes) }
  })
