// A small application in which every feature meets the others, and a model of what it has stored.
import { buffer } from 'node:stream/consumers'
import { expect } from 'vitest'
import { coded } from '../support/environments.js'
import { until } from '../support/waiting.js'

const DAY_MS = 86_400_000
const FOLLOWED = ['users', 'files', 'counters']
const WITH_ALL = { expiry: true, changeFeed: true }
const OPTIONS = {
  users: { ...WITH_ALL, indexes: { email: { key: 'email', unique: true }, tag: { key: 'tags', multiEntry: true } } },
  files: { ...WITH_ALL, valueEncoding: 'binary', indexes: { owner: { key: '$key.0' } } },
  counters: { ...WITH_ALL, type: 'hash', indexes: { name: { key: '$key' } } },
}

const bytesOf = (id) => Buffer.alloc(300_000, `file ${id};`)

/** Text compares fast, and an object that is keyed by it in any order. */
const shown = (value) => (Buffer.isBuffer(value) ? value.toString('latin1') : JSON.stringify(value))
const recordsOf = (entries) => Object.fromEntries(entries.map(({ key, value }) => [shown(key), shown(value)]))

/** With no `options`, the databases must have what was stored for them. */
async function databasesOf(env, options) {
  const entries = []
  for (const name of FOLLOWED) entries.push([name, await env.openDatabase(name, options?.[name] ?? { create: false })])
  return Object.fromEntries(entries)
}

export class Application {
  model = { users: {}, files: {}, counters: {} }
  /** How many records of each have a time that is still to come. */
  expiring = { users: 0, files: 0, counters: 0 }
  notes = []
  lastId = 0
  rounds = 0

  static async create(env) {
    await databasesOf(env, OPTIONS)
    await Application.follow(env)
    return new Application()
  }

  /** Makes the consumer that `expectFeed` reads. It never acknowledges, so it stays at this place. */
  static async follow(env) {
    await env.changes({ databases: FOLLOWED, consumer: 'copy', until: await env.position() }).next()
  }

  /** For a history that goes its own way from here. */
  fork() {
    return Object.assign(new Application(), structuredClone({ ...this }))
  }

  /** The handle must be `ambient`. */
  async work(env) {
    const dbs = await databasesOf(env)
    const ids = await env.openSequence('ids')
    const round = ++this.rounds
    const nextId = async () => {
      const id = await ids.next()
      expect(id).toBeGreaterThan(this.lastId)
      return (this.lastId = id)
    }
    await this.#writeUsers(env, dbs, nextId, round)
    await this.#writeFiles(env, dbs, await nextId())
    await this.#count(env, dbs, round)
    await this.#replaceNotes(env, round)
    for (const db of Object.values(dbs)) await db.compact()
  }

