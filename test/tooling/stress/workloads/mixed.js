// Random calls of many kinds, in transactions and outside them, with children and aborts.
const open = (env) => env.openDatabase('mixed', { indexes: { group: { key: 'group' } } })

const CALLS = [
  (db, key, txn) => db.get(key, { txn }),
  (db, key, txn) => db.getMany([key, key + 1], { txn }),
  (db, key, txn, value) => db.put(key, value, { txn }),
  (db, key, txn, value) => db.update(key, (old) => (old ? undefined : value), { txn }),
  (db, key, txn) => db.delete(key, { txn }),
  (db, key, txn) => db.range({ gte: key, limit: 2, txn }).toArray(),
  (db, key, txn) => db.range({ lte: key, limit: 1, reverse: true, txn }).toArray(),
  (db, key, txn) => db.count({ lt: key, txn }),
  (db, key, txn) => db.deleteRange({ gt: key, lt: key + 2, txn }),
  (db, key, txn) => db.cursor({ txn }).seek(key),
  (db, key, txn) => db.index('group').get(key % 3, { txn }),
  (db, key, txn) =>
    db
      .index('group')
      .range({ gte: key % 3, limit: 2, txn })
      .toArray(),
]

let opened

export const setup = ({ env }) => open(env)

export async function step({ env, key, random, id }) {
  if (opened?.env !== env) opened = { env, db: open(env) }
  const db = await opened.db
  const call = (txn) => CALLS[Math.floor(random() * CALLS.length)](db, key(), txn, { id, group: key() % 3 })
  if (random() < 0.3) return call()
  await env.transaction(async (txn) => {
    await call(txn)
    const child = env.begin({ parent: txn })
    await call(child)
    await (random() < 0.3 ? child.abort() : child.commit())
    await call(txn)
  })
}
