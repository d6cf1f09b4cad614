import { printedStat } from './environments.js'

let databases = 0

/** A database that no other test of the file has, with these records. */
export async function newDatabase(env, records = {}, options = {}) {
  const db = await env.openDatabase(`db${++databases}`, options)
  for (const [key, value] of Object.entries(records)) db.putSync(key, value)
  return db
}

export const contentOf = (db, options) =>
  Object.fromEntries([...db.rangeSync(options)].map(({ key, value }) => [key, value]))

export async function keysOf(range) {
  const keys = []
  for await (const { key } of range) keys.push(key)
  return keys
}

/** How many requests are queued in the lock table now. */
export function waiterCount(env) {
  const lines = printedStat(env, 'lock', { all: true })
  return lines.slice(lines.indexOf('Locks grouped by object:')).filter((line) => / WAIT /.test(line)).length
}

/** Resolves to 'ok' or to the error's code, so that a call can be left pending with no unhandled rejection. */
export const outcomeOf = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code ?? error,
  )

export const errorOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  )

/** Plain lockers with these names, and a function that frees them with all that they hold. */
export function newLockers(env, ...names) {
  const lockers = names.map((name) => env.locks.createLocker(name))
  const free = () => {
    for (const locker of lockers) {
      env.locks.vecSync(locker, [{ op: 'putAll' }])
      env.locks.freeLocker(locker)
    }
  }
  return [free, ...lockers]
}
