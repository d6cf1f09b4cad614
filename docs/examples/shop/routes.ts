// The HTTP interface. README.md lists the routes.
import { once } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { ClowderError } from 'clowderdb'
import { Refusal, type Key, type Order, type Shop, type Status } from './data.ts'
import * as orders from './orders.ts'
import { checkTenant, createTenant, deleteTenant } from './tenants.ts'
import { logIn, sessionOf, signUp } from './users.ts'

const MAX_BODY_BYTES = 64 * 1024
const STATUS_OF_CODE: Record<string, number> = {
  DB_KEYEXIST: 409,
  EINVAL: 400,
  DB_RESTARTED: 503,
  DB_LOCK_DEADLOCK: 503,
}

export interface Site {
  shop: Shop
  adminToken: string
  /** Ends the streams of events. */
  stopping: AbortSignal
}

async function bodyOf(request: IncomingMessage): Promise<Record<string, unknown>> {
  let body = ''
  for await (const chunk of request.setEncoding('utf8')) {
    if ((body += chunk).length > MAX_BODY_BYTES) throw new Refusal(413, 'the body is too long')
  }
  try {
    return { ...JSON.parse(body) }
  } catch {
    throw new Refusal(400, 'the body must be JSON')
  }
}

function text(value: unknown): string {
  if (typeof value === 'string' && value !== '') return value
  throw new Refusal(400, 'a text is missing')
}

function count(value: unknown, least = 0): number {
  if (Number.isSafeInteger(value) && (value as number) >= least) return value as number
  throw new Refusal(400, `a whole number from ${least} up is missing`)
}

const listOf = ({ entries, next }: { entries: Array<{ key: Key; value: Order }>; next?: string }) => ({
  orders: entries.map(({ key, value }) => ({ id: key[1], ...value })),
  next,
})

/** Returns what to answer as JSON, unless it has answered by itself. */
async function route({ shop, adminToken, stopping }: Site, request: IncomingMessage, response: ServerResponse) {
  const { pathname, searchParams } = new URL(request.url!, 'http://shop')
  const [tenant = '', area = '', item = '', part = '', name = ''] = pathname.split('/').slice(1)
  const token = request.headers.authorization?.replace('Bearer ', '') ?? ''
  const after = searchParams.get('after') ?? undefined
  const id = Number(item)
  const session = () => sessionOf(shop, tenant, token)
  const checkAdmin = () => {
    if (token !== adminToken) throw new Refusal(401, 'this needs the token of the administrator')
  }

  switch ([request.method, area, item && '*', part].join(' ').trim()) {
    case 'PUT':
      checkAdmin()
      return createTenant(shop, text(tenant))
    case 'DELETE':
      checkAdmin()
      return deleteTenant(shop, tenant)
    case 'PUT products *': {
      checkAdmin()
      const { price, stock } = await bodyOf(request)
      return orders.setProduct(shop, tenant, item, { price: count(price), stock: count(stock) })
    }
    case 'GET statuses *': {
      checkAdmin()
      await checkTenant(shop, tenant)
      const since = new Date(searchParams.get('since') ?? 0)
      return listOf(await orders.ordersByStatus(shop, tenant, item as Status, since, after))
    }
    case 'POST users': {
      const { email, password } = await bodyOf(request)
      return { id: await signUp(shop, tenant, text(email), text(password)) }
    }
    case 'POST sessions': {
      const { email, password } = await bodyOf(request)
      return { token: await logIn(shop, tenant, text(email), text(password)) }
    }
    case 'POST orders': {
      const { product, quantity } = await bodyOf(request)
      return { id: await orders.placeOrder(shop, await session(), text(product), count(quantity, 1)) }
    }
    case 'GET orders':
      return listOf(await orders.ordersOfCustomer(shop, await session(), after))
    case 'POST orders * payment':
      return orders.pay(shop, await session(), count(id))
    case 'PUT orders * attachments':
      return orders.attach(shop, await session(), count(id), text(name), request)
    case 'GET orders * attachments': {
      const stream = await orders.attachmentOf(shop, await session(), count(id), text(name))
      return pipeline(stream, response.writeHead(200, { 'content-type': 'application/octet-stream' }))
    }
    case 'GET events': {
      const gone = new AbortController()
      response.once('close', () => gone.abort())
      const signal = AbortSignal.any([gone.signal, stopping])
      const changes = orders.watchOrders(shop, await session(), signal)
      response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders()
      for await (const order of changes) {
        if (!response.write(`data: ${JSON.stringify(order)}\n\n`)) await once(response, 'drain', { signal })
      }
      return response.end()
    }
    default:
      throw new Refusal(404, 'there is no such route')
  }
}

export async function answer(site: Site, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const send = (status: number, body: unknown) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body ?? {}))
  try {
    const body = await route(site, request, response)
    if (!response.headersSent) send(200, body)
  } catch (error) {
    const status = statusOf(error)
    if (status === 500 && !hasHungUp(error)) console.error(error)
    if (response.headersSent) response.destroy()
    else send(status, { error: status >= 500 ? 'try again later' : (error as Error).message })
  }
}

function statusOf(error: unknown): number {
  if (error instanceof Refusal) return error.status
  return (error instanceof ClowderError && STATUS_OF_CODE[error.code]) || 500
}

function hasHungUp(error: unknown): boolean {
  const { name, code } = error as NodeJS.ErrnoException
  return name === 'AbortError' || code === 'ECONNRESET' || code === 'ERR_STREAM_PREMATURE_CLOSE'
}
