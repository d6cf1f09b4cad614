// One tenant's life, from its creation to its deletion, with a check of every answer.
import { createInterface } from 'node:readline'
import { ADMIN_TOKEN } from '../docs/shop-client.js'
import { attachmentNamed, auditOrders, failOn, Ledger, PRODUCTS } from './audit.js'
import { expectStatus } from './client.js'
import { PAY_WITHIN_MS, SESSION_MS } from './cluster.js'
import { pause, waitUntil } from './pacing.js'

export const CUSTOMERS = 2
const MAX_ATTACHMENT_BYTES = 700_000
const PASSWORD = 'secret'

/** What a ledger notes of an answer. */
const outcomeOf = ({ status, answeredAt }) =>
  status === 200 ? { doneAt: answeredAt } : { isRefused: status !== undefined }

export class Tenant {
  customers = []
  /** The first customer's stream of events, while it is unbroken. */
  #watch = undefined

  constructor(name, { client, cluster, counts, random, noteLatency }) {
    Object.assign(this, { name, client, cluster, counts, random, noteLatency, ledger: new Ledger(name) })
  }

  async create() {
    expectStatus(await this.#admin('PUT', ''), 200, 409)
    for (const [name, product] of Object.entries(PRODUCTS)) {
      expectStatus(await this.#admin('PUT', `/products/${name}`, product), 200)
    }
    this.ledger.stockedAt = Date.now()
    for (let index = 0; index < CUSTOMERS; index++) {
      const customer = { email: `customer-${index}@example.com`, password: PASSWORD }
      const user = {}
      this.ledger.users.set(customer.email, user)
      const signUp = () => this.client.insist('POST', `/${this.name}/users`, '', customer)
      const answers = (await Promise.all([signUp(), signUp()])).map((answer) => expectStatus(answer, 200, 409))
      if (answers.every(({ status }) => status === 200)) throw new Error(`${customer.email} has signed up twice`)
      user.doneAt = Date.now()
      this.customers.push(await this.#logIn(customer))
    }
  }

  /** A thorough visit pays and attaches a file, and resolves to whether both were acknowledged. */
  async visit(customer, isThorough = false) {
    const { ledger, random } = this
    if (customer === this.customers[0] && !this.#watch) await this.#startWatching(customer)
    const quantity = ledger.orders.size + 1
    const order = { sentAt: Date.now(), watch: customer === this.customers[0] && this.#watch }
    ledger.orders.set(quantity, order)
    const product = random(4) === 0 ? 'vase' : 'lamp'
    const placed = await this.#call(customer, 'POST', '/orders', { product, quantity })
    Object.assign(order, { id: placed.id }, outcomeOf(expectStatus(placed, 200, product === 'vase' && 409)))
    if (!order.doneAt) return false
    this.counts.orders++
    this.noteLatency(placed.answeredAt - placed.sentAt)

    if (isThorough || random(4) > 0) {
      order.payment = { sentAt: Date.now() }
      const paid = await this.#call(customer, 'POST', `/orders/${order.id}/payment`)
      const mayBeCancelled = Date.now() >= order.sentAt + PAY_WITHIN_MS
      Object.assign(order.payment, outcomeOf(expectStatus(paid, 200, mayBeCancelled && 409)))
    }
    if (isThorough || random(25) === 0) await this.#attach(customer, order)
    const page = expectStatus(await this.#call(customer, 'GET', '/orders'), 200)
    if (page.status && !page.orders.some(({ id }) => id === order.id))
      throw new Error(`order ${order.id} is not listed`)
    return Boolean(order.payment?.doneAt && order.attachment?.doneAt)
  }

  /** Waits for the jobs and the events that its orders have caused. */
  async settle() {
    const orders = [...this.ledger.orders.values()].filter(({ doneAt }) => doneAt)
    const { receipts } = this.cluster
    await waitUntil('every receipt is sent', () =>
      orders.every(({ id, payment }) => !payment?.doneAt || receipts.has(id)),
    )
    const isHeardOf = ({ id, watch, payment }) =>
      !watch ||
      watch !== this.#watch ||
      (watch.heard.has(`${id} open`) && (!payment?.doneAt || watch.heard.has(`${id} paid`)))
    await waitUntil('every event has come', () => orders.every(isHeardOf))
    for (const { id } of orders) receipts.delete(id)
    const watch = this.#watch
    this.#watch = undefined
    watch?.response.destroy()
    if (this.failure) throw this.failure
  }

  async delete() {
    await waitUntil('no order is open', async () => (await this.#ordersWith('open')).length === 0)
    const orders = [...(await this.#ordersWith('paid')), ...(await this.#ordersWith('cancelled'))]
    failOn([...auditOrders(this.ledger, orders, Infinity)], 'The pages by status are wrong')
    this.ledger.deletionSentAt = Date.now()
    expectStatus(await this.#admin('DELETE', ''), 200, 404)
    expectStatus(await this.#admin('GET', '/statuses/paid'), 404)
    this.counts.tenantsDeleted++
  }

  async #ordersWith(status) {
    const orders = []
    for (let query = ''; query !== undefined;) {
      const page = expectStatus(await this.#admin('GET', `/statuses/${status}${query}`), 200)
      orders.push(...page.orders)
      query = page.next && `?after=${page.next}`
    }
    return orders
  }

  async #attach(customer, order) {
    const name = `${this.random(MAX_ATTACHMENT_BYTES) + 1}-${order.id}`
    const [route, bytes] = [`/orders/${order.id}/attachments/${name}`, attachmentNamed(name)]
    order.attachment = { name, ...outcomeOf(expectStatus(await this.#call(customer, 'PUT', route, bytes), 200)) }
    const download = expectStatus(await this.#call(customer, 'GET', route), 200, !order.attachment.doneAt && 404)
    if (download.status === 200 && !download.bytes.equals(bytes)) throw new Error(`${name} came back changed`)
    if (order.attachment.doneAt) this.counts.attachments++
  }

  async #startWatching({ token }) {
    const response = await this.client.open('GET', `/${this.name}/events`, token).catch(() => undefined)
    if (response?.statusCode !== 200) return void response?.destroy()
    const watch = (this.#watch = { response, heard: new Set() })
    createInterface(response)
      .on('error', () => undefined)
      .on('line', (line) => {
        if (!line.endsWith('}')) return
        const { id, status } = JSON.parse(line.slice('data: '.length))
        if (watch.heard.has(`${id} ${status}`)) this.failure = new Error(`an event has come twice: ${line}`)
        watch.heard.add(`${id} ${status}`)
        this.counts.events++
      })
    response.on('close', () => {
      if (this.#watch !== watch) return
      this.#watch = undefined
      if (!this.cluster.wasDisturbedSince(Date.now() - 10_000)) this.failure = new Error('the events have broken off')
    })
  }

  #admin(method, route, body) {
    return this.client.insist(method, `/${this.name}${route}`, ADMIN_TOKEN, body)
  }

  async #logIn(customer) {
    const { email, password } = customer
    const answer = expectStatus(
      await this.client.insist('POST', `/${this.name}/sessions`, '', { email, password }),
      200,
    )
    const [earliestEnd, latestEnd] = [answer.sentAt + SESSION_MS, answer.answeredAt + SESSION_MS]
    return Object.assign(customer, { token: answer.token, earliestEnd, latestEnd })
  }

  /** Logs in again when the session has expired, which must be neither early nor late. */
  async #call(customer, method, route, body) {
    for (;;) {
      const answer = await this.client.call(method, `/${this.name}${route}`, customer.token, body)
      const hasEnded = answer.status === 401
      if (
        hasEnded
          ? answer.answeredAt < customer.earliestEnd - 1
          : answer.status && answer.sentAt > customer.latestEnd + 1
      ) {
        throw new Error(`a session has ${hasEnded ? 'ended early' : 'outlived its time'}: ${answer.request}`)
      }
      if (!hasEnded) return answer
      this.counts.sessionsExpired++
      await this.#logIn(customer)
    }
  }
}

/** Each customer starts a visit every `everyMs` on average, but not before the last has ended. */
export const trade = (tenant, everyMs, untilTime, signal) =>
  Promise.all(
    tenant.customers.map(async (customer) => {
      while (Date.now() < untilTime && !signal.aborted) {
        await Promise.all([tenant.visit(customer), pause(tenant.random(2 * everyMs))])
      }
    }),
  )
