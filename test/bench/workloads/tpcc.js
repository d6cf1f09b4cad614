/**
 * TPC-C's five transactions in the standard mix, with no keying or thinking time. This is not an audited result. Each is
 * a generator that yields its calls, so the same code runs on a blocking store and on an async one. Afterwards the
 * warehouses, districts and orders must agree with each other and with the acknowledged commits.
 */
import { check, seededRandom } from '../data.js'
import { withStore } from '../stores/index.js'
import { onThreads, rateOfClients, sum, sumRates } from '../timing.js'
import { DISTRICTS, initialRows, lastName, SCHEMA, sizesOf } from './tpcc-data.js'

const LOAD_BATCH_ROWS = 2000
const LAST = Number.MAX_SAFE_INTEGER

class UnknownItem extends Error {}

function* newOrder(tx, { w, d, c, lines }) {
  const { tax } = yield tx.read('warehouse', [w])
  const district = yield tx.readForUpdate('district', [w, d])
  const o = district.nextOrder
  yield tx.update('district', [w, d], district, { nextOrder: o + 1 })
  const { discount } = yield tx.read('customer', [w, d, c])
  const allLocal = Number(lines.every((line) => line.supplier === w))
  yield tx.insert('orders', [w, d, o], {
    customer: c,
    enteredAt: Date.now(),
    carrier: 0,
    lines: lines.length,
    allLocal,
  })
  yield tx.insert('customerOrder', [w, d, c, o], { id: o })
  yield tx.insert('newOrder', [w, d, o], { id: o })
  let total = 0
  for (const [number, { item, supplier, quantity }] of lines.entries()) {
    const found = yield tx.read('item', [item])
    if (!found) throw new UnknownItem()
    const stock = yield tx.readForUpdate('stock', [supplier, item])
    yield tx.update('stock', [supplier, item], stock, {
      quantity: stock.quantity - quantity + (stock.quantity < quantity + 10 ? 91 : 0),
      sold: stock.sold + quantity,
      orders: stock.orders + 1,
      remoteOrders: stock.remoteOrders + Number(supplier !== w),
    })
    const amount = quantity * found.price
    const line = { item, supplier, deliveredAt: 0, quantity, amount, info: stock[`info${d}`] }
    yield tx.insert('orderLine', [w, d, o, number], line)
    total += amount
  }
  return total * (1 - discount) * (1 + tax + district.tax)
}

function* customerOf(tx, { w, d, c, name }) {
  if (name === undefined) return c
  const named = yield tx.range('customerName', [w, d, name], 0, LAST)
  return named[(named.length - 1) >> 1].id
}

function* payment(tx, { w, d, payer, amount, serial }) {
  const warehouse = yield tx.readForUpdate('warehouse', [w])
  yield tx.update('warehouse', [w], warehouse, { paid: warehouse.paid + amount })
  const district = yield tx.readForUpdate('district', [w, d])
  yield tx.update('district', [w, d], district, { paid: district.paid + amount })
  const key = [payer.w, payer.d, yield* customerOf(tx, payer)]
  const customer = yield tx.readForUpdate('customer', key)
  const { balance, paid, payments, credit, data } = customer
  yield tx.update('customer', key, customer, { balance: balance - amount, paid: paid + amount, payments: payments + 1 })
  if (credit === 'BC') yield tx.update('customer', key, customer, { data: `${key} ${amount} ${data}`.slice(0, 500) })
  const history = { customer: key[2], at: Date.now(), amount, data: `${warehouse.name}    ${district.name}` }
  yield tx.insert('history', [w, d, serial], history)
}

function* orderStatus(tx, asker) {
  const { w, d } = asker
  const c = yield* customerOf(tx, asker)
  yield tx.read('customer', [w, d, c])
  const [{ id }] = yield tx.range('customerOrder', [w, d, c], 0, LAST, { limit: 1, reverse: true })
  const order = yield tx.read('orders', [w, d, id])
  const lines = yield tx.range('orderLine', [w, d, id], 0, LAST)
  check(lines.length === order.lines, 'an order lacks some of its lines')
}

