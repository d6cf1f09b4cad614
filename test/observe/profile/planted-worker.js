// Quick transactions on the hot key and on many others, until told to stop.
import { parentPort, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

const { home, stop } = workerData
const env = await open(home, { durability: 'none' })
const db = await env.openDatabase('accounts')
parentPort.postMessage('ready')
for (let count = 0; Atomics.wait(stop, 0, 0, 1) === 'timed-out'; count++) {
  env.transactionSync((txn) => db.putSync(count % 2 ? 'hot' : count % 50, count, { txn }), { name: 'quick' })
}
await env.close()
