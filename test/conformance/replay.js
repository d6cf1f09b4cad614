import { setMaxListeners } from 'node:events'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { expect } from 'vitest'
import { PATIENCE_MS } from '../support/waiting.js'

/** Traces write undefined as null, so a real null must not pass for it. */
const orNull = (value) => (value === undefined ? null : value === null ? '<null, not undefined>' : value)
const asEntry = (entry) => (entry ? { key: entry.key, value: entry.value } : orNull(entry))
const pick = (object, names) => Object.fromEntries(names.map((name) => [name, object[name]]))
const given = (object) => Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined))

/** The figures that count what exists now, each with its peak. They are compared net of what the environment began with. */
const GAUGES = { locks: 'peakLocks', lockers: 'peakLockers', objects: 'peakObjects', active: 'peakActive' }

function netOf(start, stat) {
  const net = { ...stat }
  for (const [gauge, peak] of Object.entries(GAUGES)) {
    if (gauge in start) Object.assign(net, { [gauge]: stat[gauge] - start[gauge], [peak]: stat[peak] - start[gauge] })
  }
  return net
}

/** Plays the steps of one scenario through the public interface. README.md describes the format. */
export class Replay {
  /** What the steps have named with `as`: lockers, locks, transactions and cursors. */
  handles = new Map()
  /** Lock requests that were left waiting, by name. Each gains an `outcome` when it ends. */
  waiting = new Map()
  /** Transaction names by id, in the order they began. */
  txnNames = new Map()

  /** Every locker and transaction that the steps made, for `cleanUp`. */
  lockers = []
  txns = []
  /** Ends the requests that still wait when the scenario is over. */
  ending = new AbortController()

  constructor(env, db, sync) {
    Object.assign(this, { env, db, sync })
    setMaxListeners(0, this.ending.signal)
  }

  handle(name) {
    if (name !== undefined && !this.handles.has(name)) throw new Error(`the trace has not named ${name}`)
    return this.handles.get(name)
  }

  keep(name, handle) {
    if (name !== undefined) this.handles.set(name, handle)
    return null
  }

  /** A transaction is a locker too. */
  lockerId(name) {
    const locker = this.handle(name)
    return typeof locker === 'number' ? locker : locker.id
  }

  /** Calls a method that has a Sync twin. */
  call(target, method, ...args) {
    const result = target[this.sync ? `${method}Sync` : method](...args)
    if (this.sync === (typeof result?.then === 'function'))
      throw new Error(this.sync ? `${method}Sync returned a promise` : `${method} returned no promise`)
    return result
  }

  /** The step's result, in the form of its `expect`. */
  async outcome(step) {
    try {
      return await this.perform(step)
    } catch (error) {
      return this.failure(step, error)
    }
  }

  failure(step, error) {
    this.lastError = error
    return given({
      error: error?.code ?? error?.name ?? String(error),
      index: step.op === 'locks.vec' ? error?.index : undefined,
    })
  }

  async perform(step) {
    const { env, db } = this
    const { op, as, key, value } = step
    const method = op.split('.').at(-1)
    const txn = this.handle(step.txn)
    const cursor = this.handle(step.cursor)
    const options = given({ txn, ...pick(step, ['forUpdate', 'noOverwrite', 'reverse', 'clear']) })

    switch (op) {
      case 'locks.createLocker':
        this.lockers.push(env.locks.createLocker())
        return this.keep(as, this.lockers.at(-1))
      case 'locks.freeLocker':
        return this.freeLocker(this.lockerId(step.locker))
      case 'locks.get':
      case 'locks.vec':
        return this.requestLocks(step, method)
      case 'locks.put':
        return orNull(env.locks.put(this.handle(step.lock)))
      case 'locks.detect':
        return env.locks.detect(step.policy)
      case 'lockStat':
        return pick(netOf(this.lockStart, env.lockStat(options)), Object.keys(step.expect))

      case 'begin':
        return this.begin(step)
      case 'txn.commit':
      case 'txn.abort':
        return orNull(await this.call(txn, method))
      case 'txn.prepare':
        return orNull(await this.call(txn, method, step.xid))
      case 'txnStat':
        return pick(this.txnStat(options), Object.keys(step.expect))

      case 'db.get':
      case 'db.delete':
        return orNull(await this.call(db, method, key, options))
      case 'db.getAt':
        return asEntry(await this.call(db, method, step.recordNumber, options))
      case 'db.put':
        return orNull(await this.call(db, method, key, value, options))
      case 'db.putEach':
        for (const pair of step.pairs) await this.call(db, 'put', ...pair, options)
        return null
      case 'db.append':
        return this.call(db, method, value, options)
      case 'db.consume':
        return asEntry(await this.call(db, method, options))
      case 'db.truncate':
        return this.call(db, method, options)
      case 'db.stat':
        return pick(await this.call(db, method), Object.keys(step.expect))
      case 'db.range':
        return this.range(options)
      case 'db.cursor':
        return this.keep(as, db.cursor(options))

      case 'cursor.first':
      case 'cursor.last':
      case 'cursor.next':
      case 'cursor.prev':
      case 'cursor.current':
      case 'cursor.nextDuplicate':
      case 'cursor.nextKey':
      case 'cursor.prevKey':
        return asEntry(await this.call(cursor, method))
      case 'cursor.find':
      case 'cursor.seek':
        return asEntry(await this.call(cursor, method, key, ...(value === undefined ? [] : [value])))
      case 'cursor.count':
      case 'cursor.delete':
        return this.call(cursor, method)
      case 'cursor.update':
        return (await this.call(cursor, method, value)) === true ? null : false
      case 'cursor.walk':
        return this.walk(cursor, step)
      case 'cursor.close':
        return orNull(cursor.close())
      default:
        throw new Error(`unknown op ${op}`)
    }
  }

