// The plain B-tree, for the model harness. In the model a key is a string with one character for each of its bytes.
import assert from 'node:assert/strict'
import fc from 'fast-check'

/** The longest makes keys of exactly the limit on pages of 512 bytes. */
const PREFIXES = ['', '\0\0\0', 'k', 'shared/'.repeat(9), `${'shared/'.repeat(17)}ab`, '\xff'.repeat(5)]
const numbered = (prefix, number) => prefix + String(number).padStart(6, '0')
const prefixes = fc.constantFrom(...PREFIXES)
const numbers = fc.nat(400)

export const keys = fc.oneof(
  { weight: 3, arbitrary: fc.tuple(prefixes, numbers).map(([prefix, number]) => numbered(prefix, number)) },
  // These differ only by trailing zeros, or end within the four bytes that a slot holds.
  fc
    .tuple(prefixes, fc.string({ unit: fc.constantFrom('\0', '\x01', '\xff'), maxLength: 5 }))
    .map((parts) => parts.join('')),
)

const lengths = fc.oneof({ weight: 5, arbitrary: fc.nat(30) }, { weight: 3, arbitrary: fc.nat(200) }, fc.nat(2000))
/** Every piece of a long one differs from the others. */
export function valueOf(length, salt) {
  let value = ''
  while (value.length < length) value += `${salt}@${value.length};`
  return value.slice(0, length)
}
const withLengths = (arbitrary) => fc.tuple(arbitrary, fc.nat(999)).map(([length, salt]) => ({ length, salt }))
export const values = withLengths(lengths)
const hugeValues = withLengths(fc.integer({ min: 10_000, max: 200_000 }))

export const bytesOf = (key) => (key === undefined ? undefined : Buffer.from(key, 'latin1'))
const plain = (entry) => entry && { key: entry.key.toString('latin1'), value: entry.value }

export class SortedMap {
  constructor(entries = []) {
    this.entries = entries
  }

  clone() {
    return new SortedMap([...this.entries])
  }

  /** How many keys come before this one. */
  rank(key) {
    let [low, high] = [0, this.entries.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (this.entries[middle].key < key) low = middle + 1
      else high = middle
    }
    return low
  }

  find(key) {
    const entry = this.entries[this.rank(key)]
    return entry?.key === key ? entry : undefined
  }

  set(key, value) {
    this.entries.splice(this.rank(key), this.find(key) ? 1 : 0, { key, value })
  }

  delete(key) {
    return this.find(key) !== undefined && this.entries.splice(this.rank(key), 1).length > 0
  }

  range({ gt, gte, lt, lte, reverse, limit }) {
    const within = this.entries.filter(({ key }) => !(key <= gt || key < gte || key >= lt || key > lte))
    return (reverse ? within.reverse() : within).slice(0, limit)
  }
}

async function put({ db, txn, model, call }, key, { length, salt }, noOverwrite = false) {
  const value = valueOf(length, salt)
  const done = call(db, 'put', bytesOf(key), value, { txn, noOverwrite })
  if (noOverwrite && model.find(key)) return assert.rejects(done, { code: 'DB_KEYEXIST' })
  await done
  model.set(key, value)
}

async function remove({ db, txn, model, call }, key) {
  assert.equal(await call(db, 'delete', bytesOf(key), { txn }), model.delete(key))
}

/** Where each move of a cursor that stands at `at` should land. */
const LANDINGS = {
  first: (model) => model.entries[0],
  last: (model) => model.entries.at(-1),
  next: (model, at) => model.entries[at === undefined ? 0 : model.rank(`${at}\0`)],
  prev: (model, at) => model.entries[(at === undefined ? model.entries.length : model.rank(at)) - 1],
  seek: (model, _at, key) => model.entries[model.rank(key)],
  find: (model, _at, key) => model.find(key),
}

async function moveCursor({ db, txn, model, call, local }, move, key, times) {
  local.cursor ??= db.cursor({ txn })
  for (let count = 0; count < times; count++) {
    const expected = LANDINGS[move](model, local.at, key)
    assert.deepEqual(plain(await call(local.cursor, move, bytesOf(key))), expected)
    local.at = expected?.key ?? local.at
  }
}

async function useCursor({ model, call, local: { cursor, at } }, action, { length, salt }) {
  if (!cursor) return
  const value = valueOf(length, salt)
  const done = call(cursor, action, value)
  if (at === undefined) return assert.rejects(done, { code: 'EINVAL' })
  const entry = model.find(at)
  if (action === 'current') return assert.deepEqual(plain(await done), entry)
  assert.equal(await done, entry !== undefined)
  if (action === 'delete') model.delete(at)
  else if (entry) model.set(at, value)
}

const rangeOptions = fc.record(
  { gt: keys, gte: keys, lt: keys, lte: keys, reverse: fc.boolean(), limit: fc.nat(300) },
  { requiredKeys: [] },
)
const someOptions = fc
  .tuple(rangeOptions, fc.subarray(['gt', 'gte', 'lt', 'lte', 'reverse', 'limit']))
  .map(([options, names]) => Object.fromEntries(names.map((name) => [name, options[name]])))

export const btreeKind = {
  options: fc.record({
    pageSize: fc.constantFrom(512, 512, 1024),
    keyEncoding: fc.constant('binary'),
    valueEncoding: fc.constant('utf8'),
  }),
  newModel: () => new SortedMap(),
  agrees: (entries, model) => assert.deepEqual(entries.map(plain), model.entries),
  operations: {
    put: { weight: 20, args: [keys, values, fc.boolean()], run: put },
    putHuge: { weight: 2, args: [keys, hugeValues], run: put },
    putRun: {
      weight: 12,
      args: [prefixes, numbers, fc.nat(150), fc.constantFrom(1, -1, 37), values],
      async run(scope, prefix, first, count, stride, { length, salt }) {
        for (let index = 0; index < count; index++) {
          const key = numbered(prefix, (first + (401 + stride) * index) % 401)
          await put(scope, key, { length: length % 300, salt: salt + index })
        }
      },
    },
    delete: { weight: 8, args: [keys], run: remove },
    deleteRun: {
      weight: 8,
      args: [keys, fc.nat(200)],
      async run(scope, gte, limit) {
        for (const { key } of scope.model.range({ gte, limit })) await remove(scope, key)
      },
    },
    truncate: {
      async run({ db, txn, model, call }) {
        assert.equal(await call(db, 'truncate', { txn }), model.entries.splice(0).length)
      },
    },
    get: {
      weight: 12,
      reads: true,
      args: [keys],
      async run({ db, txn, model, call }, near) {
        for (const key of [near, model.entries[model.rank(near)]?.key ?? '']) {
          assert.equal(await call(db, 'get', bytesOf(key), { txn }), model.find(key)?.value)
        }
      },
    },
    range: {
      weight: 12,
      reads: true,
      args: [someOptions],
      async run({ model, collect }, options) {
        const bounds = ['gt', 'gte', 'lt', 'lte'].map((name) => [name, bytesOf(options[name])])
        assert.deepEqual(
          (await collect({ ...options, ...Object.fromEntries(bounds) })).map(plain),
          model.range(options),
        )
      },
    },
    moveCursor: {
      weight: 16,
      reads: true,
      args: [fc.constantFrom(...Object.keys(LANDINGS)), keys, fc.integer({ min: 1, max: 12 })],
      run: moveCursor,
    },
    useCursor: { weight: 10, args: [fc.constantFrom('current', 'update', 'delete'), values], run: useCursor },
  },
}
