import { Refusal, type Key, type Order, type Product, type Session, type Shop, type Status } from './data.ts'
import { addJob } from './jobs.ts'
import { checkTenant } from './tenants.ts'

const PAGE_SIZE = 20

export const setProduct = (shop: Shop, tenant: string, name: string, product: Product) =>
  shop.env.transaction(async () => {
    await checkTenant(shop, tenant)
    await shop.products.put([tenant, name], product)
  })

export async function placeOrder(shop: Shop, { tenant, user }: Session, product: string, quantity: number) {
  const id = await shop.ids.next()
  await shop.env.transaction(async () => {
    await checkTenant(shop, tenant)
    const found = await shop.products.get([tenant, product], { forUpdate: true })
    if (!found || found.stock < quantity) throw new Refusal(409, 'there are not that many in stock')
    await shop.products.put([tenant, product], { ...found, stock: found.stock - quantity })
    const total = found.price * quantity
    await shop.orders.put([tenant, id], {
      customer: user,
      product,
      quantity,
      total,
      status: 'open',
      placedAt: new Date(),
    })
    await addJob(shop, { kind: 'cancelUnpaid', order: [tenant, id] }, shop.payWithinMs)
  })
  return id
}

export async function ownOrder(shop: Shop, { tenant, user }: Session, id: number, forUpdate = false): Promise<Order> {
  const order = await shop.orders.get([tenant, id], { forUpdate })
  if (order?.customer !== user) throw new Refusal(404, 'there is no such order')
  return order
}

export const pay = (shop: Shop, session: Session, id: number) =>
  shop.env.transaction(async () => {
    const { tenant } = session
    await checkTenant(shop, tenant)
    const order = await ownOrder(shop, session, id, true)
    if (order.status !== 'open') throw new Refusal(409, `the order is ${order.status}`)
    await shop.orders.put([tenant, id], { ...order, status: 'paid' })
    await addJob(shop, { kind: 'sendReceipt', order: [tenant, id] })
    await shop.revenue.increment(tenant, order.total)
  })

export const cancelUnpaid = (shop: Shop, key: Key) =>
  shop.env.transaction(async () => {
    const order = await shop.orders.get(key, { forUpdate: true })
    if (order?.status !== 'open') return
    await shop.orders.put(key, { ...order, status: 'cancelled' })
    await shop.products.update(
      [key[0], order.product],
      (found) => found && { ...found, stock: found.stock + order.quantity },
    )
  })

export const ordersOfCustomer = ({ orders }: Shop, { tenant, user }: Session, after?: string) =>
  orders.index('byCustomer').page({ prefix: [tenant, user], reverse: true, limit: PAGE_SIZE, after })

export const ordersByStatus = ({ orders }: Shop, tenant: string, status: Status, since: Date, after?: string) =>
  orders.index('byStatus').page({ prefix: [tenant, status], gte: [tenant, status, since], limit: PAGE_SIZE, after })

/** Each change to the customer's orders from now on, wherever it is made. */
export function watchOrders({ env }: Shop, { tenant, user }: Session, signal: AbortSignal) {
  const feed = env.changes<Key, Order>({ databases: ['orders'], signal })
  return (async function* () {
    for await (const { changes } of feed) {
      for (const { key, value } of changes) {
        if (key[0] === tenant && value?.customer === user) yield { id: key[1], ...value }
      }
    }
  })()
}

export async function attach(
  shop: Shop,
  session: Session,
  id: number,
  name: string,
  source: AsyncIterable<Uint8Array>,
) {
  await ownOrder(shop, session, id)
  const store = async () => {
    await shop.attachments.putStream([session.tenant, id, name], source)
    // This comes last, so that a slow upload does not keep the tenant from being deleted.
    await checkTenant(shop, session.tenant)
  }
  await shop.env.transaction(store, { retries: 0 }) // An upload cannot be read twice.
}

export async function attachmentOf(shop: Shop, session: Session, id: number, name: string) {
  await ownOrder(shop, session, id)
  const stream = await shop.attachments.getStream([session.tenant, id, name])
  if (!stream) throw new Refusal(404, 'there is no such attachment')
  return stream
}
