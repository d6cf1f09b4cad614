import { readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { buffer } from 'node:stream/consumers'
import { Readable } from 'node:stream'
import { openTemporary, type Environment } from 'clowderdb'
import { explore } from 'clowderdb/stress'
import { expect, onTestFinished, test, vi } from 'vitest'
import { openShop, Refusal } from './data.ts'
import { handlerOf, type SendReceipt } from './handlers.ts'
import { work } from './jobs.ts'
import * as orders from './orders.ts'
import { createTenant, deleteTenant } from './tenants.ts'
import { logIn, sessionOf, signUp } from './users.ts'

const ada = { tenant: 'acme', user: 1000 }

async function stocked(env: Environment, stock: number) {
  const shop = await openShop(env)
  await createTenant(shop, 'acme')
  await orders.setProduct(shop, 'acme', 'lamp', { price: 10, stock })
  return shop
}

const dataBytes = ({ home }: Environment) =>
  readdirSync(home)
    .filter((name) => name.startsWith('data.'))
    .reduce((bytes, name) => bytes + statSync(join(home, name)).size, 0)

async function newShop(sendReceipt: SendReceipt = async () => {}) {
  const env = await openTemporary({ ambient: true })
  const shop = await stocked(env, 100)
  const stop = new AbortController()
  const working = work(shop, handlerOf(shop, sendReceipt), stop.signal)
  onTestFinished(async () => {
    stop.abort()
    await working
    await env.close()
  })
  return shop
}

test('an email address is unique within a tenant', async () => {
  const shop = await newShop()
  await createTenant(shop, 'zenith')
  await signUp(shop, 'acme', 'ada@example.com', 'secret')
  await signUp(shop, 'zenith', 'ada@example.com', 'secret')
  await expect(signUp(shop, 'acme', 'Ada@example.com', 'other')).rejects.toMatchObject({ code: 'DB_KEYEXIST' })
})

test('a session needs the password, and expires', async () => {
  const shop = await newShop()
  const user = await signUp(shop, 'acme', 'ada@example.com', 'secret')
  await expect(logIn(shop, 'acme', 'ada@example.com', 'guess')).rejects.toThrow(/wrong/)
  const lasting = await logIn(shop, 'acme', 'ada@example.com', 'secret')
  const brief = await logIn({ ...shop, sessionMs: 1 }, 'acme', 'ada@example.com', 'secret')
  await sleep(5)
  expect(await sessionOf(shop, 'acme', lasting)).toEqual({ tenant: 'acme', user })
  await expect(sessionOf(shop, 'acme', brief)).rejects.toThrow(/log in/)
})

test('orders are paged by customer, and by status and date', async () => {
  const shop = await newShop()
  const ids = []
  for (let count = 0; count < 25; count++) ids.push(await orders.placeOrder(shop, ada, 'lamp', 1))
  await orders.placeOrder(shop, { ...ada, user: 2000 }, 'lamp', 1)
  const first = await orders.ordersOfCustomer(shop, ada)
  const second = await orders.ordersOfCustomer(shop, ada, first.next)
  expect([...first.entries, ...second.entries].map(({ key }) => key[1])).toEqual(ids.toReversed())

  await orders.pay(shop, ada, ids[3]!)
  expect((await orders.ordersByStatus(shop, 'acme', 'paid', new Date(0))).entries).toMatchObject([
    { key: ['acme', ids[3]] },
  ])
  expect((await orders.ordersByStatus(shop, 'acme', 'paid', new Date(Date.now() + 60_000))).entries).toEqual([])
})

test('a receipt that cannot be sent is tried again', async () => {
  const send = vi.fn<SendReceipt>().mockRejectedValueOnce(new Error('the mail server is down')).mockResolvedValue()
  const shop = await newShop(send)
  const session = { tenant: 'acme', user: await signUp(shop, 'acme', 'ada@example.com', 'secret') }
  await orders.pay(shop, session, await orders.placeOrder(shop, session, 'lamp', 2))
  await expect.poll(() => send.mock.calls.map(([email]) => email)).toEqual(['ada@example.com', 'ada@example.com'])
})

test('an unpaid order is cancelled after a while, and its customer hears of it', async () => {
  const shop = await newShop()
  const changes = orders.watchOrders(shop, ada, new AbortController().signal)
  const id = await orders.placeOrder({ ...shop, payWithinMs: 1 }, ada, 'lamp', 7)
  expect((await changes.next()).value).toMatchObject({ id, status: 'open' })
  expect((await changes.next()).value).toMatchObject({ id, status: 'cancelled' })
  expect(await shop.products.get(['acme', 'lamp'])).toEqual({ price: 10, stock: 100 })
})

test("a deleted tenant's attachments go, and their space comes back", async () => {
  const shop = await newShop()
  const id = await orders.placeOrder(shop, ada, 'lamp', 1)
  const photo = Buffer.alloc(2_000_000, 'photo')
  await orders.attach(shop, ada, id, 'photo', Readable.from([photo]))
  expect((await buffer(await orders.attachmentOf(shop, ada, id, 'photo'))).equals(photo)).toBe(true)
  await shop.env.checkpoint()
  expect(dataBytes(shop.env)).toBeGreaterThan(photo.length)
  await deleteTenant(shop, 'acme')
  await expect.poll(() => dataBytes(shop.env)).toBeLessThan(photo.length / 4)
  expect(await shop.orders.count()).toBe(0)
})

test('in no order of calls is the last lamp both paid for and put back', async () => {
  const orRefused = (call: Promise<unknown>) => call.catch((error) => expect(error).toBeInstanceOf(Refusal))
  const { failure, isExhaustive } = await explore({
    environment: { ambient: true },
    async setup({ env }) {
      const shop = await stocked(env, 1)
      return { shop, id: await orders.placeOrder(shop, ada, 'lamp', 1) }
    },
    tasks: {
      customer: ({ shop, id }) => orRefused(orders.pay(shop, ada, id)),
      job: ({ shop, id }) => orders.cancelUnpaid(shop, ['acme', id]),
    },
    async check({ shop }) {
      const sold = (await shop.orders.range().toArray()).filter(({ value }) => value.status !== 'cancelled')
      expect(sold.length + (await shop.products.get(['acme', 'lamp']))!.stock).toBe(1)
    },
  })
  if (failure) throw new Error(failure.report)
  expect(isExhaustive).toBe(true)
})
