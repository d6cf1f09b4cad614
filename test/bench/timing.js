import { Piscina } from 'piscina'

/** Milliseconds on a clock that every thread shares. */
const ORIGIN_MS = Number(process.hrtime.bigint()) / 1e6 - performance.now()
export const nowMs = () => ORIGIN_MS + performance.now()

export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** What finishes between `fromMs` and `toMs` counts. The time before it lets the compiler and the caches warm up. */
function timeWindow({ seconds, warmUpSeconds }, startMs) {
  const fromMs = startMs + warmUpSeconds * 1000
  return { fromMs, toMs: fromMs + seconds * 1000 }
}

/** Repeats `step` and returns steps per second. Cheap steps come in strides, so as not to measure the clock. */
export function rateOf(job, step, { startMs = nowMs(), stride = 1 } = {}) {
  const { fromMs, toMs } = timeWindow(job, startMs)
  let counted = 0
  for (;;) {
    for (let i = 0; i < stride; i++) step()
    const atMs = nowMs()
    if (atMs >= toMs) return counted / job.seconds
    if (atMs >= fromMs) counted += stride
  }
}

/** The same for `job.clients` loops on this thread, each awaiting `step(client)`. */
export async function rateOfClients(job, step, { stride = 1 } = {}) {
  const { fromMs, toMs } = timeWindow(job, nowMs())
  let counted = 0
  const loop = async (_, client) => {
    for (;;) {
      for (let i = 0; i < stride; i++) await step(client)
      const atMs = nowMs()
      if (atMs >= toMs) return
      if (atMs >= fromMs) counted += stride
    }
  }
  await Promise.all(Array.from({ length: job.clients }, loop))
  return counted / job.seconds
}

/** Returns a function that blocks until all the threads have called it, and gives each the same time. */
export function meetingPoint(shared, threads) {
  const words = new Int32Array(shared, 0, 2)
  const metAtMs = new Float64Array(shared, 8, 1)
  return () => {
    const meeting = Atomics.load(words, 1)
    if (Atomics.add(words, 0, 1) === threads * (meeting + 1) - 1) {
      metAtMs[0] = nowMs()
      Atomics.store(words, 1, meeting + 1)
      Atomics.notify(words, 1)
    }
    while (Atomics.load(words, 1) === meeting) Atomics.wait(words, 1, meeting)
    return metAtMs[0]
  }
}

/**
 * Runs `task(store, job, { thread, meet })`, an export of `moduleUrl`, on `job.threads` piscina threads that each open
 * the store, and returns their results. A single task runs on this thread.
 */
export async function onThreads(store, job, moduleUrl, task) {
  if (job.threads === 1) return [await task(store, job, { thread: 0, meet: nowMs })]
  const filename = new URL('thread.js', import.meta.url).href
  const pool = new Piscina({ filename, minThreads: job.threads, maxThreads: job.threads })
  const shared = new SharedArrayBuffer(16)
  const run = (_, thread) => pool.run({ job, moduleUrl, name: task.name, thread, shared })
  const results = await Promise.all(Array.from({ length: job.threads }, run))
  await pool.destroy()
  return results
}

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)
