// The piscina task of bank.js.
import { open } from 'clowderdb'

export default async function work({ home, accountCount, durationMs }) {
  // The directory is already open in this process, so this joins it. 'write' commits survive a killed process.
  const env = await open(home, { durability: 'write' })
  const accounts = await env.openDatabase('accounts')
  const pick = (count) => Math.floor(Math.random() * count)

  // Two transfers may lock the same accounts in opposite orders. The loser is rolled back and runs again.
  const transfer = (from, to, amount) =>
    env.transactionSync((txn) => {
      accounts.putSync(from, accounts.getSync(from, { txn }) - amount, { txn })
      accounts.putSync(to, accounts.getSync(to, { txn }) + amount, { txn })
    })

  const startMs = Date.now()
  let transfers = 0
  for (; Date.now() - startMs < durationMs; transfers++) {
    transfer(pick(accountCount), pick(accountCount), 1 + pick(100))
  }
  const endMs = Date.now()

  await env.close()
  return { transfers, startMs, endMs }
}
