// What each kind of job does.
import type { Order, Shop } from './data.ts'
import type { Handler } from './jobs.ts'
import { cancelUnpaid } from './orders.ts'
import { giveSpaceBack, purgeTenant } from './tenants.ts'

/** It may be called twice for one order, if a crash comes before the job's commit. */
export type SendReceipt = (email: string, id: number, order: Order) => Promise<void>

export const handlerOf =
  (shop: Shop, sendReceipt: SendReceipt): Handler =>
  async (job, txn) => {
    if (job.kind === 'purgeTenant') {
      await purgeTenant(shop, job.tenant)
      return txn.afterCommit(() => giveSpaceBack(shop))
    }
    if (job.kind === 'cancelUnpaid') return cancelUnpaid(shop, job.order)
    const order = await shop.orders.get(job.order)
    const customer = order && (await shop.users.get([job.order[0], order.customer]))
    if (customer) await sendReceipt(customer.email, job.order[1], order)
  }
