import { getEnvironmentData, setEnvironmentData, Worker } from 'node:worker_threads'
import { MAIN_ADDRESS_KEY } from '../../dist/src/api/supervisor-thread.js'

/**
 * A worker that hosts the actors of any environment which it opens first. An ordinary one leaves that to the main
 * thread's supervisor, if an earlier test has left one running, and then the actors outlive the worker.
 */
export function startHostingWorker(url, workerData) {
  const address = getEnvironmentData(MAIN_ADDRESS_KEY)
  setEnvironmentData(MAIN_ADDRESS_KEY, undefined)
  try {
    return new Worker(url, { workerData })
  } finally {
    setEnvironmentData(MAIN_ADDRESS_KEY, address)
  }
}