function* delivery(tx, { w, carrier }) {
  for (let d = 0; d < DISTRICTS; d++) {
    const [oldest] = yield tx.range('newOrder', [w, d], 0, LAST, { limit: 1, forUpdate: true })
    if (!oldest) continue
    const key = [w, d, oldest.id]
    yield tx.remove('newOrder', key)
    const order = yield tx.readForUpdate('orders', key)
    yield tx.update('orders', key, order, { carrier })
    const lines = yield tx.range('orderLine', key, 0, LAST, { forUpdate: true })
    for (const [n, line] of lines.entries())
      yield tx.update('orderLine', [...key, n], line, { deliveredAt: Date.now() })
    const customer = yield tx.readForUpdate('customer', [w, d, order.customer])
    yield tx.update('customer', [w, d, order.customer], customer, {
      balance: customer.balance + sum(lines.map((line) => line.amount)),
      deliveries: customer.deliveries + 1,
    })
  }
}

function* stockLevel(tx, { w, d, threshold }) {
  const { nextOrder } = yield tx.read('district', [w, d])
  const lines = yield tx.range('orderLine', [w, d], nextOrder - 20, nextOrder)
  let low = 0
  for (const item of new Set(lines.map((line) => line.item))) {
    if ((yield tx.read('stock', [w, item])).quantity < threshold) low++
  }
  return low
}

export async function terminalsTask(store, job, { thread, meet }) {
  const tables = await store.openTables(SCHEMA)
  const { items, customers, names } = sizesOf(job)
  const random = seededRandom(thread + Date.now())
  const skewed = (mask, bound) => (random(mask + 1) | random(bound)) % bound
  const remote = (w, percent) => (random(100) < percent ? (w + 1 + random(job.warehouses - 1)) % job.warehouses : w)
  const someone = (w, d) =>
    random(100) < 60 ? { w, d, name: lastName(skewed(255, names)) } : { w, d, c: skewed(1023, customers) }
  const done = { orders: 0, paid: 0 }
  // The data set is used again by later rounds, whose history must not collide with this one.
  let serial = Date.now() * 4096

  async function order(w, d) {
    const line = () => ({ item: skewed(8191, items), supplier: remote(w, 1), quantity: 1 + random(10) })
    const lines = Array.from({ length: 5 + random(11) }, line).sort((a, b) => a.item - b.item)
    if (random(100) === 0) lines.at(-1).item = items
    try {
      await tables.write(newOrder, { w, d, c: skewed(1023, customers), lines })
      done.orders++
    } catch (error) {
      if (!(error instanceof UnknownItem)) throw error
    }
  }
  async function pay(w, d) {
    const amount = 100 + random(500_000)
    await tables.write(payment, { w, d, payer: someone(remote(w, 15), d), amount, serial: (serial += 64) + thread })
    done.paid += amount
  }
  function step(client) {
    const [w, d, dice] = [(thread * job.clients + client) % job.warehouses, random(DISTRICTS), random(100)]
    if (dice < 45) return order(w, d)
    if (dice < 88) return pay(w, d)
    if (dice < 92) return tables.read(orderStatus, someone(w, d))
    if (dice < 96) return tables.write(delivery, { w, carrier: 1 + random(10) })
    return tables.read(stockLevel, { w, d, threshold: 10 + random(11) })
  }
  return { ...(await rateOfClients(job, step, { startMs: meet() })), ...done }
}

function* totals(tx, { warehouses }) {
  const all = { orders: 0, paid: 0 }
  for (let w = 0; w < warehouses; w++) {
    const { paid } = yield tx.read('warehouse', [w])
    const districts = yield tx.range('district', [w], 0, LAST)
    check(paid === sum(districts.map((each) => each.paid)), "a warehouse's takings are not those of its districts")
    for (const [d, { nextOrder }] of districts.entries()) {
      const newest = yield tx.range('orders', [w, d], nextOrder - 1, LAST)
      check(newest.length === 1, "a district's next order does not follow its last")
      all.orders += nextOrder
    }
    all.paid += paid
  }
  return all
}

export const tpcc = (job) =>
  withStore(job, async (store) => {
    const tables = await store.openTables(SCHEMA)
    const before = await tables.read(totals, job)
    const results = await onThreads(store, job, import.meta.url, terminalsTask)
    const after = await tables.read(totals, job)
    for (const field of ['orders', 'paid']) {
      const acknowledged = sum(results.map((result) => result[field]))
      check(after[field] - before[field] === acknowledged, `${field}: the tables disagree with the commits`)
    }
    return sumRates(results)
  })

export const load = (job) =>
  withStore(job, async (store) => {
    const tables = await store.openTables(SCHEMA)
    const batch = []
    for (const row of initialRows(job)) if (batch.push(row) === LOAD_BATCH_ROWS) tables.insertAll(batch.splice(0))
    tables.insertAll(batch)
    await store.flush()
    return {}
  })
