// A worker that takes some part in replication, says so, and waits to be terminated.
import { parentPort, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

const { home, join } = workerData
const { replication } = await open(home)
if (join) await replication.join(join)
else
  await replication.setTransport(
    0,
    ({ flags }) => flags.permanent && new Promise(() => parentPort.postMessage('sending')),
  )
parentPort.on('message', () => {})
parentPort.postMessage('ready')
