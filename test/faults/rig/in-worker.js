import { parentPort, Worker, workerData } from 'node:worker_threads'

/** Long enough for any one case on a crowded machine. */
const SILENCE_MS = 60_000

/** Tells `inWorker` which case is running, so that a hang is reported by name. With no text, that it still is. */
export function progress(text) {
  if (workerData?.job) parentPort.postMessage({ progress: text })
}

/** Calls a function that a module of this folder exports, in a thread of its own. */
export function inWorker(module, name, ...args) {
  const job = { url: new URL(module, import.meta.url).href, name, args }
  const worker = new Worker(new URL('./run-job.js', import.meta.url), { workerData: { job } })
  let last = 'its start'
  let watchdog
  return new Promise((resolve, reject) => {
    watchdog = setTimeout(() => reject(new Error(`${name} hangs after ${last}`)), SILENCE_MS)
    worker.on('error', (cause) => reject(new Error(`${name} crashed after ${last}`, { cause })))
    worker.on('exit', () => reject(new Error(`${name} was left waiting for nothing after ${last}`)))
    worker.on('message', (message) => {
      watchdog.refresh()
      if ('progress' in message) last = message.progress ?? last
      else if ('value' in message) resolve(message.value)
      else reject(new Error(`${last}: ${message.error}`))
    })
  }).finally(() => {
    clearTimeout(watchdog)
    return worker.terminate()
  })
}
