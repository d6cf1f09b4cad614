// What a scenario has been promised, and the check that a recovered environment keeps that promise.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { expiryOf, localDatabaseOf } from '../../../dist/src/api/internals.js'

/** Written after a recovery, to show that the environment still works. Digests leave it out. */
const AFTERWARDS = 'afterwards'
const PREPARED_RECORDS = 12

export const SEQUENCE = 'numbers'
export const [FED, MIRROR] = ['fed', 'mirror']

/** Applies each commit that the consumer has not acknowledged, in a transaction that `commit` runs. */
export async function followInto(mirror, env, until, commit) {
  const feed = env.changes({ databases: [FED], consumer: MIRROR, until })
  for await (const { position, changes } of feed) {
    await commit(async (txn) => {
      for (const { key, value, previous } of changes) {
        assert.equal(await mirror.get(key, { txn }), previous, `the feed has skipped or repeated a change of ${key}`)
        await (value === undefined ? mirror.delete(key, { txn }) : mirror.put(key, value, { txn }))
      }
      await feed.acknowledge(position, { txn })
    })
  }
}

/** The consumer resumes exactly where the mirror ends. This leaves the environment as it was. */
async function checkMirror(env) {
  const [db, mirror] = await Promise.all([FED, MIRROR].map((name) => env.openDatabase(name)))
  const txn = env.begin()
  await followInto(mirror, env, await env.position(), (work) => work(txn))
  assert.deepEqual(await mirror.range({ txn }).toArray(), await db.range().toArray())
  await txn.abort()
}

/** Stands for all the committed records of all the databases. */
export async function digestOf(env, preparedXids) {
  const hash = createHash('sha1').update(JSON.stringify(preparedXids.toSorted()))
  for (const name of (await env.listDatabases()).filter((name) => name !== AFTERWARDS)) {
    const db = await env.openDatabase(name)
    const read = async (txn) => {
      const entries = []
      for await (const entry of db.range({ txn })) entries.push(entry)
      if (localDatabaseOf(db).descriptor.expiry)
        for (const entry of entries) entry.time = await expiryOf(db, entry.key, { txn })
      // Each run draws its own hash seeds, and a queue gives no number twice, not even to a retry.
      if (db.type === 'hash') entries.sort((a, b) => a.key - b.key)
      return db.type === 'queue' ? entries.map(({ value }) => value) : entries
    }
    hash.update(JSON.stringify([name, await env.transaction(read, { isolation: 'snapshot' })]))
    // `verify` compares their entries with the records.
    for (const index of Object.entries(await db.listIndexes())) hash.update(JSON.stringify(index))
  }
  return hash.digest('hex')
}

/** A scenario's view of its environment. It changes what is committed only in `step`s, one at a time. */
export class Run {
  /** How many steps have begun, and how many of them must survive a power cut. */
  begun = 0
  durable = 0
  checksEachStep = false
  /** The highest that the sequence has handed out. */
  lastNumber = 0
  #prepared = new Set()

  /** `digests` gets, or has already, the state before the first step and after each. */
  constructor(env, random, digests) {
    this.env = env
    this.random = random
    this.digests = digests
  }

  get promise() {
    return { from: this.durable, to: this.begun, lastNumber: this.lastNumber }
  }

  async step(work, isDurable = true) {
    this.digests[0] ??= await digestOf(this.env, [])
    this.begun++
    const result = await work()
    if (isDurable) this.durable = this.begun
    if (this.digests[this.begun] && !this.checksEachStep) return result
    const digest = await digestOf(this.env, [...this.#prepared])
    assert.equal(digest, (this.digests[this.begun] ??= digest), `the state after step ${this.begun}`)
    return result
  }

  create(name, options) {
    return this.step(() => this.env.openDatabase(name, options))
  }

  commit(work, durability = 'sync') {
    return this.step(() => this.env.transaction(work, { durability }), durability === 'sync')
  }

  /** Its records are numbered under its xid in the database "prepared". */
  async prepare(db, xid) {
    const txn = await this.step(() =>
      this.env
        .transaction(async (txn) => {
          for (let index = 0; index < PREPARED_RECORDS; index++) await db.put([xid, index], xid.repeat(20), { txn })
          await txn.prepare(xid)
          return txn
        })
        .finally(() => this.#prepared.add(xid)),
    )
    return (outcome) => this.step(() => txn[outcome]().finally(() => this.#prepared.delete(xid)))
  }
}

/** Returns the digest, and the prepared transactions that are part of it. */
export async function checkRecovered(env, digests, { from, to, lastNumber }) {
  assert.deepEqual(await env.verify(), { problems: [] })
  if (lastNumber) {
    const next = await (await env.openSequence(SEQUENCE)).next()
    assert.ok(next > lastNumber, `the sequence gave ${next} after ${lastNumber}`)
  }
  if ((await env.listDatabases()).includes(MIRROR)) await checkMirror(env)
  const prepared = await env.recoverPrepared()
  const digest = await digestOf(
    env,
    prepared.map(({ xid }) => Buffer.from(xid).toString()),
  )
  if (!digests.slice(from, to + 1).includes(digest)) {
    const found = digests.includes(digest) ? `that after step ${digests.indexOf(digest)}` : 'one that never existed'
    assert.fail(`the state must be that after one of steps ${from} to ${to}, and is ${found}`)
  }
  return { digest, prepared }
}

/** A prepared transaction still holds its locks, and can still go either way, whole. */
export async function checkPrepared(env, txn, outcome) {
  const db = await env.openDatabase('prepared')
  const xid = Buffer.from(txn.xid).toString()
  const intrusion = env.transaction((txn) => db.put([xid, 0], 'mine', { txn }), { noWait: true })
  await assert.rejects(intrusion, { code: 'DB_LOCK_NOTGRANTED' })
  await txn[outcome]()
  let count = 0
  for await (const { value } of db.range({ gte: [xid, 0], lt: [xid, Infinity] })) count += value === xid.repeat(20)
  assert.equal(count, outcome === 'commit' ? PREPARED_RECORDS : 0, `records of ${xid} after its ${outcome}`)
}

export const writeAfterwards = async (env, value) => (await env.openDatabase(AFTERWARDS)).put('key', value)
export const readAfterwards = async (env) => (await env.openDatabase(AFTERWARDS)).get('key')
