// Users with three indexes: a unique one, a compound one and one with few distinct keys. Pages must be in index order.
import { check, makeData, seededRandom } from '../data.js'
import { withStore } from '../stores/index.js'
import { rateOfClients, rateOfCount } from '../timing.js'

const PAGE_RECORDS = 50
const USERS_PER_TENANT = 250
const STATUSES = ['invited', 'active', 'suspended', 'closed']

export async function runIndexed(store, job) {
  const data = makeData(job)
  const tenants = Math.ceil(job.records / USERS_PER_TENANT)
  const users = await store.openUsers()
  const put = await rateOfCount(job.records, job.clients, (index) =>
    users.put(index, {
      email: `${data.key(index)}@example.com`,
      tenant: index % tenants,
      createdAt: index,
      status: STATUSES[index % STATUSES.length],
      note: data.value(index),
    }),
  )
  const random = seededRandom(0)
  const step = async () => {
    const tenant = random(tenants)
    const page = await users.oldestOf(tenant, PAGE_RECORDS)
    const last = tenant + tenants * (PAGE_RECORDS - 1)
    check(page.length === PAGE_RECORDS && page[0].createdAt === tenant, 'a page starts at another record')
    check(page.at(-1).createdAt === last && page.at(-1).note === data.value(last), 'a page ends at another record')
  }
  return { parts: { put, page: job.parts.includes('page') ? await rateOfClients(job, step) : undefined } }
}

export const indexed = (job) => withStore(job, (store) => runIndexed(store, job))
