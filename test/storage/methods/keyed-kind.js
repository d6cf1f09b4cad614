// B-trees and hashes with every option, for the model harness. The model is one sorted list of pairs.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { bytesOf, valueOf, values } from '../../support/model/btree-kind.js'

/** The longest makes keys of exactly the limit in a hash with duplicates, on pages of 512 bytes. */
const PREFIXES = ['', '\0\0\0', 'k', 'shared/'.repeat(9), 'x'.repeat(96), '\xff'.repeat(5)]
const numbered = (prefix, number) => prefix + String(number).padEnd(3, '.')
const prefixes = fc.constantFrom(...PREFIXES)
const keys = fc.oneof(
  fc.tuple(prefixes, fc.nat(3)).map((parts) => numbered(...parts)),
  fc.tuple(prefixes, fc.nat(400)).map((parts) => numbered(...parts)),
  fc.tuple(prefixes, fc.string({ unit: fc.constantFrom('\0', '\xff'), maxLength: 3 })).map((parts) => parts.join('')),
)
/** Some begin alike for longer than a key can be. */
const texts = fc
  .tuple(fc.constantFrom(0, 0, 110, 400), values)
  .map(([shared, { length, salt }]) => '='.repeat(shared) + valueOf(length, salt))

const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0)
const comparePlaces = (a, b) => compare(a.key, b.key) || compare(a.order, b.order)
const plain = (entry) => entry && { key: entry.key.toString('latin1'), value: entry.value }
const pairOf = (entry) => entry && { key: entry.key, value: entry.value }
let puts = 0

class Pairs {
  constructor(options, entries = []) {
    this.options = options
    this.entries = entries
  }

  clone() {
    return new Pairs(this.options, [...this.entries])
  }

  of(key) {
    return this.entries.filter((entry) => entry.key === key)
  }

  at(place) {
    return this.entries.find((entry) => comparePlaces(entry, place) === 0)
  }

  placeFor(key, value) {
    return { key, order: { sorted: value, unsorted: ++puts }[this.options.duplicates] ?? 0 }
  }

  set({ key, order }, value) {
    const index = this.entries.findIndex((entry) => comparePlaces(entry, { key, order }) >= 0)
    this.entries.splice(index < 0 ? Infinity : index, this.at({ key, order }) ? 1 : 0, { key, order, value })
  }

  remove(isMeant) {
    const { length } = this.entries
    this.entries = this.entries.filter((entry) => !isMeant(entry))
    return length - this.entries.length
  }
}

function agrees(entries, { options, entries: expected }) {
  const found = entries.map(plain)
  if (options.type === 'hash') found.sort((a, b) => compare(a.key, b.key))
  assert.deepEqual(found, expected.map(pairOf))
}

async function put({ db, txn, model, call }, key, value, noOverwrite = false) {
  const place = model.placeFor(key, value)
  const done = call(db, 'put', bytesOf(key), value, { txn, noOverwrite })
  const isRefused = (noOverwrite && model.of(key).length > 0) || (model.options.duplicates && model.at(place))
  if (isRefused) return assert.rejects(done, { code: 'DB_KEYEXIST' })
  await done
  model.set(place, value)
}

async function remove({ db, txn, model, call }, key) {
  assert.equal(await call(db, 'delete', bytesOf(key), { txn }), model.remove((entry) => entry.key === key) > 0)
}

const LANDINGS = {
  find: (model, _at, key, value) => model.of(key).find((entry) => value === undefined || entry.value === value),
  nextDuplicate: (model, at) => model.of(at.key).find((entry) => comparePlaces(entry, at) > 0),
  current: (model, at) => model.at(at),
}
const ORDERED_LANDINGS = {
  first: ({ entries }) => entries[0],
  last: ({ entries }) => entries.at(-1),
  next: ({ entries }, at) => entries.find((entry) => !at || comparePlaces(entry, at) > 0),
  prev: ({ entries }, at) => entries.findLast((entry) => !at || comparePlaces(entry, at) < 0),
  nextKey: ({ entries }, at) => entries.find((entry) => !at || entry.key > at.key),
  prevKey: ({ entries }, at) => entries.findLast((entry) => !at || entry.key < at.key),
  seek: ({ entries }, _at, key) => entries.find((entry) => entry.key >= key),
}

async function moveCursor({ db, txn, model, call, local }, move, times, someKey, someValue, pick) {
  const known = model.entries[pick % model.entries.length]
  const [key, value] = [
    [someKey, undefined],
    [known?.key ?? someKey, undefined],
    [known?.key ?? someKey, someValue],
    [known?.key ?? someKey, known?.value],
  ][pick % 4]
  const name = model.options.type === 'hash' && move in ORDERED_LANDINGS ? 'find' : move
  local.cursor ??= db.cursor({ txn })
  for (let count = 0; count < times; count++) {
    const done = call(local.cursor, name, bytesOf(key), value)
    if (!local.at && (name === 'current' || name === 'nextDuplicate')) return assert.rejects(done, { code: 'EINVAL' })
    const expected = (LANDINGS[name] ?? ORDERED_LANDINGS[name])(model, local.at, key, value)
    assert.deepEqual(plain(await done), pairOf(expected))
    local.at = expected ?? local.at
  }
  if (local.at) assert.equal(await call(local.cursor, 'count'), model.of(local.at.key).length)
}

