// A job queue that handles each job exactly once, although its workers fail. Run it with
// `node docs/examples/job-queue.js`.
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isMainThread, Worker, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

const WORKERS = 2
const ORDERS = 500
const FAILURE_RATE = 0.1
const STOP = 'stop'

class PassingFailure extends Error {}

const home = isMainThread ? mkdtempSync(join(tmpdir(), 'clowderdb-jobs-')) : workerData
const env = await open(home, { durability: 'write' })
const jobs = await env.openDatabase('jobs', { type: 'queue' })
const orders = await env.openDatabase('orders')
const invoices = await env.openDatabase('invoices', { type: 'recno' })

try {
  if (isMainThread) await takeOrders()
  else work()
} finally {
  await env.close()
  if (isMainThread) rmSync(home, { recursive: true })
}

async function takeOrders() {
  const workers = Array.from({ length: WORKERS }, () => new Worker(new URL(import.meta.url), { workerData: home }))
  const ended = Promise.all(workers.map((worker) => once(worker, 'exit')))
  for (let id = 1; id <= ORDERS; id++) {
    // There is never an order without its job, or a job without its order.
    await env.transaction(async (txn) => {
      await orders.put(id, { cents: 100 * id }, { txn })
      await jobs.append({ order: id }, { txn })
    })
  }
  for (let count = 0; count < WORKERS; count++) await jobs.append(STOP)
  await ended

  const invoiced = new Set()
  for await (const { value } of invoices.range()) invoiced.add(value.order)
  console.log(`${(await invoices.stat()).records} invoices for ${invoiced.size} of ${ORDERS} orders`)
  console.log(`${env.txnStat().aborts} attempts failed, and ${(await jobs.stat()).records} jobs are left`)
}

function work() {
  for (let job; job !== STOP;) {
    try {
      job = env.transactionSync(handleNextJob)
    } catch (error) {
      // The abort has put the job back, and taken back its invoice.
      if (!(error instanceof PassingFailure)) throw error
    }
  }
}

function handleNextJob(txn) {
  const { value: job } = jobs.consumeSync({ txn, wait: true })
  if (job === STOP) return job
  invoices.appendSync({ order: job.order, cents: orders.getSync(job.order, { txn }).cents }, { txn })
  if (Math.random() < FAILURE_RATE) throw new PassingFailure()
  return job
}
