// TPC-C's tables as one database each. Transactions that only read use a snapshot.

/** The ranges of release 0.1.0, which `--build` may name, have no `toArray`. */
export async function toArray(range) {
  if (range.toArray) return range.toArray()
  const entries = []
  for await (const entry of range) entries.push(entry)
  return entries
}

export async function openTables(env, schema) {
  const dbs = {}
  for (const name of Object.keys(schema)) dbs[name] = await env.openDatabase(name)

  const callsIn = (txn) => ({
    read: (table, key) => dbs[table].get(key, { txn }),
    readForUpdate: (table, key) => dbs[table].get(key, { txn, forUpdate: true }),
    insert: (table, key, row) => dbs[table].put(key, row, { txn }),
    update: (table, key, row, changes) => dbs[table].put(key, Object.assign(row, changes), { txn }),
    remove: (table, key) => dbs[table].delete(key, { txn }),
    async range(table, prefix, from, to, options) {
      const range = dbs[table].range({ gte: [...prefix, from], lt: [...prefix, to], txn, ...options })
      return (await toArray(range)).map(({ value }) => value)
    },
  })

  const run = (options) => (transaction, input) =>
    env.transaction(async (txn) => {
      const steps = transaction(callsIn(txn), input)
      let step = steps.next()
      while (!step.done) step = steps.next(await step.value)
      return step.value
    }, options)

  return {
    write: run(),
    read: run({ isolation: 'snapshot' }),
    insertAll: (rows) =>
      env.transactionSync((txn) => rows.forEach(([table, key, row]) => dbs[table].putSync(key, row, { txn }))),
  }
}
