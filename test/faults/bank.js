/** Transfers between accounts. Each teller also counts its own, in the same transaction, so none can be applied twice. */
export const ACCOUNTS = 40
export const BALANCE = 100

export const openAccounts = (env, db) =>
  env.transaction(async (txn) => {
    for (let account = 0; account < ACCOUNTS; account++) await db.put(['account', account], BALANCE, { txn })
  })

export const totalOf = (db, txn) =>
  [...db.rangeSync({ gte: ['account', 0], lt: ['account', ACCOUNTS], txn })].reduce((sum, { value }) => sum + value, 0)

export const countOf = (db, teller) => db.getSync(['teller', teller]) ?? 0

const anyAccount = () => ['account', Math.floor(Math.random() * ACCOUNTS)]
/** Sizes that make pages split and merge, and now and then a large value. */
const receipt = () => 'r'.repeat(Math.random() < 0.02 ? 20_000 : Math.random() * 400)

export function transferSync(env, db, teller, options) {
  env.transactionSync((txn) => {
    const count = db.getSync(['teller', teller], { txn }) ?? 0
    db.putSync(['receipt', teller, count], receipt(), { txn })
    db.deleteSync(['receipt', teller, count - 50], { txn })
    for (const [account, change] of [
      [anyAccount(), -7],
      [anyAccount(), 7],
    ]) {
      db.putSync(account, db.getSync(account, { txn }) + change, { txn })
    }
    db.putSync(['teller', teller], count + 1, { txn })
  }, options)
}

export function transfer(env, db, teller, options) {
  return env.transaction(async (txn) => {
    await db.put(['teller', teller], ((await db.get(['teller', teller], { txn })) ?? 0) + 1, { txn })
    for (const change of [-3, 3]) {
      const account = anyAccount()
      await env.transaction(
        async (child) => db.put(account, (await db.get(account, { txn: child })) + change, { txn: child }),
        { parent: txn },
      )
    }
  }, options)
}
