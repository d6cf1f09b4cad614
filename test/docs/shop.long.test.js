import { expect, onTestFinished, test } from 'vitest'
import { freePorts } from '../replication/network/helpers.js'
import { ROOT, runNode } from '../support/application.js'
import { scratchDirectory } from '../support/environments.js'
import { ADMIN_TOKEN, call, request, startShop } from './shop-client.js'

const WAYS = {
  alone: () => [startShop('server.ts', { DATA: scratchDirectory() })],
  'under node:cluster': () => [startShop('cluster.ts', { DATA: scratchDirectory() }, 2)],
  async 'on three sites'() {
    const addresses = (await freePorts(3)).map((port, index) => [index + 1, `127.0.0.1:${port}`])
    const group = { SITES: JSON.stringify(Object.fromEntries(addresses)), SECRET: 'a secret' }
    return addresses.map(([id]) => startShop('server.ts', { ...group, SITE: String(id), DATA: scratchDirectory() }))
  },
}

/** A customer's visit to one copy, which a tenant's administrator serves at the same address. */
async function visit(address, tenant, receipts) {
  const [admin, ok] = [(method, route, body) => call(address, method, route, ADMIN_TOKEN, body), { status: 200 }]
  const ada = { email: `ada@${tenant}.example`, password: 'secret' }
  expect(await admin('PUT', `/${tenant}`)).toEqual(ok)
  expect(await admin('PUT', `/${tenant}/products/lamp`, { price: 10, stock: 3 })).toEqual(ok)
  expect(await call(address, 'POST', `/${tenant}/users`, '', ada)).toMatchObject(ok)
  expect(await call(address, 'POST', `/${tenant}/users`, '', ada)).toMatchObject({ status: 409 })
  const { token } = await call(address, 'POST', `/${tenant}/sessions`, '', ada)
  const customer = (method, route, body) => call(address, method, `/${tenant}${route}`, token, body)

  const events = (await request(address, 'GET', `/${tenant}/events`, token)).body.getReader()
  const { id } = await customer('POST', '/orders', { product: 'lamp', quantity: 2 })
  expect(Buffer.from((await events.read()).value).toString()).toContain(`data: {"id":${id},`)
  await events.cancel()
  expect(await customer('POST', '/orders', { product: 'lamp', quantity: 2 })).toMatchObject({ status: 409 })
  expect(await customer('GET', '/orders?after=nonsense')).toMatchObject({ status: 400 })
  expect(await customer('POST', `/orders/${id}/payment`)).toEqual(ok)
  expect((await admin('GET', `/${tenant}/statuses/paid`)).orders).toMatchObject([{ id, total: 20 }])
  await expect.poll(receipts).toContain(`receipt for order ${id} to "${ada.email}"`)

  const photo = Buffer.alloc(1_000_000, tenant)
  expect(await customer('PUT', `/orders/${id}/attachments/photo`, photo)).toEqual(ok)
  const download = await request(address, 'GET', `/${tenant}/orders/${id}/attachments/photo`, token)
  expect(photo.equals(Buffer.from(await download.arrayBuffer()))).toBe(true)

  expect(await admin('DELETE', `/${tenant}`)).toEqual(ok)
  expect(await customer('GET', '/orders')).toMatchObject({ status: 404 })
  await expect.poll(() => admin('PUT', `/${tenant}`)).toEqual(ok)
  expect(await customer('GET', '/orders')).toMatchObject({ status: 401 })
}

test.for(Object.keys(WAYS))('the shop runs %s', async (way) => {
  const shops = await WAYS[way]()
  onTestFinished(() => Promise.all(shops.map((shop) => shop.stop())))
  const addresses = await Promise.all(shops.map((shop) => shop.listening))
  const receipts = () => shops.flatMap(({ lines }) => lines)
  await Promise.all(addresses.map((address, index) => visit(address, `tenant-${index}`, receipts)))
  // One after another, so that the last of three sites has no master.
  for (const shop of shops) expect(await shop.stop()).toBe(0)
  expect(shops.map(({ errors }) => errors).join('')).toBe('')
})

test('it is strict TypeScript', async () => {
  const result = await runNode(ROOT, 'node_modules/typescript/bin/tsc', '--project', 'docs/examples/shop')
  expect(result).toEqual({ status: 0, stdout: '', stderr: '' })
})
