// The package's entry point, by its path: the package.json beside the benchmarks hides its name.
import { open } from '../../../dist/src/index.js'

export const openEnvironment = ({ directory, defaults, cacheBytes, durability }) =>
  open(directory, defaults ? {} : { cacheSize: cacheBytes, durability })

function databaseOptions({ defaults, type, keyShape, valueBytes }) {
  if (defaults) return {}
  if (type === 'queue') return { type, valueEncoding: 'utf8', recordLength: valueBytes }
  return { type, keyEncoding: keyShape === 'integer' ? 'ordered' : 'utf8', valueEncoding: 'utf8' }
}

export async function openStore(job) {
  const env = await openEnvironment(job)
  const db = await env.openDatabase('bench', databaseOptions(job))
  const forUpdate = !job.defaults
  return {
    env,
    db,
    flush: () => env.flush(),
    close: () => env.close(),
    get: (key) => db.getSync(key),
    getAsync: (key) => db.get(key),
    putAsync: (key, value) => db.put(key, value),
    append: (value) => db.appendSync(value),
    consume: () => db.consumeSync({ wait: true }).value,
    putBatch: (keys, values) =>
      env.transactionSync((txn) => {
        const options = { txn }
        for (let i = 0; i < keys.length; i++) db.putSync(keys[i], values[i], options)
      }),
    scan(visit) {
      for (const { key, value } of db.rangeSync()) visit(key, value)
    },
    transfer: (from, to, change) =>
      env.transactionSync((txn) => {
        const values = change(db.getSync(from, { txn, forUpdate }), db.getSync(to, { txn, forUpdate }))
        db.putSync(from, values[0], { txn })
        db.putSync(to, values[1], { txn })
      }),
    transferAsync: (from, to, change) =>
      env.transaction(async (txn) => {
        const values = await change(await db.get(from, { txn, forUpdate }), await db.get(to, { txn, forUpdate }))
        await db.put(from, values[0], { txn })
        await db.put(to, values[1], { txn })
      }),
    newLocker() {
      const { locks } = env
      const locker = locks.createLocker()
      return (object) => locks.put(locks.getSync(locker, object, 'write'))
    },
  }
}
