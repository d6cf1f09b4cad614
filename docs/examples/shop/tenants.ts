import { Refusal, type Shop } from './data.ts'
import { addJob } from './jobs.ts'

export const createTenant = ({ tenants }: Shop, tenant: string) =>
  tenants.put(tenant, { isDeleted: false }, { noOverwrite: true })

/** A transaction that starts with this keeps the tenant from being deleted until it ends. */
export async function checkTenant({ tenants }: Shop, tenant: string): Promise<void> {
  if ((await tenants.get(tenant))?.isDeleted !== false) throw new Refusal(404, 'there is no such tenant')
}

/** The tenant is gone at once for its users. A job removes its records. */
export const deleteTenant = (shop: Shop, tenant: string) =>
  shop.env.transaction(async () => {
    await checkTenant(shop, tenant)
    await shop.tenants.put(tenant, { isDeleted: true })
    await addJob(shop, { kind: 'purgeTenant', tenant })
  })

const databasesOf = ({ users, sessions, products, orders, attachments }: Shop) => [
  users,
  sessions,
  products,
  orders,
  attachments,
]

export async function purgeTenant(shop: Shop, tenant: string): Promise<void> {
  for (const db of databasesOf(shop)) await db.deleteRange({ prefix: [tenant] })
  await shop.revenue.delete(tenant)
  await shop.tenants.delete(tenant)
}

export async function giveSpaceBack(shop: Shop): Promise<void> {
  for (const db of databasesOf(shop)) await db.compact()
}
