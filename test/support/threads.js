import { Worker } from 'node:worker_threads'
import { onTestFinished } from 'vitest'

/**
 * Runs `work({ env, assert, random, stopped }, data)` in a new thread that has joined `env`, and resolves to its result.
 * The function travels as text, so it may use nothing from around it. `stopped()` turns true with `flag.stop()`.
 */
export function inThread(env, work, data, { flag = stopFlag(), seed = 1, options = { durability: 'none' } } = {}) {
  const workerData = { home: env.home, options, source: String(work), data, seed, word: flag.word }
  const worker = new Worker(new URL('thread-main.js', import.meta.url), { workerData, execArgv: [] })
  onTestFinished(() => worker.terminate())
  return new Promise((resolve, reject) => worker.once('message', resolve).once('error', reject))
}

/** The same in several threads, each of which finds its number in `data.thread`. */
export const inThreads = (env, count, work, data) =>
  Promise.all(Array.from({ length: count }, (_, thread) => inThread(env, work, { ...data, thread })))

export function stopFlag() {
  const word = new Int32Array(new SharedArrayBuffer(4))
  return { word, stop: () => void Atomics.store(word, 0, 1) }
}
