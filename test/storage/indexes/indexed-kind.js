// A database with indexes and expiry, for the model harness. The model is a Map, and an index is worked out from it.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { putUntil } from '../../../dist/src/api/internals.js'

const INDEXES = {
  email: { key: 'email', unique: true },
  place: { key: ['at.city', 'age'] },
  tags: { key: 'tags', multiEntry: true },
  codes: { key: ['age', 'codes'], multiEntry: true, unique: true },
}

const distinct = (field) => (Array.isArray(field) ? [...new Set(field)] : [field])
/** The index keys of a value. */
const KEYS_OF = {
  email: ({ email }) => [email],
  place: ({ at, age }) => [[at?.city, age]],
  tags: ({ tags }) => distinct(tags),
  codes: ({ age, codes }) => distinct(codes).map((code) => [age, code]),
}
const keysOf = (name, value) => KEYS_OF[name](value).filter((key) => ![key].flat().includes(undefined))

const rank = (key) => (key === null ? 0 : typeof key === 'number' ? 1 : typeof key === 'string' ? 2 : 3)
function compare(a, b) {
  if (rank(a) !== rank(b)) return rank(a) - rank(b)
  if (!Array.isArray(a)) return a < b ? -1 : Number(a > b)
  return a.slice(0, b.length).reduce((order, part, at) => order || compare(part, b[at]), 0) || a.length - b.length
}
const startsWith = (key, prefix) =>
  Array.isArray(prefix)
    ? Array.isArray(key) && compare(key.slice(0, prefix.length), prefix) === 0
    : typeof key === 'string' && key.startsWith(prefix)

class Records extends Map {
  clone() {
    return Object.assign(new Records(this), { options: this.options })
  }

  entriesIn(name) {
    return [...this]
      .flatMap(([key, value]) => keysOf(name, value).map((indexKey) => ({ key, value, indexKey })))
      .sort((a, b) => compare(a.indexKey, b.indexKey) || a.key - b.key)
  }

  conflicts(key, value) {
    const isTaken = (name, wanted) =>
      this.entriesIn(name).some((entry) => entry.key !== key && compare(entry.indexKey, wanted) === 0)
    return ['email', 'codes'].some((name) =>
      keysOf(name, value).some((wanted) => ![wanted].flat().includes(null) && isTaken(name, wanted)),
    )
  }
}

const keys = fc.integer({ min: 1, max: 60 })
const words = fc.constantFrom('', 'a', 'a\0', 'ab', 'b', 'long'.repeat(200), `${'long'.repeat(200)}er`)
const scalars = fc.oneof(
  { weight: 3, arbitrary: words },
  { weight: 3, arbitrary: fc.constantFrom(-1, 0, 0.5, 1, 300) },
  fc.constant(null),
)
const values = fc
  .record(
    {
      email: fc.oneof(scalars, fc.nat(200)),
      at: fc.record({ city: scalars }),
      age: scalars,
      tags: fc.oneof(scalars, fc.array(scalars, { maxLength: 5 })),
      codes: fc.array(fc.nat(30), { maxLength: 3 }),
      filler: fc.constantFrom(10, 400, 9000).map((length) => 'x'.repeat(length)),
    },
    { requiredKeys: [] },
  )
  .map((value) => structuredClone(value))
const lifetimes = fc.constantFrom('none', 'none', 'hour', 'over')
const names = fc.constantFrom(...Object.keys(INDEXES))
const indexKeys = fc.oneof(scalars, fc.array(scalars, { maxLength: 2 }))
const rangeOptions = fc.oneof(
  ...['gt', 'gte', 'lt', 'lte'].map((name) => fc.record({ [name]: indexKeys })),
  fc.record({ gte: indexKeys, lte: indexKeys }),
  fc.record({ prefix: fc.oneof(words, fc.array(scalars, { maxLength: 2 })) }),
  fc.constant({}),
)

async function put({ db, txn, model, call }, key, value, lifetime, noOverwrite = false) {
  if (!model.options.expiry) lifetime = 'none'
  const options = { txn, noOverwrite, ttlMs: lifetime === 'hour' ? 3_600_000 : undefined }
  const done =
    lifetime === 'over' ? putUntil(db, key, value, options, 1000 + key) : call(db, 'put', key, value, options)
  if ((noOverwrite && model.has(key)) || model.conflicts(key, value))
    return assert.rejects(done, { code: 'DB_KEYEXIST' })
  await done
  if (lifetime === 'over') model.delete(key)
  else model.set(key, value)
}

function within({ gt, gte, lt, lte, prefix }, key) {
  const holds = (bound, test) => bound === undefined || test(compare(key, bound))
  const isInBounds =
    holds(gt, (n) => n > 0) && holds(gte, (n) => n >= 0) && holds(lt, (n) => n < 0) && holds(lte, (n) => n <= 0)
  return isInBounds && (prefix === undefined || startsWith(key, prefix))
}

