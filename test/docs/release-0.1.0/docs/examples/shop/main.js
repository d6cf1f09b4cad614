// Usage: node main.js slow|fixed [report.html] [seconds]. Profiles 24 customers on three threads.
import { once } from 'node:events'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'
import { writeProfile } from 'clowderdb/profile'

const ITEMS = ['catnip', 'scratching post', 'feather wand', 'litter', 'collar', 'bowl', 'brush', 'basket']
const pickItem = () => ITEMS[Math.floor(Math.random() ** 3 * ITEMS.length)]

async function openShop(home) {
  const env = await open(home)
  return { env, stock: await env.openDatabase('stock'), views: await env.openDatabase('views') }
}

async function serveCustomers({ home, version, seconds }) {
  const { checkout, countView, exchange } = await import(`./${version}.js`)
  const shop = await openShop(home)
  parentPort.postMessage('ready')
  await once(parentPort, 'message')
  const closingTime = Date.now() + seconds * 1000
  let orders = 0
  async function customer() {
    for (; Date.now() < closingTime; orders++) {
      const item = pickItem()
      await countView(shop, item)
      await checkout(shop, item)
      if (Math.random() < 0.2) await exchange(shop, item, pickItem())
    }
  }
  await Promise.all(Array.from({ length: 8 }, customer))
  await shop.env.close()
  parentPort.postMessage(orders)
}

async function main(version = 'slow', report = 'profile.html', seconds = '3') {
  const home = await mkdtemp(join(tmpdir(), 'shop-'))
  const { env, stock, views } = await openShop(home)
  for (const item of ITEMS) await Promise.all([stock.put(item, 1_000_000), views.put(item, 0)])
  const options = { workerData: { home, version, seconds: Number(seconds) } }
  const workers = Array.from({ length: 3 }, () => new Worker(new URL(import.meta.url), options))
  const answers = () => Promise.all(workers.map(async (worker) => (await once(worker, 'message'))[0]))
  await answers()

  await env.startProfile({ stacks: true })
  for (const worker of workers) worker.postMessage('go')
  const orders = (await answers()).reduce((sum, count) => sum + count)
  const profile = await env.stopProfile()
  await writeProfile(profile, report)

  console.log(`${Math.round((orders / profile.durationMs) * 1000)} orders a second`)
  for (const { title } of profile.findings) console.log(`- ${title}`)
  await env.close()
  await rm(home, { recursive: true })
}

await (isMainThread ? main(...process.argv.slice(2)) : serveCustomers(workerData))
