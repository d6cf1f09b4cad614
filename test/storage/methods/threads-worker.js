// Keeps, in each transaction, something true of every kind, which readers on other threads check at any moment.
import { workerData } from 'node:worker_threads'
import { open } from 'clowderdb'

const { home, writer, rounds } = workerData
const env = await open(home, { durability: 'none' })
const [hash, sorted, counted, list] = await Promise.all(
  ['hash', 'sorted', 'counted', 'list'].map((name) => env.openDatabase(name)),
)

for (let round = 0; round < rounds; round++) {
  for (let index = 0; index < 10; index++) hash.putSync([writer, round, index], round)
  env.transactionSync(
    (txn) => {
      sorted.deleteSync('key', { txn })
      for (const half of 'ab') sorted.putSync('key', `${'='.repeat(200)}${rounds - round}${half}`, { txn })
      counted.deleteSync(counted.getAtSync(1 + (round % 200), { txn }).key, { txn })
      counted.putSync([round % 50, writer, round], 0, { txn })
      list.deleteSync(1 + (round % 200), { txn })
      list.appendSync(round, { txn })
    },
    { isolation: ['serializable', 'snapshot'][writer] },
  )
}
await env.close()
