// The process that harness.js kills. It says "busy" once every writer has finished a step.
import { once } from 'node:events'
import { writeSync } from 'node:fs'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

/** Returns once the line is in the pipe, where it outlives this process. */
function say(line) {
  for (;;) {
    try {
      return writeSync(1, `${line}\n`)
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error
    }
  }
}

const job = isMainThread ? JSON.parse(process.argv[2]) : workerData
const workload = await import(job.workloadUrl)
if (isMainThread) {
  process.stdin.on('end', () => process.exit(1)).resume()
  say('opening')
}
const env = await open(job.home, job.options)

if (isMainThread) {
  const start = (_, writer) => new Worker(new URL(import.meta.url), { workerData: { ...job, writer } })
  await Promise.all(Array.from({ length: workload.writers }, start).map((worker) => once(worker, 'message')))
  say('busy')
} else {
  let reports = 0
  for await (const count of workload.write(env, job.writer)) {
    say(`done ${job.writer} ${count}`)
    if (++reports === 2) parentPort.postMessage('busy')
  }
}
