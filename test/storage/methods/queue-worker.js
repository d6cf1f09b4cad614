// A producer or a consumer of the queue test. Some of its transactions abort.
import { workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

const { home, role, name, jobs } = workerData
const env = await open(home, { durability: 'none' })
const [queue, done] = await Promise.all(['jobs', 'done'].map((database) => env.openDatabase(database)))

function produce() {
  for (let job = 0; job < jobs;) {
    const txn = env.begin()
    const count = Math.min(1 + (job % 3), jobs - job)
    for (let index = 0; index < count; index++) queue.appendSync([name, job + index], { txn })
    if (txn.id % 7 === 0) {
      txn.abortSync()
    } else {
      txn.commitSync()
      job += count
    }
  }
}

function consume() {
  for (let turn = 1; ; turn++) {
    const txn = env.begin()
    const { value } = queue.consumeSync({ txn, wait: true })
    if (value === 'stop') return txn.commitSync()
    done.putSync(value, name, { txn, noOverwrite: true })
    if (turn % 5 === 0) txn.abortSync()
    else txn.commitSync()
  }
}

if (role === 'producer') produce()
else consume()
await env.close()
