// The shop of slow.js, after doing what its profile advised.
import { setTimeout as sleep } from 'node:timers/promises'

const chargeCard = () => sleep(20)

async function add(db, key, change, txn) {
  await db.put(key, (await db.get(key, { txn, forUpdate: true })) + change, { txn })
}

export async function checkout({ env, stock }, item) {
  await env.transaction((txn) => add(stock, item, -1, txn), { name: 'reserve' })
  try {
    await chargeCard()
  } catch (error) {
    await env.transaction((txn) => add(stock, item, 1, txn), { name: 'release' })
    throw error
  }
}

export async function countView({ env, views }, item) {
  await env.transaction((txn) => add(views, item, 1, txn), { name: 'countView' })
}

export async function exchange({ env, stock }, returned, taken) {
  const work = async (txn) => {
    for (const item of [returned, taken].sort()) await stock.get(item, { txn, forUpdate: true })
    await add(stock, returned, 1, txn)
    await add(stock, taken, -1, txn)
  }
  await env.transaction(work, { name: 'exchange' })
}
