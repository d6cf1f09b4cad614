import { open } from 'lmdb'

function tuning({ durability, keyShape, objects }) {
  return {
    ...(objects ? { sharedStructuresKey: Symbol.for('structures') } : { encoding: 'string' }),
    ...(keyShape === 'integer' && { keyEncoding: 'uint32' }),
    mapSize: 2 ** 32,
    noMemInit: true,
    ...(durability === 'write' ? { noSync: true, useWritemap: true } : { overlappingSync: false }),
  }
}

export function openStore(job) {
  const db = open({ path: job.directory, noSubdir: false, ...(!job.defaults && tuning(job)) })
  // By default a write's promise resolves before the disk has it.
  const durable = job.defaults ? (committed) => committed.then(() => db.flushed) : (committed) => committed
  const write = (from, to, values) => {
    db.putSync(from, values[0])
    db.putSync(to, values[1])
  }
  const add = (key, amount) => db.putSync(key, db.get(key) + amount)
  const addInTransaction = (key) => durable(db.transaction(() => add(key, 1)))
  return {
    flush: () => new Promise((resolve, reject) => db.sync((error) => (error ? reject(error) : resolve()))),
    close: () => db.close(),
    get: (key) => db.get(key),
    getAsync: (key) => db.get(key),
    putAsync: (key, value) => durable(db.put(key, value)),
    putBatch: (keys, values) =>
      db.transactionSync(() => {
        for (let i = 0; i < keys.length; i++) db.putSync(keys[i], values[i])
      }),
    scan(visit) {
      for (const { key, value } of db.getRange()) visit(key, value)
    },
    rangeAsync(start, limit) {
      const entries = []
      for (const entry of db.getRange({ start, limit })) entries.push(entry)
      return entries
    },
    moveOne: (from, to) => durable(db.transaction(() => [add(from, -1), add(to, 1)])),
    addInTransaction,
    increment: addInTransaction,
    transfer: (from, to, change) => db.transactionSync(() => write(from, to, change(db.get(from), db.get(to)))),
    transferAsync: (from, to, change) =>
      durable(
        db.transaction(() => {
          const values = change(db.get(from), db.get(to))
          return values instanceof Promise ? values.then((later) => write(from, to, later)) : write(from, to, values)
        }),
      ),
  }
}
