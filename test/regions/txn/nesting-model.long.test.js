import { expect, test } from 'vitest'
import { coded } from '../../support/environments.js'
import { contentOf, newDatabase } from '../../support/locking.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { sharedEnvironments } from '../../support/shared-environments.js'

const SEED = seedOr(5)
const KEYS = [...'abcdefghijklmnopqrstuvwx']
const environmentWith = sharedEnvironments()

/** An open serializable transaction in the model: what it has locked, and what it has changed. */
class Member {
  reads = new Set()
  writes = new Set()
  scanned = new Set()
  changes = new Map()

  constructor(txn, parent) {
    Object.assign(this, { txn, parent })
  }

  /** Itself first. */
  get line() {
    return [this, ...(this.parent?.line ?? [])]
  }
}

/** Several transaction trees at once. They never wait, so each call either gives what the model says or is refused. */
class Game {
  open = []
  committed = new Map()
  counts = { begins: 0, commits: 0, aborts: 0 }
  refusals = 0

  constructor(env, db, draw) {
    Object.assign(this, { env, db, draw })
  }

  pick(list) {
    return list[this.draw(list.length)]
  }

  valueOf(member, key) {
    return (member?.line.find(({ changes }) => changes.has(key))?.changes ?? this.committed).get(key)
  }

  contentFor(member, keys) {
    return Object.fromEntries(keys.map((key) => [key, this.valueOf(member, key)]).filter(([, value]) => value))
  }

  /** Whether a transaction that is not the member or its ancestor has the key in this set. */
  isTaken(member, set, key) {
    return this.open.some((other) => !member.line.includes(other) && other[set].has(key))
  }

  /** A refused call may have got some of its locks, so its transaction is aborted. */
  check(member, isRefused, call, expected) {
    if (!isRefused) return expect(call({ txn: member.txn })).toEqual(expected)
    expect(() => call({ txn: member.txn })).toThrow(coded('DB_LOCK_NOTGRANTED'))
    this.refusals++
    this.end(member, false)
  }

  begin() {
    if (this.open.length >= 6) return
    const parent = this.pick([undefined, ...this.open])
    this.open.push(new Member(this.env.begin({ parent: parent?.txn, noWait: true }), parent))
    this.counts.begins++
  }

  get(member, key) {
    this.check(
      member,
      this.isTaken(member, 'writes', key),
      (options) => this.db.getSync(key, options),
      this.valueOf(member, key),
    )
    member.reads.add(key)
  }

  write(member, key) {
    const value = this.draw(3) === 0 ? undefined : 'v'.repeat(1 + this.draw(120))
    const changes = value !== undefined || this.valueOf(member, key) !== undefined
    const isRefused = ['reads', 'writes', ...(changes ? ['scanned'] : [])].some((set) => this.isTaken(member, set, key))
    if (value) this.check(member, isRefused, (options) => this.db.putSync(key, value, options), undefined)
    else this.check(member, isRefused, (options) => this.db.deleteSync(key, options), changes)
    member.writes.add(key)
    if (changes) member.changes.set(key, value)
  }

  scan(member, first) {
    const keys = KEYS.slice(KEYS.indexOf(first)).slice(0, 1 + this.draw(6))
    const isRefused = keys.some((key) => this.isTaken(member, 'changes', key))
    const bounds = { gte: first, lte: keys.at(-1), reverse: this.draw(2) === 0 }
    this.check(
      member,
      isRefused,
      (options) => contentOf(this.db, { ...bounds, ...options }),
      this.contentFor(member, keys),
    )
    for (const key of keys) member.scanned.add(key)
  }

  end(member, commits) {
    member.txn[commits ? 'commitSync' : 'abortSync']()
    this.#resolve(member, commits)
  }

  #resolve(member, commits) {
    for (const child of this.open.filter(({ parent }) => parent === member)) this.#resolve(child, commits)
    this.open.splice(this.open.indexOf(member), 1)
    this.counts[commits ? 'commits' : 'aborts']++
    if (!commits) return
    const { parent } = member
    for (const [key, value] of member.changes) (parent?.changes ?? this.committed).set(key, value)
    if (parent) for (const set of ['reads', 'writes', 'scanned']) for (const key of member[set]) parent[set].add(key)
  }

  step() {
    const member = this.pick(this.open)
    const move = member ? this.pick(['begin', 'begin', 'end', 'get', 'write', 'write', 'write', 'scan']) : 'begin'
    if (move === 'begin') this.begin()
    else if (move === 'end') this.end(member, this.draw(4) > 0)
    else if (!this.open.some(({ parent }) => parent === member)) this[move](member, this.pick(KEYS))
    else expect(() => this.db.getSync('a', { txn: member.txn })).toThrow(coded('EINVAL', /unresolved child/))

    expect(contentOf(this.db)).toEqual(this.contentFor(undefined, KEYS))
    const transactions = this.open.map(({ txn, parent }) => ({ id: txn.id, parentId: parent?.txn.id ?? 0 }))
    expect(this.env.txnStat()).toMatchObject({ ...this.counts, active: this.open.length, transactions })
  }
}

test(`transaction trees lock, see and count as the model does (seed ${SEED})`, async () => {
  const env = await environmentWith()
  const game = new Game(env, await newDatabase(env, {}, { pageSize: 512 }), randomIntegers(SEED))
  env.txnStat({ clear: true })
  for (let step = 0; step < 6000; step++) game.step()
  while (game.open.length > 0) game.end(game.open[0], true)
  expect(game.refusals).toBeGreaterThan(100)
})
