// Worker threads move money between accounts in one database. Run it with `npm start`.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { open } from 'clowderdb'
import { Piscina } from 'piscina'

const WORKERS = 4
const ACCOUNTS = 100
const OPENING_BALANCE = 1000
const DURATION_MS = 2000

const home = mkdtempSync(join(tmpdir(), 'clowderdb-bank-'))
const env = await open(home)
const pool = new Piscina({ filename: new URL('bank-teller.js', import.meta.url).href, maxThreads: WORKERS })

try {
  const accounts = await env.openDatabase('accounts')
  await env.transaction(async (txn) => {
    for (let id = 0; id < ACCOUNTS; id++) await accounts.put(id, OPENING_BALANCE, { txn })
  })

  const shift = { home, accountCount: ACCOUNTS, durationMs: DURATION_MS }
  const reports = await Promise.all(Array.from({ length: WORKERS }, () => pool.run(shift)))

  let total = 0
  for await (const { value } of accounts.range()) total += value
  if (total !== ACCOUNTS * OPENING_BALANCE) throw new Error(`the accounts hold ${total} in all`)
  printSummary(total, reports)
} finally {
  await pool.destroy()
  await env.close()
  rmSync(home, { recursive: true })
}

function printSummary(total, reports) {
  const format = (count) => Math.round(count).toLocaleString('en-US')
  const transfers = reports.reduce((sum, report) => sum + report.transfers, 0)
  const elapsedMs = Math.max(...reports.map(({ endMs }) => endMs)) - Math.min(...reports.map(({ startMs }) => startMs))

  console.log(`${WORKERS} workers made ${format(transfers)} transfers between ${ACCOUNTS} accounts.`)
  console.log(`The total held: ${format(total)}`)
  console.log(`Transactions per second: ${format((transfers * 1000) / elapsedMs)}`)
  console.log(`Deadlocks retried: ${format(env.lockStat().deadlocks)}`)
  const regions = { lock: env.lockStat(), transaction: env.txnStat(), log: env.logStat(), buffer: env.bufferStat() }
  for (const [name, { regionWait, regionNowait }] of Object.entries(regions)) {
    console.log(`Region ${name}: ${format(regionWait)} wait, ${format(regionNowait)} nowait`)
  }
}
