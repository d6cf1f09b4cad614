// Runs server.ts in several processes on one directory, and replaces any that dies after it has begun to listen.
import cluster from 'node:cluster'
import { fileURLToPath } from 'node:url'

let isStopping = false

function start() {
  const worker = cluster.fork()
  worker.once('listening', () => worker.once('exit', () => isStopping || start()))
}

function stop() {
  isStopping = true
  for (const worker of Object.values(cluster.workers ?? {})) worker?.process.kill()
}

cluster.setupPrimary({ exec: fileURLToPath(new URL('server.ts', import.meta.url)) })
for (let count = Number(process.env.PROCESSES ?? 2); count > 0; count--) start()
process.on('SIGINT', stop).on('SIGTERM', stop)
