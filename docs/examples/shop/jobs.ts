// A job queue with delays and retries. Any number of threads, processes and sites may work on it at once.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Transaction } from 'clowderdb'
import type { Job, Shop, Task } from './data.ts'

const MAX_FAILURES = 5
const FIRST_RETRY_MS = 200
const LOOK_FOR_DUE_MS = 200

/** In a transaction, the job exists only if that commits. */
export async function addJob(shop: Shop, task: Task, delayMs = 0, failures = 0): Promise<void> {
  const job = { ...task, failures }
  if (delayMs === 0) await shop.jobs.append(job)
  else await shop.delayedJobs.put([new Date(Date.now() + delayMs), await shop.ids.next()], job)
}

async function queueDueJobs({ env, jobs, delayedJobs }: Shop, signal: AbortSignal): Promise<void> {
  for await (const { key, value } of delayedJobs.range({ lt: [new Date()] })) {
    // Of several processes that have found the job, only one deletes it.
    await env.transaction(async () => (await delayedJobs.delete(key)) && jobs.append(value), { signal })
  }
}

export type Handler = (job: Job, txn: Transaction) => Promise<void>

/** What the handler writes commits together with the job's removal, once. If it throws, its writes are undone. */
async function runNextJob(shop: Shop, handle: Handler): Promise<void> {
  const { value: job } = await shop.jobs.consume({ wait: true })
  try {
    await shop.env.transaction((txn) => handle(job, txn))
  } catch (error) {
    const failures = job.failures + 1
    if (failures < MAX_FAILURES) await addJob(shop, job, FIRST_RETRY_MS * 2 ** job.failures, failures)
    else await shop.failedJobs.append({ ...job, failures, error: String(error) })
  }
}

/** Works until the signal aborts. */
export async function work(shop: Shop, handle: Handler, signal: AbortSignal): Promise<void> {
  async function repeat(step: () => Promise<void>, pauseMs = 0) {
    while (!signal.aborted) {
      try {
        await step()
        if (pauseMs > 0) await sleep(pauseMs)
      } catch (error) {
        if (signal.aborted) return
        console.error(error)
        await sleep(FIRST_RETRY_MS)
      }
    }
  }
  await Promise.all([
    repeat(() => shop.env.transaction(() => runNextJob(shop, handle), { name: 'job', signal })),
    repeat(() => queueDueJobs(shop, signal), LOOK_FOR_DUE_MS),
  ])
}
