// A process that works through another, which owns the environment and is otherwise idle.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { check } from '../data.js'
import { loadBuild } from '../stores/clowderdb.js'
import { median, nowMs, rateOfClients } from '../timing.js'

const ROUNDS = 3

const openShared = async (job) => (await loadBuild(job)).open(job.directory, { shared: true })

/** Owns the environment until its input ends. */
export async function owner(job) {
  const env = await openShared(job)
  writeSync(1, 'open\n')
  await once(process.stdin.resume(), 'end')
  await env.close()
  return {}
}

async function throughOwner(job, measure) {
  const args = [fileURLToPath(new URL('../job.js', import.meta.url)), JSON.stringify({ ...job, run: 'owner' })]
  const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit', 'pipe'] })
  const exited = once(child, 'exit')
  await once(child.stdout, 'data')
  try {
    return await withAccounts(job, (env, accounts) => measure(env, accounts, child))
  } finally {
    child.stdin.end()
    await exited
  }
}

async function withAccounts(job, measure) {
  const env = await openShared(job)
  try {
    return await measure(env, await env.openDatabase('accounts'))
  } finally {
    await env.close()
  }
}

const anyAccount = (job) => Math.floor(Math.random() * job.records)

const fill = (job) => (env, accounts) =>
  env.transactionSync((txn) => {
    for (let account = 0; account < job.records; account++) accounts.putSync(account, 100, { txn })
  })

async function transferRate(job, env, accounts) {
  const { rate } = await rateOfClients(job, () => {
    const [from, to] = [anyAccount(job), anyAccount(job)]
    return env.transaction(async (txn) => {
      await accounts.put(from, (await accounts.get(from, { txn })) - 1, { txn })
      await accounts.put(to, (await accounts.get(to, { txn })) + 1, { txn })
    })
  })
  const total = (await accounts.range().toArray()).reduce((sum, { value }) => sum + value, 0)
  check(total === 100 * job.records, 'the total has changed')
  return rate
}

export async function calls(job) {
  await withAccounts(job, fill(job))
  const ownRate = await withAccounts(job, (env, accounts) => transferRate(job, env, accounts))
  return throughOwner(job, async (env, accounts) => {
    const get = () => accounts.get(anyAccount(job))
    const getsPerSecond = (await rateOfClients(job, get)).rate
    const getMicroseconds = 1e6 / (await rateOfClients({ ...job, clients: 1 }, get)).rate
    const transfersPerSecond = await transferRate(job, env, accounts)
    return { getMicroseconds, getsPerSecond, transfersPerSecond, transferRatio: transfersPerSecond / ownRate }
  })
}

/** The longest that one of a row of writes takes, from when the owner is told to end until it has gone. */
async function pauseSeconds(job, end) {
  const pauses = []
  while (pauses.length < ROUNDS) {
    await throughOwner(job, async (env, accounts, child) => {
      let [longestMs, hasEnded] = [0, false]
      await accounts.increment(0)
      child.once('exit', () => (hasEnded = true))
      end(child)
      for (let isLast = false; !isLast;) {
        const startMs = nowMs()
        isLast = hasEnded
        await accounts.increment(0)
        longestMs = Math.max(longestMs, nowMs() - startMs)
      }
      pauses.push(longestMs / 1000)
    })
  }
  return median(pauses)
}

export async function takeover(job) {
  await withAccounts(job, fill(job))
  return {
    closedSeconds: await pauseSeconds(job, (child) => child.stdin.end()),
    killedSeconds: await pauseSeconds(job, (child) => child.kill('SIGKILL')),
  }
}
