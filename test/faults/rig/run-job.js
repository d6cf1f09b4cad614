import { parentPort, workerData } from 'node:worker_threads'

const { url, name, args } = workerData.job
try {
  parentPort.postMessage({ value: await (await import(url))[name](...args) })
} catch (error) {
  parentPort.postMessage({ error: error.stack })
}
