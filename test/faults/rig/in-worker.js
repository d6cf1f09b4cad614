import { parentPort, Worker, workerData } from 'node:worker_threads'

/** Long enough for any one case on a crowded machine. */
const SILENCE_MS = 60_000

/** The thread whose last job left it as it was. */
let warm

/** Tells `inWorker` which case is running, so that a hang is reported by name. With no text, that it still is. */
export function progress(text) {
  if (workerData?.runsJobs) parentPort.postMessage({ progress: text })
}

const startWorker = () => new Worker(new URL('./run-job.js', import.meta.url), { workerData: { runsJobs: true } })

/** Calls a function that a module of this folder exports, in a thread of its own. */
export function inWorker(module, name, ...args) {
  const worker = startWorker()
  return runJob(worker, module, name, args).finally(() => worker.terminate())
}

/** The same for jobs that all patch the same things, or none. They share a thread, since compiling the engine is half of each. */
export async function inWarmWorker(module, name, ...args) {
  const worker = warm ?? startWorker()
  warm = undefined
  worker.ref()
  try {
    const value = await runJob(worker, module, name, args)
    ;(warm = worker).unref()
    return value
  } catch (error) {
    await worker.terminate()
    throw error
  }
}

function runJob(worker, module, name, args) {
  let last = 'its start'
  let watchdog, listeners
  return new Promise((resolve, reject) => {
    watchdog = setTimeout(() => reject(new Error(`${name} hangs after ${last}`)), SILENCE_MS)
    listeners = Object.entries({
      error: (cause) => reject(new Error(`${name} crashed after ${last}`, { cause })),
      exit: () => reject(new Error(`${name} was left waiting for nothing after ${last}`)),
      message(message) {
        watchdog.refresh()
        if ('progress' in message) last = message.progress ?? last
        else if ('value' in message) resolve(message.value)
        else reject(new Error(`${last}: ${message.error}`))
      },
    })
    for (const [event, listener] of listeners) worker.on(event, listener)
    worker.postMessage({ url: new URL(module, import.meta.url).href, name, args })
  }).finally(() => {
    clearTimeout(watchdog)
    for (const [event, listener] of listeners) worker.off(event, listener)
  })
}
