/** Stores a record that soon expires, and returns a transaction in which `finds` has found it before that. */
export async function readerOf(env, db, key, finds, isolation = 'serializable') {
  for (let ttlMs = 20; ; ttlMs *= 2) {
    await db.put(key, { n: -1 }, { ttlMs })
    const txn = env.begin({ isolation })
    if (finds(txn)) return txn
    await txn.abort()
  }
}
