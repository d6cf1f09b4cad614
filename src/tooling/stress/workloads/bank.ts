import { groupBy } from '../../../common/lists.js'
import type { Database } from '../../../api/types/index.js'
import type { BuiltInWorkload } from '../workload.js'
import { attemptsOf, recorded } from './attempts.js'

const OPENING_BALANCE = 1000
const ACCOUNTS_PER_SETUP = 1000

/** Accounts have numbers for keys. Beside them, each client counts its transfers under [round, process]. */
const numbersIn = (db: Database) => db as Database<number | number[], number>

/** Reads one snapshot, in which no transfer may be half done. */
async function audit(db: Database, keys: number): Promise<void> {
  let total = 0
  for await (const { value } of numbersIn(db).range({ gte: 0, lt: keys })) total += value
  const expected = keys * OPENING_BALANCE
  if (total !== expected) throw new Error(`an update was lost: the accounts hold ${total} in all, not ${expected}`)
}

/** Transfers between accounts. The total never changes, and every acknowledged transfer is there exactly once. */
export const bank: BuiltInWorkload = {
  async setup({ env, db, keys }) {
    for (let first = 0; first < keys; first += ACCOUNTS_PER_SETUP) {
      await env.transaction(async (txn) => {
        const end = Math.min(keys, first + ACCOUNTS_PER_SETUP)
        for (let account = first; account < end; account++) await db.put(account, OPENING_BALANCE, { txn })
      })
    }
  },

  async step(context) {
    const { db, keys, key, random, round, process } = context
    if (random() < 1 / Math.max(50, keys)) return audit(db, keys)
    const [from, to, amount] = [key(), key(), 1 + Math.floor(random() * 100)]
    await recorded<number>(context, 'transfer', async (txn, amounts) => {
      const add = async (at: number | number[], change: number) =>
        db.put(at, ((await numbersIn(db).get(at, { txn })) ?? 0) + change, { txn })
      await add(from, -amount)
      await add(to, amount)
      await add([round, process], 1)
      amounts.push(amount)
    })
  },

  async check({ db, keys, records, round }) {
    await audit(db, keys)
    for (const [process, attempts] of groupBy(attemptsOf(records), (attempt) => attempt.process)) {
      const acknowledged = attempts.filter(({ outcome }) => outcome === 'ok').length
      const unknown = attempts.filter(({ outcome }) => outcome === 'info').length
      const stored = (await numbersIn(db).get([round, process])) ?? 0
      if (stored >= acknowledged && stored <= acknowledged + unknown) continue
      throw new Error(`a client was told that ${acknowledged} transfers had committed, but ${stored} are stored`)
    }
  },
}