/** A hash database orders the records of one index key by their hashes. */
const inOrder = ({ options }, entries, reverse) =>
  options.type === 'hash'
    ? entries.toSorted((a, b) => (reverse ? -1 : 1) * (compare(a.indexKey, b.indexKey) || a.key - b.key))
    : entries

export const indexedKind = (...shapes) => ({
  options: fc.constantFrom(...shapes).map((shape) => ({ pageSize: 512, indexes: INDEXES, ...shape })),
  newModel: (options) => Object.assign(new Records(), { options }),
  agrees: (entries, model) =>
    assert.deepEqual(
      entries.map(({ key, value }) => [key, value]).sort(([a], [b]) => a - b),
      [...model].sort(([a], [b]) => a - b),
    ),
  operations: {
    put: { weight: 20, args: [keys, values, lifetimes, fc.boolean()], run: put },
    putRun: {
      weight: 10,
      args: [keys, fc.array(fc.tuple(values, lifetimes), { maxLength: 25, size: 'max' })],
      async run(scope, first, records) {
        for (const [at, record] of records.entries()) await put(scope, 1 + ((first + at) % 60), ...record)
      },
    },
    putUnfit: {
      args: [keys, values],
      run: ({ db, txn, call }, key, value) =>
        assert.rejects(call(db, 'put', key, { ...value, tags: [1, {}] }, { txn }), { code: 'EINVAL' }),
    },
    delete: {
      weight: 8,
      args: [keys],
      run: async ({ db, txn, model, call }, key) =>
        assert.equal(await call(db, 'delete', key, { txn }), model.delete(key)),
    },
    deleteRange: {
      weight: 2,
      args: [keys],
      async run({ db, txn, model, call }, gte) {
        if (model.options.type === 'hash') return
        const doomed = [...model.keys()].filter((key) => key >= gte && key < gte + 9 && model.delete(key))
        assert.equal(await call(db, 'deleteRange', { gte, lt: gte + 9, txn }), doomed.length)
      },
    },
    truncate: {
      async run({ db, txn, model, call }) {
        assert.equal(await call(db, 'truncate', { txn }), model.size)
        model.clear()
      },
    },
    useCursor: {
      weight: 8,
      args: [keys, fc.option(values)],
      async run({ db, txn, model, call }, key, value) {
        const cursor = db.cursor({ txn })
        assert.deepEqual((await call(cursor, 'find', key))?.value, model.get(key))
        if (!model.has(key)) return
        if (!value) return assert.equal(await call(cursor, 'delete'), model.delete(key))
        if (model.conflicts(key, value)) return assert.rejects(call(cursor, 'update', value), { code: 'DB_KEYEXIST' })
        assert.equal(await call(cursor, 'update', value), model.set(key, value).has(key))
      },
    },
    indexGet: {
      weight: 8,
      reads: true,
      args: [names, indexKeys, fc.nat()],
      async run({ db, txn, model, call }, name, random, pick) {
        const entries = model.entriesIn(name)
        for (const indexKey of [
          random,
          ...entries
            .slice(pick % entries.length)
            .slice(0, 1)
            .map((entry) => entry.indexKey),
        ]) {
          const matches = entries.filter((entry) => compare(entry.indexKey, indexKey) === 0)
          const found = await call(db.index(name), 'get', indexKey, { txn })
          assert.deepEqual(
            found,
            (model.options.type === 'hash' && matches.find(({ key }) => key === found?.key)) || matches[0],
          )
          assert.equal(await call(db.index(name), 'has', indexKey, { txn }), matches.length > 0)
        }
      },
    },
    indexRange: {
      weight: 20,
      reads: true,
      args: [names, rangeOptions, fc.boolean(), fc.integer({ min: 1, max: 20 })],
      async run({ db, txn, model, call }, name, bounds, reverse, limit) {
        const index = db.index(name)
        const options = { ...bounds, reverse, txn }
        const expected = model.entriesIn(name).filter(({ indexKey }) => within(bounds, indexKey))
        if (reverse) expected.reverse()
        const paged = []
        for (let page = {}, isFirst = true; isFirst || page.next; isFirst = false) {
          page = await call(index, 'page', { ...options, limit, after: page.next })
          paged.push(...page.entries)
        }
        assert.deepEqual(inOrder(model, paged, reverse), expected)
        assert.deepEqual(
          await index.keys(options).toArray(),
          expected.map(({ indexKey }) => indexKey),
        )
        assert.equal(await call(index, 'count', options), expected.length)
      },
    },
  },
})

export const SHAPES = [
  {},
  { expiry: true },
  { type: 'hash', expiry: true },
  { type: 'recno', expiry: true },
  { recordNumbers: true },
]
