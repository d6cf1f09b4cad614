import type { Lock } from '../../../api/types/index.js'
import { nextTurn } from '../../../runtime/clock.js'
import type { BuiltInWorkload } from '../workload.js'

const MAX_LOCKS = 3

/**
 * Takes a few locks from `env.locks` in any order, deadlocks and all. A writer changes its object's cell when it gets
 * the lock and again before it lets go; no holder may see a change that it did not make.
 */
export const locks: BuiltInWorkload = {
  async step({ env, key, random, cells }) {
    const slots = new Set(Array.from({ length: 1 + Math.floor(random() * MAX_LOCKS) }, key))
    const locker = env.locks.createLocker('locks')
    const held: Array<{ lock: Lock; slot: number; change: number; expected: number }> = []
    let shared: number | undefined
    try {
      for (const slot of slots) {
        const change = random() < 0.5 ? 1 : 0
        const lock = await env.locks.get(locker, `object ${slot}`, change ? 'write' : 'read')
        held.push({ lock, slot, change, expected: Atomics.add(cells, slot, change) + change })
      }
      if (random() < 0.25) await nextTurn()
    } finally {
      for (const { lock, slot, change, expected } of held) {
        if (Atomics.add(cells, slot, change) !== expected) shared = slot
        env.locks.put(lock)
      }
      env.locks.freeLocker(locker)
    }
    if (shared !== undefined) throw new Error(`a writer held "object ${shared}" together with another locker`)
  },

  check({ env }) {
    const { locks: left } = env.lockStat()
    if (left > 0) throw new Error(`${left} locks are still held, though every client has released its own`)
  },
}
