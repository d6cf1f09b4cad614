import { parentPort } from 'node:worker_threads'

parentPort.on('message', async ({ url, name, args }) => {
  // A job that waits for nothing then ends the thread, which is reported at once.
  parentPort.unref()
  try {
    parentPort.postMessage({ value: await (await import(url))[name](...args) })
  } catch (error) {
    parentPort.postMessage({ error: error.stack })
  }
  parentPort.ref()
})
