import { Piscina } from 'piscina'

/** Milliseconds on a clock that every thread shares. */
const ORIGIN_MS = Number(process.hrtime.bigint()) / 1e6 - performance.now()
export const nowMs = () => ORIGIN_MS + performance.now()

export function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/**
 * Counts what finishes in two windows: the first second, and `seconds` after the warm-up, by when the compiler and the
 * caches have done their work.
 */
class Windows {
  #first = 0
  #warm = 0

  constructor({ seconds, warmUpSeconds }, startMs) {
    this.seconds = seconds
    this.firstSeconds = Math.min(1, warmUpSeconds + seconds)
    this.firstEndMs = startMs + this.firstSeconds * 1000
    this.fromMs = startMs + warmUpSeconds * 1000
    this.toMs = this.fromMs + seconds * 1000
  }

  /** Returns whether to go on. */
  count(steps) {
    const atMs = nowMs()
    if (atMs >= this.toMs) return false
    if (atMs < this.firstEndMs) this.#first += steps
    if (atMs >= this.fromMs) this.#warm += steps
    return true
  }

  rates() {
    return { rate: this.#warm / this.seconds, firstRate: this.#first / this.firstSeconds }
  }
}

const onClients = (clients, loop) => Promise.all(Array.from({ length: clients }, (_, client) => loop(client)))

/** Repeats `step` and returns `{ rate, firstRate }`. Cheap steps come in strides, so as not to measure the clock. */
export function rateOf(job, step, { startMs = nowMs(), stride = 1 } = {}) {
  const windows = new Windows(job, startMs)
  do for (let i = 0; i < stride; i++) step()
  while (windows.count(stride))
  return windows.rates()
}

/** The same for `job.clients` loops on this thread, each awaiting `step(client)`. */
export async function rateOfClients(job, step, { startMs = nowMs(), stride = 1 } = {}) {
  const windows = new Windows(job, startMs)
  await onClients(job.clients, async (client) => {
    do for (let i = 0; i < stride; i++) await step(client)
    while (windows.count(stride))
  })
  return windows.rates()
}

/** Awaits `step(index)` for each index below `count`, `clients` at a time. The rate is that of the whole. */
export async function rateOfCount(count, clients, step) {
  const startMs = nowMs()
  let [next, finished, firstRate] = [0, 0, undefined]
  const rateSoFar = () => (finished * 1000) / (nowMs() - startMs)
  await onClients(clients, async () => {
    while (next < count) {
      await step(next++)
      if (++finished % 16 === 0 && firstRate === undefined && nowMs() - startMs >= 1000) firstRate = rateSoFar()
    }
  })
  const rate = rateSoFar()
  return { rate, firstRate: firstRate ?? rate }
}

/** Clients start steps for `seconds`. The time runs until the last step ends, which matters when there are thousands. */
export async function rateUntilDrained(seconds, clients, step) {
  const startMs = nowMs()
  let finished = 0
  await onClients(clients, async () => {
    do {
      await step()
      finished++
    } while (nowMs() - startMs < seconds * 1000)
  })
  return { rate: (finished * 1000) / (nowMs() - startMs) }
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

export const sumRates = (results) => ({
  rate: sum(results.map(({ rate }) => rate)),
  firstRate: sum(results.map(({ firstRate }) => firstRate)),
})
