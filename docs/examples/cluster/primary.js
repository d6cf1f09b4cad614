// Runs server.js in several processes with node:cluster. SIGHUP replaces them one by one, and SIGINT stops them.
import cluster from 'node:cluster'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'

cluster.setupPrimary({ exec: fileURLToPath(new URL('server.js', import.meta.url)) })

const start = () => once(cluster.fork(), 'message')
const running = () => Object.values(cluster.workers)

async function stop(worker) {
  worker.process.kill('SIGINT')
  await once(worker, 'exit')
}

process.on('SIGHUP', async () => {
  for (const old of running()) {
    await start()
    await stop(old)
  }
  console.log('reloaded')
})
process.once('SIGINT', () => Promise.all(running().map(stop)))

await Promise.all(Array.from({ length: Number(process.env.PROCESSES ?? 2) }, start))
console.log('ready')
