import { RocksDatabase } from '@harperfast/rocksdb-js'
import { CACHE_BYTES, MIB } from '../data.js'

/** Returns a function that resolves once the writes before its call are synced. One sync is under way at a time. */
function sharedSyncs(db) {
  let running = Promise.resolve()
  let next
  const start = () => {
    next = undefined
    return (running = db.syncWal())
  }
  return () => (next ??= running.then(start))
}

export function openStore({ directory, durability, cacheBytes = CACHE_BYTES, objects }) {
  RocksDatabase.config({ blockCacheSize: cacheBytes })
  const db = RocksDatabase.open(directory, {
    writeBufferSize: 64 * MIB,
    ...(objects && { sharedStructuresKey: Symbol.for('structures') }),
  })
  const synced = sharedSyncs(db)
  return {
    flush: () => db.syncWal(),
    settle: () => db.flush().then(() => db.compact()),
    close: () => db.close(),
    get: (key) => db.getSync(key),
    getAsync: (key) => db.get(key),
    putAsync:
      durability === 'sync' ? (key, value) => db.put(key, value).then(synced) : (key, value) => db.put(key, value),
    putBatch: (keys, values) =>
      db.transactionSync((txn) => {
        for (let i = 0; i < keys.length; i++) txn.putSync(keys[i], values[i])
      }),
    scan(visit) {
      for (const { key, value } of db.getRange()) visit(key, value)
    },
    rangeAsync(start, limit) {
      const entries = []
      for (const entry of db.getRange({ start })) if (entries.push(entry) === limit) break
      return entries
    },
  }
}
