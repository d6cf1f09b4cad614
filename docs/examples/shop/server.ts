// One copy of the shop. It runs the same alone, as a worker of cluster.ts, and as a site of a replication group.
import { once } from 'node:events'
import http from 'node:http'
import type { AddressInfo } from 'node:net'
import { open } from 'clowderdb'
import { openShop } from './data.ts'
import { handlerOf } from './handlers.ts'
import { work } from './jobs.ts'
import { answer } from './routes.ts'

const { DATA = './shop-data', PORT = '3000', ADMIN_TOKEN, LOG_ARCHIVE, SITE, SITES, SECRET } = process.env
const { SESSION_SECONDS = 1800, PAYMENT_SECONDS = 900 } = process.env
if (!ADMIN_TOKEN) throw new Error('Set ADMIN_TOKEN.')

const env = await open(DATA, { shared: true, ambient: true, logArchive: LOG_ARCHIVE })
if (SITE) {
  if (!SITES || !SECRET) throw new Error('With SITE, set SITES and SECRET too.')
  await env.replication.join({ envId: Number(SITE), sites: JSON.parse(SITES), secret: SECRET, forwardWrites: true })
  await env.replication.ready()
}
const shop = await openShop(env, {
  sessionMs: 1000 * Number(SESSION_SECONDS),
  payWithinMs: 1000 * Number(PAYMENT_SECONDS),
})

const stop = new AbortController()
const sendReceipt = async (email: string, id: number) =>
  console.log(`receipt for order ${id} to ${JSON.stringify(email)}`)
const working = work(shop, handlerOf(shop, sendReceipt), stop.signal)

const site = { shop, adminToken: ADMIN_TOKEN, stopping: stop.signal }
const server = http.createServer((request, response) => void answer(site, request, response))
await once(server.listen(Number(PORT), '127.0.0.1'), 'listening')
console.log(`listening on port ${(server.address() as AddressInfo).port} as process ${process.pid}`)

// The listeners stay, since Ctrl-C reaches a worker twice: from the terminal, and from its primary.
await new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve))
stop.abort()
await Promise.all([once(server.close(), 'close'), working])
await env.close()
process.disconnect?.() // A worker lives for as long as its channel to the primary.
