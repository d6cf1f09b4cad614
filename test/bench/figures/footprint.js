// What an environment costs to open, to keep open and to store.
import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { check, checkSample, fill, makeData, MIB, Missing } from '../data.js'
import { loadBuild, openEnvironment } from '../stores/clowderdb.js'
import { withStore } from '../stores/index.js'
import { median, nowMs, sum } from '../timing.js'

const SETTLE_MS = 2500
const TEMPORARY_CYCLES = 21
const FURTHER_ENVIRONMENTS = 16

/** Memory is the growth of the resident set. A small environment touches next to none of its cache. */
export async function idle(job) {
  const bytesBefore = process.memoryUsage.rss()
  await loadBuild(job)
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

/** What a test does with an environment of its own, after the first has started the engine's threads. */
export async function temporary(job) {
  const { openTemporary } = await loadBuild(job)
  if (!openTemporary) throw new Missing('this build has no openTemporary')
  const timesMs = []
  for (let cycle = 0; cycle <= TEMPORARY_CYCLES; cycle++) {
    const startMs = nowMs()
    const env = await openTemporary()
    let db
    for (let name = 0; name < 12; name++) db = await env.openDatabase(`table-${name}`)
    await db.put('cycle', cycle)
    check((await db.get('cycle')) === cycle, 'a get returned another value than was put')
    await env.close()
    timesMs.push(nowMs() - startMs)
  }
  return { cycleMs: median(timesMs.slice(1)) }
}

/** Threads are counted only where the system lists them under /proc. */
export async function furtherEnvironments(job) {
  const threads = () => (existsSync('/proc/self/task') ? readdirSync('/proc/self/task').length : NaN)
  const openOne = (name) => openEnvironment({ ...job, directory: join(job.directory, String(name)) })
  const open = [await openOne('first')]
  await sleep(500)
  const [bytesBefore, threadsBefore] = [process.memoryUsage.rss(), threads()]
  for (let name = 0; name < FURTHER_ENVIRONMENTS; name++) open.push(await openOne(name))
  await sleep(500)
  const result = {
    memoryMib: (process.memoryUsage.rss() - bytesBefore) / MIB / FURTHER_ENVIRONMENTS,
    threads: (threads() - threadsBefore) / FURTHER_ENVIRONMENTS,
  }
  for (const env of open) await env.close()
  return result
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
    return { memoryMib: (process.memoryUsage.rss() - bytesBefore - store.env.bufferStat().cacheSize) / MIB, Missing }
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
