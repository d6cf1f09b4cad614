// How long `open` takes after the process was killed while all its threads were loading.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { BATCH_RECORDS, check, checkSample, fill, makeData } from '../data.js'
import { withStore } from '../stores/index.js'
import { nowMs, onThreads } from '../timing.js'

const RECORDS_PER_THREAD = 2 ** 24
/** The writers stop by themselves this long after they should have been killed. */
const GRACE_MS = 10_000

const loadingMs = (job) => 16_000 * job.seconds

/** Prints a line with its thread's number for each batch that is committed. */
export async function writerTask(store, job, { thread, meet }) {
  const data = makeData(job)
  const untilMs = meet() + loadingMs(job) + GRACE_MS
  for (let from = thread * RECORDS_PER_THREAD; nowMs() < untilMs; from += BATCH_RECORDS) {
    await fill(store, data, from, from + BATCH_RECORDS)
    writeSync(1, `${thread}\n`)
  }
}

export const writers = (job) => withStore(job, (store) => onThreads(store, job, import.meta.url, writerTask))

/** Returns how many records each thread had committed. */
async function loadAndKill(job) {
  const args = [fileURLToPath(new URL('../job.js', import.meta.url)), JSON.stringify({ ...job, run: 'writers' })]
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit', 'pipe'] })
  const committed = new Array(job.threads).fill(0)
  createInterface(child.stdout)
    .once('line', () => setTimeout(() => child.kill('SIGKILL'), loadingMs(job)))
    .on('line', (thread) => (committed[Number(thread)] += BATCH_RECORDS))
  const [, signal] = await once(child, 'close')
  if (signal !== 'SIGKILL') throw new Error('the writers ended before they were killed')
  return committed
}

export async function recovery(job) {
  const committed = await loadAndKill(job)
  const data = makeData(job)
  const startMs = nowMs()
  return withStore(job, (store) => {
    const seconds = (nowMs() - startMs) / 1000
    committed.forEach((records, thread) => {
      checkSample(store, data, thread * RECORDS_PER_THREAD, thread * RECORDS_PER_THREAD + records)
    })
    let records = 0
    store.scan(() => records++)
    check(records % BATCH_RECORDS === 0, 'part of a transaction survived')
    return { seconds }
  })
}