  freeLocker(id) {
    const result = this.env.locks.freeLocker(id)
    this.lockers = this.lockers.filter((other) => other !== id)
    return orNull(result)
  }

  begin({ parent, as }) {
    const txn = this.env.begin(given({ parent: this.handle(parent) }))
    this.txns.push(txn)
    this.txnNames.set(txn.id, as)
    return this.keep(as, txn)
  }

  // Statistics

  clearStatistics(steps) {
    const uses = (op) => steps.some((step) => step.op === op)
    if (uses('lockStat')) this.lockStart = { ...this.env.lockStat({ clear: true }) }
    if (uses('txnStat')) this.txnStart = { ...this.env.txnStat({ clear: true }) }
  }

  /** Lists the scenario's transactions by name, in the order they began. */
  txnStat(options) {
    const stat = netOf(this.txnStart, this.env.txnStat(options))
    const ids = [...this.txnNames.keys()]
    const name = (id) => this.txnNames.get(id) ?? id
    const transactions = stat.transactions
      .filter(({ id }) => !this.txnStart.transactions.some((earlier) => earlier.id === id))
      .sort((a, b) => ids.indexOf(a.id) - ids.indexOf(b.id))
      .map(({ id, parentId, status }) => ({ id: name(id), parentId: name(parentId), status }))
    return { ...stat, transactions }
  }

  // Scans

  /** A hash database's key order is its own. The sort is stable, so the order of duplicates still counts. */
  asPairs(entries) {
    const pairs = entries.map(({ key, value }) => [key, value])
    return this.db.type === 'hash' ? pairs.sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b))) : pairs
  }

  async range(options) {
    const entries = []
    if (this.sync) for (const entry of this.db.rangeSync(options)) entries.push(asEntry(entry))
    else for await (const entry of this.db.range(options)) entries.push(asEntry(entry))
    return this.asPairs(entries)
  }

  async walk(cursor, { start, move, expect }) {
    const entries = []
    let entry = await this.call(cursor, start)
    for (; entry && entries.length <= expect.length; entry = await this.call(cursor, move)) entries.push(asEntry(entry))
    return this.asPairs(entries)
  }

  // Lock requests

  async requestLocks(step, method) {
    const toRequest = ({ op, object, mode, lock }) => given({ op, object, mode, lock: this.handle(lock) })
    const what = method === 'get' ? [step.object, step.mode] : [step.requests.map(toRequest)]
    const signal = step.expect === 'waiting' ? this.ending.signal : undefined
    const args = [this.lockerId(step.locker), ...what, given({ noWait: step.noWait, signal })]
    const granted = (result) => {
      const [requests, locks] = method === 'get' ? [[{ op: 'get', as: step.as }], [result]] : [step.requests, result]
      const wellFormed =
        locks?.length === requests.length && requests.every(({ op }, i) => (op === 'get') === (locks[i] !== undefined))
      if (!wellFormed) return 'granted, but not with one lock for each get and undefined for the rest'
      requests.forEach(({ as }, i) => this.keep(as, locks[i]))
      return 'granted'
    }
    if (step.expect !== 'waiting') return granted(await this.call(this.env.locks, method, ...args))

    const request = {}
    request.ended = this.env.locks[method](...args)
      .then(granted, (error) => this.failure(step, error))
      .then((outcome) => {
        request.outcome = outcome
      })
    await this.pause()
    if (request.outcome) return request.outcome
    this.waiting.set(step.as, request)
    return 'waiting'
  }

  /** Long enough for a request that was wrongly granted to say so. */
  async pause() {
    await sleep(1)
    await nextTurn()
  }

  /** The waiting requests that have ended, once all those expected have, or one that was not, or time is up. */
  async wakes(expected) {
    if (this.waiting.size === 0) return {}
    const deadline = Date.now() + PATIENCE_MS
    const ended = () => [...this.waiting].filter(([, request]) => request.outcome)
    const decided = () =>
      ended().length >= Object.keys(expected).length || ended().some(([name]) => !(name in expected))
    while (!decided() && Date.now() < deadline) await sleep(1)
    await this.pause()
    const woken = Object.fromEntries(ended().map(([name, { outcome }]) => [name, outcome]))
    for (const name in woken) this.waiting.delete(name)
    return woken
  }

  /** Throws at the first step whose outcome is not the recorded one. */
  async play(steps) {
    this.clearStatistics(steps)
    for (const [index, step] of steps.entries()) {
      const { expect: expected, wakes = {}, ...call } = step
      const where = () => `step ${index + 1}: ${JSON.stringify(call).slice(0, 300)} ${this.lastError?.stack ?? ''}`
      this.lastError = undefined
      const got = await this.outcome(step)
      if (!isDeepStrictEqual(got, expected)) expect(got, where()).toStrictEqual(expected)
      const woken = await this.wakes(wakes)
      if (!isDeepStrictEqual(woken, wakes)) expect(woken, `wakes of ${where()}`).toStrictEqual(wakes)
    }
  }

  /** Gives up all that the scenario left behind, so that the next one can have the environment. */
  async cleanUp() {
    const { env } = this
    this.ending.abort()
    await Promise.all([...this.waiting.values()].map(({ ended }) => ended))
    for (const handle of this.handles.values()) handle.close?.()
    const open = new Set(
      env
        .txnStat()
        .transactions.filter(({ parentId }) => parentId === 0)
        .map(({ id }) => id),
    )
    for (const txn of this.txns) if (open.has(txn.id)) await txn.abort()
    for (const locker of this.lockers) {
      env.locks.vecSync(locker, [{ op: 'putAll' }])
      env.locks.freeLocker(locker)
    }
  }
}
