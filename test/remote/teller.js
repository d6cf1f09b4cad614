// One process of the bank. It prints the id of each write once that has been acknowledged, and fails on any error.
import { writeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'clowderdb'
import { randomIntegers } from '../support/seeds.js'

const [home, name, accountCount] = process.argv.slice(2)
const draw = randomIntegers(Number(name))
const env = await open(home, { shared: true })
const accounts = await env.openDatabase('accounts')
const ledger = await env.openDatabase('ledger', { type: 'queue' })
let count = 0

async function transfer(id, from, to) {
  await env.transaction(async (txn) => {
    await accounts.put(from, (await accounts.get(from, { txn })) - 1, { txn })
    await accounts.increment(to, 1, { txn })
    await ledger.append({ id, from, to }, { txn })
  })
}

async function work() {
  for (;;) {
    const id = `${name}-${count++}`
    const kind = draw(8)
    if (kind === 0) await ledger.append({ id })
    else await transfer(id, draw(accountCount), draw(accountCount))
    if (kind === 1) {
      const total = (await accounts.range().toArray()).reduce((sum, { value }) => sum + value, 0)
      if (total !== 0) throw new Error(`the total is ${total}`)
    }
    writeSync(1, `${id}\n`)
    // The processes that are starting need the cores more.
    await sleep(draw(30))
  }
}

process.stdin.on('end', () => process.exit()).resume()
await Promise.all([work(), work()])
