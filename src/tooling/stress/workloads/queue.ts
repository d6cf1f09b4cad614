import type { Environment, Queue } from '../../../api/types/index.js'
import type { BuiltInWorkload } from '../workload.js'
import { attemptsOf, recorded } from './attempts.js'

type Operation = [action: 'append' | 'consume', job: string]

const queues = new WeakMap<Environment, Queue<string>>()

async function jobsIn(env: Environment): Promise<Queue<string>> {
  if (!queues.has(env)) queues.set(env, await env.openDatabase<string>('jobs', { type: 'queue' }))
  return queues.get(env)!
}

/** Producers and consumers. Each job whose append committed is consumed exactly once, and no other job ever is. */
export const queue: BuiltInWorkload = {
  setup: ({ env }) => jobsIn(env),

  async step(context) {
    const jobs = await jobsIn(context.env)
    if (context.random() < 0.5) {
      return recorded<Operation>(context, 'produce', async (txn, operations) => {
        await jobs.append(context.id, { txn })
        operations.push(['append', context.id])
      })
    }
    return recorded<Operation>(context, 'consume', async (txn, operations) => {
      const job = await jobs.consume({ txn })
      if (job) operations.push(['consume', job.value])
    })
  },

  async check({ env, records }) {
    // For each job, the least and the most by which its appends can outnumber its consumptions.
    const surplus = new Map<string, [least: number, most: number]>()
    const count = (job: string, change: number, certain: boolean): void => {
      const [least, most] = surplus.get(job) ?? [0, 0]
      surplus.set(job, [least + (certain || change < 0 ? change : 0), most + (certain || change > 0 ? change : 0)])
    }
    for (const { outcome, operations } of attemptsOf<Operation>(records)) {
      if (outcome === 'fail') continue
      for (const [action, job] of operations) count(job, action === 'append' ? 1 : -1, outcome === 'ok')
    }
    const jobs = await jobsIn(env)
    for (let job = await jobs.consume(); job; job = await jobs.consume()) count(job.value, -1, true)
    for (const [job, [least, most]] of surplus) {
      if (least > 0) throw new Error(`job ${job} was appended, but is neither consumed nor in the queue`)
      if (most < 0) throw new Error(`job ${job} was consumed more often than it was appended`)
    }
  },
}
