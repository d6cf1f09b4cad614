// The ten anomalies of the Hermitage suite. Each scenario is a schedule, and says whether its anomaly happened.
import { describe, expect, test } from 'vitest'
import { contentOf, newDatabase, waiterCount } from '../../support/locking.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { until } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()

/** A transaction whose calls queue up behind one that waits, and which aborts at its first error. */
class Party {
  seen = []
  committed = false
  pending = 0
  #tail = Promise.resolve()
  #failed = false

  constructor(env, db, isolation) {
    this.db = db
    this.txn = env.begin({ isolation })
  }

  enqueue(work) {
    this.pending++
    this.#tail = this.#tail.then(async () => {
      try {
        if (!this.#failed) await work(this)
      } catch (error) {
        this.#failed = true
        this.error = error
        await this.txn.abort()
      } finally {
        this.pending--
      }
    })
  }
}

const put =
  (key, value) =>
  ({ db, txn }) =>
    db.put(key, value, { txn })
const get =
  (key) =>
  async ({ db, txn, seen }) =>
    seen.push(await db.get(key, { txn }))
const count =
  (matches) =>
  async ({ db, txn, seen }) => {
    let found = 0
    for await (const { value } of db.range({ txn })) if (typeof value === 'number' && matches(value)) found++
    seen.push(found)
  }
const abort = ({ txn }) => txn.abort()
const commit = async (party) => {
  await party.txn.commit()
  party.committed = true
}
const isTriple = (value) => value % 3 === 0

// The database starts with a = 10 and z = 20. A step is [transaction, call].
// prettier-ignore
const SCENARIOS = {
  G0: {
    steps: [[0, put('a', 11)], [1, put('a', 12)], [1, put('z', 22)], [0, put('z', 21)], [0, commit], [1, commit]],
    happened: (_, { a, z }) => z - a !== 10,
  },
  G1a: {
    steps: [[0, put('a', 101)], [1, get('a')], [0, abort], [1, get('a')], [1, commit]],
    happened: ([, reader]) => reader.seen.includes(101),
  },
  G1b: {
    steps: [[0, put('a', 101)], [1, get('a')], [0, put('a', 11)], [0, commit], [1, get('a')], [1, commit]],
    happened: ([, reader]) => reader.seen.includes(101),
  },
  G1c: {
    steps: [[0, put('a', 11)], [1, put('z', 22)], [0, get('z')], [1, get('a')], [0, commit], [1, commit]],
    happened: ([first, second]) => first.seen[0] === 22 && second.seen[0] === 11,
  },
  OTV: {
    steps: [[0, put('a', 11)], [0, put('z', 19)], [1, put('a', 12)], [0, commit], [2, get('a')], [2, get('z')],
      [1, put('z', 18)], [1, commit], [2, commit]],
    happened: ([, , { seen: [a, z] }]) => (a === 12 && z !== 18) || (a === 11 && z === 20),
  },
  PMP: {
    steps: [[0, count(isTriple)], [1, put('m', 30)], [1, commit], [0, count(isTriple)], [0, commit]],
    happened: ([{ seen }]) => seen[0] !== seen[1],
  },
  'PMP on a missing key': {
    steps: [[0, get('m')], [1, put('m', 30)], [1, commit], [0, get('m')], [0, commit]],
    happened: ([{ seen }]) => seen[0] !== seen[1],
  },
  P4: {
    steps: [[0, get('a')], [1, get('a')], [0, put('a', 11)], [1, put('a', 11)], [0, commit], [1, commit]],
    happened: (parties) => parties.every(({ committed }) => committed),
  },
  'G-single': {
    steps: [[0, get('a')], [1, put('a', 12)], [1, put('z', 18)], [1, commit], [0, get('z')], [0, commit]],
    happened: ([{ seen }]) => seen[0] + seen[1] !== 30,
  },
  'G2-item': {
    steps: [[0, get('a')], [0, get('z')], [1, get('a')], [1, get('z')], [0, put('a', 11)], [1, put('z', 21)],
      [0, commit], [1, commit]],
    happened: (parties) => parties.every(({ committed }) => committed),
  },
  G2: {
    steps: [[0, count(isTriple)], [1, count(isTriple)], [0, put('b', 30)], [1, put('y', 42)], [0, commit], [1, commit]],
    happened: (parties) => parties.every(({ committed }) => committed),
  },
  'G2 on missing keys': {
    steps: [[0, get('y')], [1, get('b')], [0, put('b', 30)], [1, put('y', 42)], [0, commit], [1, commit]],
    happened: (parties) => parties.every(({ committed }) => committed),
  },
}

const ALL = Object.keys(SCENARIOS)
const PREVENTED = {
  serializable: ALL,
  snapshot: ALL.filter((name) => !name.startsWith('G2')),
  readCommitted: ['G0', 'G1a', 'G1b', 'G1c', 'OTV'],
  readUncommitted: ['G0'],
}

const padding = (prefix) => Array.from({ length: 40 }, (_, index) => [`${prefix}${index}`, 'x'.repeat(60)])
const LAYOUTS = { 'one page': {}, 'different pages': Object.fromEntries(['a', 'c', 'n', 'y'].flatMap(padding)) }

async function play(env, db, isolation, steps) {
  const length = Math.max(...steps.map(([index]) => index)) + 1
  const parties = Array.from({ length }, () => new Party(env, db, isolation))
  const busy = () => parties.filter(({ pending }) => pending > 0).length
  for (const [index, call] of steps) {
    parties[index].enqueue(call)
    await until(() => busy() === 0 || (busy() < length && busy() === waiterCount(env)))
  }
  await until(() => busy() === 0)
  return parties
}

describe.each(Object.keys(LAYOUTS))('with the keys on %s', (layout) => {
  let db
  describe.each(Object.keys(PREVENTED))('%s', (isolation) => {
    for (const [name, { steps, happened }] of Object.entries(SCENARIOS)) {
      const isPrevented = PREVENTED[isolation].includes(name)
      test(`${isPrevented ? 'prevents' : 'allows'} ${name}`, async () => {
        const env = await environmentWith()
        db ??= await newDatabase(env, LAYOUTS[layout], { pageSize: 512 })
        for (const key of 'bmy') db.deleteSync(key)
        db.putSync('a', 10)
        db.putSync('z', 20)
        const parties = await play(env, db, isolation, steps)
        expect(happened(parties, contentOf(db))).toBe(!isPrevented)
        expect(parties.some(({ committed }) => committed)).toBe(true)
        for (const { error } of parties)
          expect([undefined, 'DB_LOCK_DEADLOCK', 'DB_SNAPSHOT_CONFLICT']).toContain(error?.code)
      })
    }
  })
})

test('transactions on neighbouring keys of one page do not wait for each other', async () => {
  const env = await environmentWith()
  const db = await newDatabase(env, { a: 0, b: 0 })
  const [first, second] = [env.begin({ noWait: true }), env.begin({ noWait: true })]
  for (const key of ['a', 'aa']) await db.put(key, 1, { txn: first })
  for (const key of ['b', 'ab']) await db.put(key, 2, { txn: second })
  await first.abort()
  await second.commit()
  expect(contentOf(db)).toEqual({ a: 0, ab: 2, b: 2 })
})
