// How fast `explore` goes through the orders of three tasks of four calls, from its call to its result.
import { explore } from '../../../dist/src/tooling/stress/index.js'
import { check } from '../data.js'
import { nowMs } from '../timing.js'

export async function exploring({ orders }) {
  const task = async (db) => {
    for (const key of ['a', 'b']) await db.put(key, (await db.get(key)) + 1)
  }
  const startMs = nowMs()
  const { ok, schedules } = await explore({
    async setup({ env }) {
      const db = await env.openDatabase('counters')
      for (const key of ['a', 'b']) await db.put(key, 0)
      return db
    },
    tasks: { first: task, second: task, third: task },
    check: async (db) => (await db.get('a')) <= 3,
    // Otherwise most of the orders would be skipped.
    sharesMemory: true,
    maxSchedules: orders,
  })
  check(ok && schedules === orders, 'explore did not try every order that it was asked to')
  return { ordersPerSecond: (1000 * schedules) / (nowMs() - startMs) }
}
