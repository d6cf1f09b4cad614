// The soak's checks pass on a sound shop, and find each kind of damage.
import { openTemporary } from 'clowderdb'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { openShop } from '../../docs/examples/shop/data.ts'
import { attach, pay, placeOrder, setProduct } from '../../docs/examples/shop/orders.ts'
import { createTenant } from '../../docs/examples/shop/tenants.ts'
import { signUp } from '../../docs/examples/shop/users.ts'
import { attachmentNamed, audit, Ledger, PRODUCTS } from './audit.js'
import { FIGURES, risesIn } from './trends.js'

const DONE = { sentAt: 1, doneAt: 2 }
const [EMAIL, FILE] = ['ada@example.com', '5000-photo']
const ledger = new Ledger('acme')
let shop, user, paid, open

beforeAll(async () => {
  shop = await openShop(await openTemporary({ ambient: true }))
  await createTenant(shop, 'acme')
  await setProduct(shop, 'acme', 'lamp', PRODUCTS.lamp)
  user = await signUp(shop, 'acme', EMAIL, 'secret')
  const session = { tenant: 'acme', user }
  paid = ['acme', await placeOrder(shop, session, 'lamp', 1)]
  open = ['acme', await placeOrder(shop, session, 'lamp', 2)]
  await pay(shop, session, paid[1])
  await attach(shop, session, paid[1], FILE, [attachmentNamed(FILE)])
  ledger.stockedAt = 1
  ledger.users.set(EMAIL, DONE)
  ledger.orders.set(1, { ...DONE, id: paid[1], payment: DONE, attachment: { ...DONE, name: FILE } })
  ledger.orders.set(2, { ...DONE, id: open[1] })
  // So that a second user can have the address.
  await shop.users.dropIndex('byEmail')
})
afterAll(() => shop.env.close())

const change = (db, key, fields) => db.update(key, (value) => ({ ...value, ...fields }))
const DAMAGE = {
  'stock and sales': () => change(shop.products, ['acme', 'lamp'], { stock: 5 }),
  'has a revenue of': () => shop.revenue.increment('acme'),
  'order \\d+ of acme is lost': () => shop.orders.delete(open),
  'is there twice': async () => shop.orders.put(['acme', 999], await shop.orders.get(paid)),
  'was never placed': () => change(shop.orders, open, { quantity: 3 }),
  'was never paid for': () => change(shop.orders, open, { status: 'paid' }),
  'the payment .* is lost': () => change(shop.orders, paid, { status: 'open' }),
  'has 2 users with': () => shop.users.put(['acme', 999], { email: EMAIL }),
  'has 0 users with': () => shop.users.delete(['acme', user]),
  'has the wrong bytes': () => shop.attachments.put([...paid, FILE], attachmentNamed(FILE).fill(0, 4999)),
  'attachment .* is lost': () => shop.attachments.delete([...paid, FILE]),
  'no job will cancel': () => shop.delayedJobs.truncate(),
  'a job is there twice': () => shop.jobs.append({ kind: 'cancelUnpaid', order: open }),
  'failed for good': () => shop.failedJobs.append({ error: 'no mail' }),
  'a record of no tenant': () => shop.revenue.put('zenith', 1),
  'zenith should not be there': () => createTenant(shop, 'zenith'),
  '^acme is lost': () => shop.tenants.delete('acme'),
}

test('a sound shop passes the audit, but not as a copy from before its orders', async () => {
  expect(await audit(shop.env, [ledger], 3)).toEqual([])
  expect(await audit(shop.env, [ledger], 0)).toContainEqual(expect.stringMatching('was never placed'))
})

test.for(Object.keys(DAMAGE))('the audit finds: %s', (problem) =>
  shop.env.transaction(async (txn) => {
    await DAMAGE[problem]()
    expect(await audit(shop.env, [ledger], 3)).toContainEqual(expect.stringMatching(problem))
    await txn.abort()
  }),
)

test('a figure that keeps rising is found, and no other', () => {
  const flat = Object.fromEntries(Object.keys(FIGURES).map((name) => [name, 50]))
  for (const name of Object.keys(FIGURES)) {
    const rows = Array.from({ length: 30 }, (_, minute) => ({ ...flat, [name]: 50 + 30 * minute }))
    expect([...risesIn(rows, 12)]).toEqual([expect.stringMatching(`^${name} has`)])
  }
})
