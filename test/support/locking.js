import { once } from 'node:events'
import { createRequire } from 'node:module'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { Worker } from 'node:worker_threads'

const ENTRY = pathToFileURL(createRequire(import.meta.url).resolve('clowderdb')).href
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

export async function until(isTrue) {
  for (let tries = 0; !isTrue(); tries++) await (tries < 3 ? nextTurn() : sleep(1))
}

/** How many requests are queued in the lock table now. */
export function waiterCount(env) {
  const lines = []
  env.printStat('lock', { all: true, write: (line) => lines.push(line) })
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

/** Runs `job(env, data)` in a worker thread that has joined the environment. The job can use no outer variable. */
export async function inThread(env, job, data) {
  const program = `
    const { parentPort, workerData: { entry, home, data } } = require('node:worker_threads')
    import(entry).then(async ({ open }) => {
      const env = await open(home, { durability: 'none' })
      const result = await (${job})(env, data)
      await env.close()
      parentPort.postMessage(result)
    })`
  const worker = new Worker(program, { eval: true, execArgv: [], workerData: { entry: ENTRY, home: env.home, data } })
  const [result] = await once(worker, 'message')
  return result
}

export const inThreads = (env, count, job, data) =>
  Promise.all(Array.from({ length: count }, (_, thread) => inThread(env, job, { ...data, thread })))
