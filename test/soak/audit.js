// The shop's invariants, and the comparison of its data with what its customers were told.
import { createHash } from 'node:crypto'

/** The vases run out. */
export const PRODUCTS = { lamp: { price: 3, stock: 1e12 }, vase: { price: 7, stock: 2000 } }

/** A name starts with the length, and decides the bytes. */
export const attachmentNamed = (name) =>
  Buffer.alloc(parseInt(name), `${createHash('sha1').update(name).digest('hex')}.`)

/**
 * What was asked of one tenant. A request has `sentAt`, and `doneAt` if it was acknowledged, or `isRefused`.
 * Each order has a quantity of its own, by which it is known even if its answer was lost.
 */
export class Ledger {
  /** By email. */
  users = new Map()
  /** By quantity. Each may have an `id`, a `payment`, and an `attachment` with a `name`. */
  orders = new Map()
  stockedAt = Infinity
  deletionSentAt = Infinity

  constructor(tenant) {
    this.tenant = tenant
  }
}

/** `orders` are all that a tenant had at the time `at`. */
export function* auditOrders({ tenant, orders: asked }, orders, at) {
  const byQuantity = new Map()
  for (const order of orders) {
    const request = asked.get(order.quantity)
    const name = `order ${order.id} of ${tenant}`
    if (byQuantity.has(order.quantity)) yield `${name} is there twice`
    byQuantity.set(order.quantity, order)
    if (!mayHaveHappened(request, at)) yield `${name} was never placed`
    else if (order.status === 'paid' && !mayHaveHappened(request.payment, at)) yield `${name} was never paid for`
  }
  for (const [quantity, { id, doneAt, payment }] of asked) {
    const order = byQuantity.get(quantity)
    if (doneAt < at && order?.id !== id) yield `order ${id} of ${tenant} is lost`
    else if (payment?.doneAt < at && order.status !== 'paid') yield `the payment for order ${id} of ${tenant} is lost`
  }
}

const mayHaveHappened = (request, at) => request?.sentAt <= at && !request.isRefused

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0)

/** Resolves to all that is wrong with an environment that nobody writes to, and which has the commits up to `at`. */
export async function audit(env, ledgers, at) {
  const data = {}
  const names = ['tenants', 'users', 'sessions', 'products', 'orders', 'revenue', 'attachments']
  for (const name of [...names, 'jobs', 'delayed jobs', 'failed jobs']) {
    data[name] = await (await env.openDatabase(name, { create: false })).range().toArray()
  }
  const problems = [...auditJobs(data)]
  const tenants = new Set(data.tenants.map(({ key }) => key))
  const tenantOf = (key) => (Array.isArray(key) ? key[0] : key)
  for (const name of names) {
    if (data[name].some(({ key }) => !tenants.has(tenantOf(key)))) problems.push(`${name} has a record of no tenant`)
  }
  for (const ledger of ledgers) {
    const { tenant } = ledger
    const own = names.map((name) => [name, data[name].filter(({ key }) => tenantOf(key) === tenant)])
    if (tenants.delete(tenant)) problems.push(...auditTenant(ledger, Object.fromEntries(own), at))
    else if (ledger.stockedAt < at && at < ledger.deletionSentAt) problems.push(`${tenant} is lost`)
  }
  return [...problems, ...[...tenants].map((tenant) => `${tenant} should not be there`)]
}

function* auditJobs(data) {
  for (const { value } of data['failed jobs']) yield `a job has failed for good: ${value.error}`
  const jobs = [...data.jobs, ...data['delayed jobs']].filter(({ value }) => value.kind === 'cancelUnpaid')
  const watched = new Set(jobs.map(({ value }) => value.order[1]))
  if (watched.size < jobs.length) yield 'a job is there twice'
  for (const { key, value } of data.orders) {
    if (value.status === 'open' && !watched.has(key[1])) yield `no job will cancel order ${key[1]}`
  }
}

function* auditTenant(ledger, data, at) {
  const { tenant } = ledger
  const orders = data.orders.map(({ key, value }) => ({ id: key[1], ...value }))
  yield* auditOrders(ledger, orders, at)

  for (const { key, value } of data.products) {
    const sold = orders.filter(({ product, status }) => product === key[1] && status !== 'cancelled')
    const total = value.stock + sum(sold.map(({ quantity }) => quantity))
    if (value.stock < 0 || total !== PRODUCTS[key[1]].stock) yield `stock and sales of ${key} add up to ${total}`
  }
  const paid = sum(orders.filter(({ status }) => status === 'paid').map(({ total }) => total))
  const revenue = data.revenue[0]?.value ?? 0
  if (revenue !== paid) yield `${tenant} has a revenue of ${revenue}, but was paid ${paid}`

  for (const [email, { doneAt }] of ledger.users) {
    const { length } = data.users.filter(({ value }) => value.email === email)
    if (length > 1 || (length === 0 && doneAt < at)) yield `${tenant} has ${length} users with ${email}`
  }

  const attachments = new Map(data.attachments.map(({ key, value }) => [key[2], value]))
  for (const [name, bytes] of attachments) {
    if (!bytes.equals(attachmentNamed(name))) yield `attachment ${name} of ${tenant} has the wrong bytes`
  }
  for (const { attachment } of ledger.orders.values()) {
    if (attachment?.doneAt < at && !attachments.has(attachment.name))
      yield `attachment ${attachment.name} of ${tenant} is lost`
  }
}

export function failOn(problems, where) {
  if (problems.length > 0) throw new Error(`${where}:\n  ${problems.slice(0, 20).join('\n  ')}`)
}
