// TPC-C's tables and their first rows. Money is in cents, and every number counts from 0.
import { seededRandom } from '../data.js'

export const DISTRICTS = 10

const SYLLABLES = ['BAR', 'OUGHT', 'ABLE', 'PRI', 'PRES', 'ESE', 'ANTI', 'CALLY', 'ATION', 'EING']
const ADDRESS = 'street1 street2 city state zip'
const INFOS = Array.from({ length: DISTRICTS }, (_, d) => `info${d}`)

const table = (key, fields) => ({ key: key.split(' '), fields: fields.split(' ') })

/** `customerName` and `customerOrder` are the two indexes, which the transactions keep up themselves. */
export const SCHEMA = {
  warehouse: table('w', `name ${ADDRESS} tax paid`),
  district: table('w d', `name ${ADDRESS} tax paid nextOrder`),
  customer: table('w d c', `first last ${ADDRESS} phone since credit discount balance paid payments deliveries data`),
  customerName: table('w d name c', 'id'),
  customerOrder: table('w d c o', 'id'),
  history: table('w d serial', 'customer at amount data'),
  orders: table('w d o', 'customer enteredAt carrier lines allLocal'),
  newOrder: table('w d o', 'id'),
  orderLine: table('w d o n', 'item supplier deliveredAt quantity amount info'),
  item: table('i', 'image name price data'),
  stock: table('w i', `quantity sold orders remoteOrders data ${INFOS.join(' ')}`),
}

export const lastName = (number) => [100, 10, 1].map((unit) => SYLLABLES[Math.floor(number / unit) % 10]).join('')

/** The standard's 100,000 items go with 3,000 customers to a district. */
export function sizesOf({ items }) {
  const customers = Math.ceil(0.03 * items)
  return { items, customers, names: Math.ceil(customers / 3) }
}

/** Yields `[table, key, row]`. */
export function* initialRows(job) {
  const { items, customers, names } = sizesOf(job)
  const random = seededRandom(0)
  const letters = Buffer.from(Array.from({ length: 2 ** 16 + 500 }, () => 97 + random(26))).toString('latin1')
  const text = (least, most = least) => letters.substr(random(2 ** 16), least + random(most - least + 1))
  const address = () => ({
    street1: text(10, 20),
    street2: text(10, 20),
    city: text(10, 20),
    state: text(2),
    zip: text(9),
  })
  const place = (paid) => ({ name: text(6, 10), ...address(), tax: random(2000) / 10_000, paid })
  const now = Date.now()

  function* customerRows(w, d, c) {
    const last = lastName(c < names ? c : random(names))
    // prettier-ignore
    yield ['customer', [w, d, c], {
      first: text(8, 16), last, ...address(), phone: text(16), since: now, credit: random(10) === 0 ? 'BC' : 'GC',
      discount: random(5000) / 10_000, balance: -1000, paid: 1000, payments: 1, deliveries: 0, data: text(300, 500),
    }]
    yield ['customerName', [w, d, last, c], { id: c }]
    yield ['history', [w, d, c], { customer: c, at: now, amount: 1000, data: text(12, 24) }]
  }

  function* orderRows(w, d, o) {
    const [customer, lines, isNew] = [customers - 1 - o, 5 + random(11), o >= 0.7 * customers]
    yield ['orders', [w, d, o], { customer, enteredAt: now, carrier: isNew ? 0 : 1 + random(10), lines, allLocal: 1 }]
    yield ['customerOrder', [w, d, customer, o], { id: o }]
    if (isNew) yield ['newOrder', [w, d, o], { id: o }]
    for (let n = 0; n < lines; n++) {
      const [deliveredAt, amount] = isNew ? [0, 1 + random(999_999)] : [now, 0]
      yield [
        'orderLine',
        [w, d, o, n],
        { item: random(items), supplier: w, deliveredAt, quantity: 5, amount, info: text(24) },
      ]
    }
  }

  for (let i = 0; i < items; i++) {
    yield ['item', [i], { image: random(10_000), name: text(14, 24), price: 100 + random(9900), data: text(26, 50) }]
  }
  for (let w = 0; w < job.warehouses; w++) {
    yield ['warehouse', [w], place(DISTRICTS * 3_000_000)]
    for (let i = 0; i < items; i++) {
      const stock = { quantity: 10 + random(91), sold: 0, orders: 0, remoteOrders: 0, data: text(26, 50) }
      for (const info of INFOS) stock[info] = text(24)
      yield ['stock', [w, i], stock]
    }
    for (let d = 0; d < DISTRICTS; d++) {
      yield ['district', [w, d], { ...place(3_000_000), nextOrder: customers }]
      for (let c = 0; c < customers; c++) yield* customerRows(w, d, c)
      for (let o = 0; o < customers; o++) yield* orderRows(w, d, o)
    }
  }
}
