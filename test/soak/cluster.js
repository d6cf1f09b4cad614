// The shop under node:cluster, and the killing of its workers.
import { findOwner } from '../../dist/src/runtime/ownership/index.js'
import { startShop } from '../docs/shop-client.js'
import { waitUntil } from './pacing.js'

const PROCESSES = 3
export const SESSION_MS = 15_000
export const PAY_WITHIN_MS = 5000

export class Cluster {
  /** The ids of the workers that listen, oldest first. */
  workers = []
  /** The orders whose receipts have been sent, until their tenant has checked that. */
  receipts = new Set()
  /** From a kill until the new worker listens, this is Infinity. */
  #disturbedUntil = 0
  #commandStartedAt = Infinity

  constructor(home, archive) {
    const variables = {
      DATA: home,
      LOG_ARCHIVE: archive,
      SESSION_SECONDS: SESSION_MS / 1000,
      PAYMENT_SECONDS: PAY_WITHIN_MS / 1000,
      // A connection that the primary hands to a worker as that dies would be left hanging.
      NODE_CLUSTER_SCHED_POLICY: 'none',
    }
    this.home = home
    this.shop = startShop('cluster.ts', variables, PROCESSES, (line) => {
      const [, worker] = /^listening .* process (\d+)/.exec(line) ?? []
      const [, order] = /^receipt for order (\d+)/.exec(line) ?? []
      if (worker) this.workers.push(Number(worker))
      if (order) this.receipts.add(Number(order))
    })
  }

  /** Whether a kill excuses the failure of something that began then. */
  wasDisturbedSince(time) {
    return this.#disturbedUntil >= Math.min(time, this.#commandStartedAt)
  }

  /** A command that finds the owner dead becomes the owner, and its end is then one more takeover. */
  async duringCommand(run) {
    this.#commandStartedAt = Date.now()
    try {
      return await run()
    } finally {
      if (this.wasDisturbedSince(Infinity) && this.#disturbedUntil < Infinity) this.#disturbedUntil = Date.now()
      this.#commandStartedAt = Infinity
    }
  }

  /** Undefined during a takeover, and while a command has the directory. */
  async owner() {
    const pid = (await findOwner(this.home))?.pid
    return this.workers.includes(pid) ? pid : undefined
  }

  async kill(pid) {
    this.#disturbedUntil = Infinity
    this.workers = this.workers.filter((other) => other !== pid)
    process.kill(pid, 'SIGKILL')
    await waitUntil('a new worker listens', () => this.workers.length === PROCESSES)
    this.#disturbedUntil = Date.now()
  }
}