async function changeAtCursor({ model, call, local: { cursor, at } }, action, value) {
  if (!at) return
  const entry = model.at(at)
  const done = call(cursor, action, value)
  if (action === 'update' && entry && model.options.duplicates === 'sorted' && value !== entry.value) {
    return assert.rejects(done, { code: 'EINVAL' })
  }
  assert.equal(await done, entry !== undefined)
  if (action === 'delete') model.remove((other) => other === entry)
  else if (entry) model.set(at, value)
}

async function range({ db, model, collect }, { reverse, limit, ...bounds }) {
  if (db.type === 'hash')
    return agrees(await collect({ reverse }).then((all) => (reverse ? all.reverse() : all)), model)
  const { gt, gte, lt, lte } = bounds
  const within = model.entries.filter(({ key }) => !(key <= gt || key < gte || key >= lt || key > lte))
  const encoded = Object.fromEntries(Object.entries(bounds).map(([name, key]) => [name, bytesOf(key)]))
  const found = await collect({ ...encoded, reverse, limit })
  assert.deepEqual(found.map(plain), (reverse ? within.reverse() : within).slice(0, limit).map(pairOf))
}

const sometimes = (arbitrary) => fc.oneof(fc.constant(undefined), fc.constant(undefined), arbitrary)
export const rangesOver = (bounds) =>
  fc.record({
    ...Object.fromEntries(['gt', 'gte', 'lt', 'lte'].map((name) => [name, sometimes(bounds)])),
    reverse: fc.boolean(),
    limit: sometimes(fc.nat(300)),
  })

const operations = {
  put: { weight: 20, args: [keys, texts, fc.boolean()], run: put },
  putKeys: {
    weight: 10,
    args: [prefixes, fc.nat(400), fc.nat(120), fc.constantFrom(1, -1, 37), fc.nat(150)],
    async run(scope, prefix, first, count, stride, length) {
      for (let index = 0; index < count; index++) {
        await put(scope, numbered(prefix, (first + (401 + stride) * index) % 401), valueOf(length, index))
      }
    },
  },
  putValues: {
    weight: 8,
    args: [keys, texts, fc.nat(70), fc.constantFrom(1, -1, 37)],
    async run(scope, key, text, count, stride) {
      for (let index = 0; index < count; index++) await put(scope, key, text + (100 + (((401 + stride) * index) % 401)))
    },
  },
  delete: { weight: 6, args: [keys], run: remove },
  deleteRun: {
    weight: 6,
    args: [keys, fc.nat(150)],
    async run(scope, from, limit) {
      for (const { key } of scope.model.entries.filter(({ key }) => key >= from).slice(0, limit))
        await remove(scope, key)
    },
  },
  truncate: {
    run: async ({ db, txn, model, call }) => assert.equal(await call(db, 'truncate', { txn }), model.remove(Boolean)),
  },
  get: {
    weight: 10,
    reads: true,
    args: [keys, fc.nat(999)],
    async run({ db, txn, model, call }, someKey, pick) {
      const index = pick % (model.entries.length + 2)
      for (const key of [someKey, model.entries[index]?.key ?? '']) {
        assert.equal(await call(db, 'get', bytesOf(key), { txn }), model.of(key)[0]?.value)
      }
      if (!model.options.recordNumbers) return
      assert.deepEqual(plain(await call(db, 'getAt', index + 1, { txn })), pairOf(model.entries[index]))
    },
  },
  range: { weight: 8, reads: true, args: [rangesOver(keys)], run: range },
  moveCursor: {
    weight: 24,
    reads: true,
    args: [
      fc.constantFrom('find', 'nextDuplicate', ...Object.keys({ ...LANDINGS, ...ORDERED_LANDINGS })),
      fc.integer({ min: 1, max: 6 }),
      keys,
      texts,
      fc.nat(9999),
    ],
    run: moveCursor,
  },
  changeAtCursor: { weight: 10, args: [fc.constantFrom('update', 'delete'), texts], run: changeAtCursor },
  stat: {
    weight: 2,
    reads: true,
    async run({ db, txn, model, call }) {
      if (txn) return
      const { keys, records } = await call(db, 'stat')
      assert.deepEqual([keys, records], [new Set(model.entries.map(({ key }) => key)).size, model.entries.length])
    },
  },
}

/** `options` maps each option to the values that it may take. */
export const choicesOf = (options) =>
  fc.record(Object.fromEntries(Object.entries(options).map(([name, all]) => [name, fc.constantFrom(...[all].flat())])))

export const keyedKind = (options) => ({
  options: choicesOf({ pageSize: [512, 512, 1024, 8192], keyEncoding: 'binary', valueEncoding: 'utf8', ...options }),
  newModel: (drawn) => new Pairs(drawn),
  agrees,
  operations,
})
