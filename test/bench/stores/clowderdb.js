import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { Missing } from '../data.js'
import { openTables, toArray } from './clowderdb-tables.js'

const THIS_BUILD = fileURLToPath(new URL('../../..', import.meta.url))
const USER_INDEXES = {
  email: { key: 'email', unique: true },
  age: { key: ['tenant', 'createdAt'] },
  status: { key: 'status' },
}

/** The package's entry point, by its path: the package.json beside the benchmarks hides its name. */
export const loadBuild = ({ build = THIS_BUILD }) => import(pathToFileURL(join(build, 'dist/src/index.js')).href)

export async function openEnvironment(job) {
  const { directory, defaults, cacheBytes, durability } = job
  const { open } = await loadBuild(job)
  return open(directory, defaults ? {} : { cacheSize: cacheBytes, durability })
}

async function openUsers(env, db) {
  if (!db.index) throw new Missing('this build has no indexes')
  const users = await env.openDatabase('users', { indexes: USER_INDEXES })
  const byAge = users.index('age')
  return {
    put: (id, user) => users.put(id, user),
    oldestOf: async (tenant, limit) =>
      (await byAge.page({ prefix: [tenant], limit })).entries.map(({ value }) => value),
  }
}

function databaseOptions({ defaults, objects, type, keyShape, valueBytes }) {
  if (defaults || objects) return {}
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
    rangeAsync: (gte, limit) => toArray(db.range({ gte, limit })),
    moveOne: (from, to) =>
      env.transaction(async (txn) => {
        await db.put(from, (await db.get(from, { txn })) - 1, { txn })
        await db.put(to, (await db.get(to, { txn })) + 1, { txn })
      }),
    addInTransaction: (key) => env.transaction(async (txn) => db.put(key, (await db.get(key, { txn })) + 1, { txn })),
    increment: db.increment && ((key) => db.increment(key)),
    openUsers: () => openUsers(env, db),
    openTables: (schema) => openTables(env, schema),
    newLocker() {
      const { locks } = env
      const locker = locks.createLocker()
      return (object) => locks.put(locks.getSync(locker, object, 'write'))
    },
  }
}
