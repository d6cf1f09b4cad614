// A layered application, in which one cause of contention can be planted at a time. A comment at the end of a line
// names the causes for which a profile must point there.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { Repository } from './repository.js'

const CLIENTS = 24
const ITEMS = 4000
const POPULAR = 0

/** Stands for computing. Unlike a busy loop it takes as long on a loaded machine. */
const blockThread = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)

export async function openShop(env, planted) {
  const names = ['stock', 'orders', 'totals', 'jobs']
  const [stock, orders, totals, jobs] = await Promise.all(
    names.map(async (name) => new Repository(await env.openDatabase(`${name} ${planted}`))),
  )
  env.transactionSync((txn) => {
    for (let item = 0; item < ITEMS; item++) stock.db.putSync(item, 1e6, { txn })
    for (let order = 0; planted === 'scan' && order < 20_000; order++) orders.db.putSync(['old', order], 1, { txn })
  })
  const wantsPopular = ['slow await', 'slow work', 'blocked loop', 'upgrade', 'conflicts'].includes(planted)
  let serial = 0

  function basketOf(client) {
    if (planted === 'opposite orders') return client % 2 ? [1, 2] : [2, 1]
    // No two clients ever want the same item, unless that is planted.
    const own = [1, 2, 3].map((line) => 1 + client + CLIENTS * ((serial * 3 + line) % 160))
    return (wantsPopular ? [POPULAR] : own).sort((a, b) => a - b)
  }

  async function checkout(txn, client) {
    const [order, basket] = [['new', ++serial], basketOf(client)]
    if (planted === 'hot key') {
      const invoice = await totals.lock(txn, 'invoice') // hot key
      await totals.save(txn, 'invoice', (invoice ?? 0) + 1)
    }
    if (planted === 'hot prefix') await totals.lock(txn, ['tenant', 7, client % 8]) // hot prefix
    for (const item of basket) {
      let left
      if (planted === 'upgrade' || planted === 'conflicts') {
        left = await stock.read(txn, item) // upgrade
      } else {
        left = await stock.lock(txn, item) // slow await, slow work, blocked loop, opposite orders
      }
      if (planted === 'slow await') await sleep(5)
      if (planted === 'slow work') blockThread(5)
      const within = planted === 'missing txn' && client === 0 ? undefined : txn
      await stock.save(within, item, left - 1) // after the pause, missing txn, conflicts
    }
    await orders.save(txn, order, 1)
  }

  async function report(txn) {
    return (await orders.list(txn)).length // scan
  }

  async function takeJob(txn) {
    const [job] = await jobs.list(txn, { limit: 1 }) // scan upgrade
    await jobs.save(txn, job.key, job.value + 1)
  }

  /** Like a web framework's, this wrapper stands between every transaction and its business code. */
  const handle = (name, work, client, options) => env.transaction((txn) => work(txn, client), { name, ...options })

  async function serve(client) {
    if (planted === 'scan upgrade' && client < 8) return handle('takeJob', takeJob)
    const isolation = planted === 'conflicts' ? 'snapshot' : 'serializable'
    await handle('checkout', checkout, client, { isolation, lockTimeoutMs: 0 }).catch((error) => {
      if (planted !== 'missing txn' || error.code !== 'DB_LOCK_TIMEOUT') throw error
    })
  }

  async function runBackgroundWhile(isBusy) {
    for (await nextTurn(); isBusy(); await nextTurn()) {
      if (planted === 'blocked loop') blockThread(25)
      if (planted === 'scan') await handle('report', report)
    }
  }

  await jobs.save(undefined, 'job', 0)
  return {
    /** Each client is served `each` times in each round. */
    async run(rounds, each) {
      let isBusy = true
      const background = runBackgroundWhile(() => isBusy)
      const exporting = planted === 'long snapshot' && env.begin({ isolation: 'snapshot', name: 'export' })
      for (let round = 0; round < rounds; round++) {
        const clients = Array.from({ length: CLIENTS }, async (_, client) => {
          for (let count = 0; count < each; count++) await serve(client)
        })
        await Promise.all(clients)
        if (exporting) await totals.save(undefined, ['history', round], Buffer.alloc(600_000, round))
        await nextTurn()
      }
      isBusy = false
      await background
    },
  }
}
