// A shop with three common mistakes. fixed.js is the same shop without them.
import { setTimeout as sleep } from 'node:timers/promises'

const chargeCard = () => sleep(20)

export async function checkout({ env, stock }, item) {
  const work = async (txn) => {
    const left = await stock.get(item, { txn, forUpdate: true })
    await chargeCard()
    await stock.put(item, left - 1, { txn })
  }
  await env.transaction(work, { name: 'checkout' })
}

export async function countView({ env, views }, item) {
  const work = async (txn) => {
    const count = await views.get(item, { txn })
    await views.put(item, count + 1, { txn })
  }
  await env.transaction(work, { name: 'countView' })
}

export async function exchange({ env, stock }, returned, taken) {
  const work = async (txn) => {
    await stock.put(returned, (await stock.get(returned, { txn, forUpdate: true })) + 1, { txn })
    await stock.put(taken, (await stock.get(taken, { txn, forUpdate: true })) - 1, { txn })
  }
  await env.transaction(work, { name: 'exchange' })
}
