// Runs the jobs that `threads.js` posts, each with this thread's own handles.
import { parentPort, workerData } from 'node:worker_threads'
import { openOn } from '../../dist/src/api/open.js'
import * as jobs from './thread-jobs.js'

const env = await openOn(workerData.fileSystem, workerData.home, workerData.options)
const context = { env, db: await env.openDatabase('bank'), say: (note) => parentPort.postMessage({ note }) }

parentPort.on('message', async ({ id, job, args }) => {
  try {
    parentPort.postMessage({ id, value: await jobs[job](context, ...args) })
  } catch (error) {
    parentPort.postMessage({ id, error: { code: error.code, message: error.message, stack: error.stack } })
  }
})
parentPort.postMessage({ note: 'open' })
