// A process or worker thread that does what its parent asks, and answers each request.
import { syncBuiltinESMExports } from 'node:module'
import net from 'node:net'
import { parentPort, Worker } from 'node:worker_threads'
import { claimDirectory, findOwner, ownerIsAlive } from '../../../dist/src/runtime/ownership/index.js'

let claim
let child

const requests = {
  pid: () => process.pid,
  find: (home) => findOwner(home),
  async claim(home) {
    const outcome = await claimDirectory(home)
    if (!outcome.claimed) return outcome
    claim = outcome
    return { claimed: true, pid: process.pid, address: claim.address }
  },
  release: () => claim.release(),
  /** From now on every socket refuses, as one with a full queue does on macOS. */
  refuseConnections() {
    net.connect = () => {
      const socket = new net.Socket()
      return socket.destroy(Object.assign(new Error('refused'), { code: 'ECONNREFUSED' }))
    }
    syncBuiltinESMExports()
  },
  /** Takes and frees the directory over and over; `holders` counts the threads that believe they have it. */
  async churn(home, holders, times) {
    let mostHolders = 0
    for (let won = 0; won < times;) {
      const outcome = await claimDirectory(home)
      if (!outcome.claimed) continue
      won++
      mostHolders = Math.max(mostHolders, Atomics.add(holders, 0, 1) + 1)
      await new Promise(setImmediate)
      Atomics.sub(holders, 0, 1)
      await outcome.release()
    }
    return mostHolders
  },
  claimInChild(home) {
    child = new Worker(new URL(import.meta.url))
    child.postMessage(['claim', home])
    return new Promise((resolve) => child.once('message', ({ value }) => resolve(value)))
  },
  block: () => void setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)),
  exit: () => void setImmediate(() => process.exit(1)),
  throw: () =>
    void setImmediate(() => {
      throw new Error('planted')
    }),
  blockUntilDead(address) {
    const word = new Int32Array(new SharedArrayBuffer(4))
    while (ownerIsAlive(address)) Atomics.wait(word, 0, 0, 2)
    return true
  },
  become(id) {
    process.setgid(id)
    process.setuid(id)
  },
}

const answer = (message) => (parentPort ? parentPort.postMessage(message) : process.send(message))
;(parentPort ?? process).on('message', async ([name, ...args]) => {
  try {
    answer({ value: await requests[name](...args) })
  } catch (error) {
    answer({ value: { code: error.code, message: error.message } })
  }
})
