// A group of three on loopback, each site a process with its own directory on the same disk.
import { spawn } from 'node:child_process'
import { on, once } from 'node:events'
import { writeSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { check } from '../data.js'
import { openEnvironment } from '../stores/clowderdb.js'
import { withStore } from '../stores/index.js'
import { median, nowMs } from '../timing.js'
import { runCommits } from '../workloads/commits.js'

const IDS = [0, 1, 2]
const ROUNDS = 3

async function freeAddresses() {
  const servers = IDS.map(() => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const sites = Object.fromEntries(servers.map((server, id) => [id, `127.0.0.1:${server.address().port}`]))
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return sites
}

/** Runs until its parent ends. As master it counts up a key for each client, and prints the first client's commits. */
export async function site(job) {
  const env = await openEnvironment(job)
  const print = (report) => writeSync(1, `${JSON.stringify(report)}\n`)
  async function count(_, client) {
    const db = await env.openDatabase('counts')
    const found = (await db.get(client)) ?? 0
    for (let value = found + 1; ; value++) {
      await db.put(client, value)
      if (client === 0) print({ found, value, atMs: nowMs() })
    }
  }
  env.replication.on('master', () => Array.from({ length: job.clients }, count))
  env.replication.on('startupDone', () => print({ isReady: true }))
  await env.replication.join({ envId: job.envId, secret: 'bench', sites: job.sites, priority: job.priority })
  await once(process.stdin.resume(), 'end')
  return {}
}

function startSite(job, envId, sites, priority) {
  const own = { ...job, run: 'site', directory: join(job.directory, `site-${envId}`), envId, sites, priority }
  const args = [fileURLToPath(new URL('../job.js', import.meta.url)), JSON.stringify(own)]
  const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit', 'pipe'] })
  const lines = createInterface(child.stdout)
  const started = { child, closed: once(child, 'close'), last: {} }
  lines.on('line', (line) => (started.last = JSON.parse(line)))
  started.next = async (field) => {
    for await (const [line] of on(lines, 'line')) if (field in JSON.parse(line)) return JSON.parse(line)
  }
  return started
}

async function stop(sites) {
  for (const { child } of sites) child.kill('SIGKILL')
  await Promise.all(sites.map(({ closed }) => closed))
}

/** From the signal to the first commit that returns on another site. */
async function secondsToResume(job, signal) {
  const addresses = await freeAddresses()
  const sites = IDS.map((id) => startSite(job, id, addresses, 100))
  try {
    const master = await Promise.race(sites.map((each) => each.next('value').then(() => each)))
    const others = sites.filter((each) => each !== master)
    while (!others.every(({ last }) => last.isReady)) await sleep(10)
    await sleep(job.seconds * 1000)
    const startMs = nowMs()
    master.child.kill(signal)
    const { found, atMs } = await Promise.race(others.map((each) => each.next('value')))
    check(found >= master.last.value, 'the new master lacks a commit that had returned')
    return (atMs - startMs) / 1000
  } finally {
    await stop(sites)
  }
}

const inRound = (job, name) => ({ ...job, directory: join(job.directory, name) })

/** The slowest of three, for each way to lose a master. */
export async function failover(job) {
  const slowest = async (signal) => {
    let seconds = 0
    for (let round = 0; round < ROUNDS; round++) {
      seconds = Math.max(seconds, await secondsToResume(inRound(job, `${signal}-${round}`), signal))
    }
    return seconds
  }
  return { killedSeconds: await slowest('SIGKILL'), frozenSeconds: await slowest('SIGSTOP') }
}

async function rateAsMaster(job) {
  const sites = await freeAddresses()
  const clients = IDS.slice(1).map((id) => startSite(job, id, sites, 0))
  const ready = Promise.all(clients.map((client) => client.next('isReady')))
  try {
    return await withStore(inRound(job, 'site-0'), async (store) => {
      await store.env.replication.join({ envId: 0, secret: 'bench', sites })
      await ready
      return runCommits(store, job)
    })
  } finally {
    await stop(clients)
  }
}

/** The `commit-clients` workload, alone and as the master of three, in turns. */
export async function quorum(job) {
  const [alone, replicated] = [[], []]
  for (let round = 0; round < ROUNDS; round++) {
    alone.push((await withStore(inRound(job, `alone-${round}`), (store) => runCommits(store, job))).rate)
    replicated.push((await rateAsMaster(inRound(job, `group-${round}`))).rate)
  }
  return { ratio: median(alone) / median(replicated), alone, replicated }
}
