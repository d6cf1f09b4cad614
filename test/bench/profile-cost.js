// What a profile costs the transfer workloads, in CPU time. Short turns with it off, on and with stacks alternate, so that the
// machine's drift falls on all alike. Usage: node test/bench/profile-cost.js [turns]
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { openStore } from './stores/clowderdb.js'

const TURN_MS = 300
const WARM_UP_TURNS = 2
const MODES = { off: undefined, on: {}, stacks: { stacks: true } }
const CASES = [
  { name: 'transfer, 1 thread', threads: 1, accounts: 10_000 },
  { name: 'transfer, 2 threads', threads: 2, accounts: 10_000 },
  { name: 'hot transfer', threads: 2, accounts: 10 },
]

const keyOf = (account) => String(account).padStart(16, '0')
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]
const moveOne = (from, to) => [String(Number(from) - 1), String(Number(to) + 1)]

async function transferOnRequest({ job, accounts }) {
  const store = await openStore(job)
  const keys = Array.from({ length: accounts }, (_, account) => keyOf(account))
  parentPort.on('message', () => {
    const startMs = performance.now()
    let count = 0
    for (; count % 16 !== 0 || performance.now() - startMs < TURN_MS; count++) {
      const from = Math.floor(Math.random() * accounts)
      const to = (from + 1 + Math.floor(Math.random() * (accounts - 1))) % accounts
      store.transfer(keys[from], keys[to], moveOne)
    }
    parentPort.postMessage(count)
  })
}

async function measure({ name, threads, accounts }, turns) {
  const job = { directory: fs.mkdtempSync(path.join(os.tmpdir(), 'clowderdb-bench-')), durability: 'write' }
  const store = await openStore(job)
  const keys = Array.from({ length: accounts }, (_, account) => keyOf(account))
  store.putBatch(keys, Array(accounts).fill('0'))
  const workers = Array.from(
    { length: threads },
    () => new Worker(new URL(import.meta.url), { workerData: { job, accounts } }),
  )
  const rates = { off: [], on: [], stacks: [] }
  for (let turn = -WARM_UP_TURNS; turn < turns; turn++) {
    for (const [mode, options] of Object.entries(MODES)) {
      if (options) await store.env.startProfile(options)
      const before = process.cpuUsage()
      for (const worker of workers) worker.postMessage('go')
      const answers = await Promise.all(workers.map((worker) => once(worker, 'message')))
      const { user, system } = process.cpuUsage(before)
      if (options) await store.env.stopProfile()
      if (turn >= 0) rates[mode].push((answers.reduce((sum, [count]) => sum + count, 0) * 1e6) / (user + system))
    }
  }
  let total = 0
  store.scan((_, value) => (total += Number(value)))
  if (total !== 0) throw new Error(`${name}: the accounts add up to ${total}`)
  await Promise.all(workers.map((worker) => worker.terminate()))
  await store.close()
  fs.rmSync(job.directory, { recursive: true })
  const timeOf = (mode) => median(rates[mode].map((rate, turn) => rates.off[turn] / rate)).toFixed(2)
  console.log(
    `${name}: ${Math.round(median(rates.off))} a second of CPU; time x ${timeOf('on')} on, x ${timeOf('stacks')} with stacks`,
  )
}

if (isMainThread) for (const each of CASES) await measure(each, Number(process.argv[2] ?? 21))
else await transferOnRequest(workerData)
