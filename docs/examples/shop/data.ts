// What the shop stores. Every key starts with the tenant, so a tenant's records are read, locked and deleted together.
import type { Environment } from 'clowderdb'

export type Key = [tenant: string, id: number]
export type Status = 'open' | 'paid' | 'cancelled'

export interface User {
  email: string
  salt: Buffer
  passwordHash: Buffer
}

export interface Session {
  tenant: string
  user: number
}

export interface Product {
  price: number
  stock: number
}

export interface Order {
  customer: number
  product: string
  quantity: number
  total: number
  status: Status
  placedAt: Date
}

export type Task = { kind: 'sendReceipt' | 'cancelUnpaid'; order: Key } | { kind: 'purgeTenant'; tenant: string }
export type Job = Task & { failures: number }

export type Shop = Awaited<ReturnType<typeof openShop>>

/** The environment needs `ambient: true`. */
export async function openShop(env: Environment, { sessionMs = 30 * 60_000, payWithinMs = 15 * 60_000 } = {}) {
  return {
    env,
    sessionMs,
    payWithinMs,
    ids: await env.openSequence('ids'),
    tenants: await env.openDatabase<string, { isDeleted: boolean }>('tenants'),
    users: await env.openDatabase<Key, User>('users', {
      indexes: { byEmail: { key: ['$key.0', 'email'], unique: true } },
    }),
    sessions: await env.openDatabase<[tenant: string, token: string], Session>('sessions', { expiry: true }),
    products: await env.openDatabase<[tenant: string, name: string], Product>('products'),
    orders: await env.openDatabase<Key, Order>('orders', {
      changeFeed: true,
      indexes: {
        byCustomer: { key: ['$key.0', 'customer', 'placedAt'] },
        byStatus: { key: ['$key.0', 'status', 'placedAt'] },
      },
    }),
    revenue: await env.openDatabase<string, number>('revenue'),
    attachments: await env.openDatabase<[...Key, name: string], Buffer>('attachments', { valueEncoding: 'binary' }),
    jobs: await env.openDatabase<Job>('jobs', { type: 'queue' }),
    delayedJobs: await env.openDatabase<[dueAt: Date, id: number], Job>('delayed jobs'),
    failedJobs: await env.openDatabase<Job & { error: string }>('failed jobs', { type: 'queue' }),
  }
}

/** A request that the shop turns down, with its HTTP status. Thrown in a transaction, it undoes that. */
export class Refusal extends Error {
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}