  async #writeUsers(env, { users }, nextId, round) {
    const email = `user-${round}@example.com`
    const [gone, kept] = [await nextId(), await nextId()]
    await users.put(gone, { email, tags: ['gone'] }, { ttlMs: 1 })
    await until(async () => !(await users.index('email').has(email)))
    await env.transaction(async () => {
      await users.put(kept, { email, tags: ['new'] }, { ttlMs: DAY_MS })
      const undone = env.transaction(async () => {
        await users.update(kept, (user) => ({ ...user, tags: ['undone'] }), { ttlMs: 1 })
        await users.put(await nextId(), { email: 'first@example.com' })
        await users.put(await nextId(), { email: 'first@example.com' })
      })
      await expect(undone).rejects.toEqual(coded('DB_KEYEXIST'))
      await users.update(kept, (user) => ({ ...user, tags: ['all', `round ${round}`] }))
      const fillers = Array.from({ length: 60 }, (_, index) => `filler ${index}`)
      await Promise.all(fillers.map((key) => users.put(key, { email: key.repeat(40), tags: [key] }, { ttlMs: DAY_MS })))
    })
    expect(await users.deleteRange({ prefix: 'filler' })).toBe(60)
    await expect(users.put(0, { email: 'user-1@example.com' })).rejects.toEqual(coded('DB_KEYEXIST'))
    this.model.users[kept] = shown({ email, tags: ['all', `round ${round}`] })
    this.expiring.users++
  }

  async #writeFiles(env, { files }, id) {
    await files.putStream([id, 'gone'], [bytesOf(-id)], { ttlMs: 1 })
    await files.putStream([id, 'kept'], [bytesOf(0)])
    await env.transaction(() => files.putStream([id, 'kept'], [bytesOf(id)], { ttlMs: DAY_MS }))
    const undone = env.transaction(async () => {
      await files.putStream([id, 'kept'], [bytesOf(-1)])
      expect(shown(await buffer(await files.getStream([id, 'kept'], { end: 7 })))).toBe('file -1;')
      throw new Error('undone')
    })
    await expect(undone).rejects.toThrow('undone')
    this.model.files[shown([id, 'kept'])] = shown(bytesOf(id))
    this.expiring.files++
  }

  async #count(env, { counters }, round) {
    const [afresh, timed] = [`afresh ${round}`, `timed ${round}`]
    await counters.put(afresh, 100, { ttlMs: 1 })
    await counters.put(timed, 100, { ttlMs: DAY_MS })
    await until(async () => !(await counters.has(afresh)))
    await env.transaction(() => Promise.all([counters.increment(afresh), counters.increment(timed)]))
    expect(await counters.increment('rounds')).toBe(round)
    Object.assign(this.model.counters, { [shown(afresh)]: '1', [shown(timed)]: '101', '"rounds"': String(round) })
    this.expiring.counters++
  }

  /** Builds a database under one name, puts it in the place of another, and goes on with the old handle. */
  async #replaceNotes(env, round) {
    const draft = await env.openDatabase('draft', { expiry: true })
    await draft.put(1, { title: `b${round}` }, { ttlMs: DAY_MS })
    await draft.createIndex('title', { key: 'title' })
    if (round > 1) await env.removeDatabase('notes')
    await env.renameDatabase('draft', 'notes')
    await draft.put(2, { title: `a${round}` })
    await draft.put(3, { title: 'gone' }, { ttlMs: 1 })
    await draft.compact()
    this.notes = [`a${round}`, `b${round}`]
  }

  /** Waits until the expired records have been deleted, here or on this site's master. */
  async expectData(env) {
    const dbs = await databasesOf(env)
    const notes = await env.openDatabase('notes', { create: false })
    await until(async () => {
      const stats = await Promise.all([...Object.values(dbs), notes].map((db) => db.stat()))
      const expiring = [...Object.values(this.expiring), 1]
      return stats.every((stat, index) => stat.expiredRecords === 0 && stat.expiringRecords === expiring[index])
    })
    for (const [name, index] of Object.entries({ users: 'email', files: 'owner', counters: 'name' })) {
      expect(recordsOf(await dbs[name].range().toArray())).toEqual(this.model[name])
      expect(recordsOf(await dbs[name].index(index).range().toArray())).toEqual(this.model[name])
    }
    expect(await dbs.users.index('tag').count()).toBe(2 * this.rounds)
    for (const [key, text] of Object.entries(this.model.files)) {
      expect(shown(await buffer(await dbs.files.getStream(JSON.parse(key)))) === text).toBe(true)
    }
    expect(await notes.index('title').keys().toArray()).toEqual(this.notes)
    expect(await env.listDatabases()).toEqual(['counters', 'files', 'notes', 'users'])
    expect(await env.verify()).toEqual({ problems: [] })
  }

  /** The feed leads from the model `from` to the present one, and each change starts where the last has ended. */
  async expectFeed(env, start = { consumer: 'copy' }, from = new Application().model) {
    const copy = structuredClone(from)
    for await (const { changes } of env.changes({ databases: FOLLOWED, ...start, until: await env.position() })) {
      for (const { database, key, value, previous } of changes) {
        expect(shown(previous) === copy[database][shown(key)], `what ${shown(key)} was before`).toBe(true)
        if (value === undefined) delete copy[database][shown(key)]
        else copy[database][shown(key)] = shown(value)
      }
    }
    expect(copy).toEqual(this.model)
  }

  async expectAll(env, ...feed) {
    await this.expectData(env)
    await this.expectFeed(env, ...feed)
  }
}
