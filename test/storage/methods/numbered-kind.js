// Recno databases and queues, for the model harness. The model has a slot for each position that there has ever been.
import assert from 'node:assert/strict'
import fc from 'fast-check'
import { valueOf, values } from '../../support/model/btree-kind.js'
import { choicesOf, rangesOver } from './keyed-kind.js'

const HOLE = Symbol('hole')
/** A position that renumbering has closed. It stays, since a cursor may stand on it. */
const CLOSED = Symbol('closed')

const numbers = fc.oneof(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 1, max: 400 }))
const pairOf = (entry) => entry && { key: entry.key, value: entry.value }

class Slots {
  constructor(options, slots = []) {
    this.options = options
    this.slots = slots
  }

  clone() {
    return new Slots(this.options, [...this.slots])
  }

  get highest() {
    return this.slots.filter((slot) => slot !== CLOSED).length
  }

  get entries() {
    const entries = []
    let key = 0
    for (const [slot, value] of this.slots.entries()) {
      if (value !== CLOSED) key++
      if (typeof value === 'string') entries.push({ key, value, slot })
    }
    return entries
  }

  find(key) {
    return this.entries.find((entry) => entry.key === key)
  }

  /** A value that fits, and how it is read back. */
  valuesFor({ length, salt }) {
    const { recordLength, padByte = 32 } = this.options
    const value = valueOf(recordLength ? length % (recordLength + 1) : length, salt)
    return [value, value.padEnd(recordLength ?? 0, String.fromCharCode(padByte))]
  }

  set(key, value) {
    for (let { highest } = this; highest < key; highest++) this.slots.push(HOLE)
    let left = key
    this.slots[this.slots.findIndex((slot) => slot !== CLOSED && --left === 0)] = value
  }

  remove(entry) {
    if (entry) this.slots[entry.slot] = this.options.renumber ? CLOSED : HOLE
    return entry !== undefined
  }

  clear() {
    const { type, renumber } = this.options
    this.slots = type === 'queue' ? this.slots.fill(HOLE) : renumber ? this.slots.fill(CLOSED) : []
  }
}

async function append({ db, txn, model, call }, count, shape) {
  for (let index = 0; index < count; index++) {
    const [value, stored] = model.valuesFor({ length: count > 1 ? shape.length % 200 : shape.length, salt: index })
    model.slots.push(stored)
    assert.equal(await call(db, 'append', value, { txn }), model.highest)
  }
}

async function put({ db, txn, model, call }, key, shape, noOverwrite) {
  const [value, stored] = model.valuesFor(shape)
  const done = call(db, 'put', key, value, { txn, noOverwrite })
  if (noOverwrite && model.find(key)) return assert.rejects(done, { code: 'DB_KEYEXIST' })
  await done
  model.set(key, stored)
}

async function removeRun({ db, txn, model, call }, first, count, stride) {
  for (let key = first; key < first + count * stride; key += stride) {
    assert.equal(await call(db, 'delete', key, { txn }), model.remove(model.find(key)))
  }
}

async function consume({ db, txn, model, call }, count) {
  for (let left = db.type === 'queue' ? count : 0; left > 0; left--) {
    const [first] = model.entries
    assert.deepEqual(await call(db, 'consume', { txn }), pairOf(first))
    if (!model.remove(first)) return
  }
}

const LANDINGS = {
  first: (entries) => entries[0],
  last: (entries) => entries.at(-1),
  next: (entries, at = -1) => entries.find(({ slot }) => slot > at),
  prev: (entries, at = Infinity) => entries.findLast(({ slot }) => slot < at),
  seek: (entries, _at, number) => entries.find(({ key }) => key >= number),
  find: (entries, _at, number) => entries.find(({ key }) => key === number),
}

async function moveCursor({ db, txn, model, call, local }, move, key, times) {
  const { entries } = model
  local.cursor ??= db.cursor({ txn })
  if (local.at !== undefined) {
    assert.deepEqual(await call(local.cursor, 'current'), pairOf(entries.find(({ slot }) => slot === local.at)))
  }
  for (let count = 0; count < times; count++) {
    const expected = LANDINGS[move](entries, local.at, key)
    assert.deepEqual(await call(local.cursor, move, key), pairOf(expected))
    local.at = expected?.slot ?? local.at
  }
}

async function changeAtCursor({ model, call, local: { cursor, at } }, action, shape) {
  if (at === undefined) return
  const entry = model.entries.find(({ slot }) => slot === at)
  const [value, stored] = model.valuesFor(shape)
  assert.equal(await call(cursor, action, value), entry !== undefined)
  if (action === 'delete') model.remove(entry)
  else if (entry) model.slots[at] = stored
}

const operations = {
  append: { weight: 20, args: [fc.oneof(fc.constant(1), fc.nat(150)), values], run: append },
  put: { weight: 12, args: [numbers, values, fc.boolean()], run: put },
  delete: {
    weight: 14,
    args: [numbers, fc.oneof(fc.constant(1), fc.nat(90)), fc.constantFrom(1, 2, 3)],
    run: removeRun,
  },
  consume: { weight: 12, args: [fc.oneof(fc.constant(1), fc.nat(150))], run: consume },
  truncate: {
    async run({ db, txn, model, call }) {
      assert.equal(await call(db, 'truncate', { txn }), model.entries.length)
      model.clear()
    },
  },
  get: {
    weight: 8,
    reads: true,
    args: [numbers],
    run: async ({ db, txn, model, call }, key) =>
      assert.equal(await call(db, 'get', key, { txn }), model.find(key)?.value),
  },
  range: {
    weight: 10,
    reads: true,
    args: [rangesOver(fc.oneof(numbers, fc.constantFrom(0, Infinity)))],
    async run({ model, collect }, options) {
      const { gt, gte, lt, lte, reverse, limit } = options
      const within = model.entries.filter(({ key }) => !(key <= gt || key < gte || key >= lt || key > lte))
      assert.deepEqual(await collect(options), (reverse ? within.reverse() : within).slice(0, limit).map(pairOf))
    },
  },
  moveCursor: {
    weight: 16,
    reads: true,
    args: [fc.constantFrom(...Object.keys(LANDINGS)), numbers, fc.integer({ min: 1, max: 6 })],
    run: moveCursor,
  },
  changeAtCursor: { weight: 8, args: [fc.constantFrom('update', 'delete'), values], run: changeAtCursor },
  stat: {
    weight: 3,
    reads: true,
    async run({ db, txn, model, call }) {
      if (txn) return
      assert.equal((await call(db, 'stat', { fast: db.type === 'recno' })).records, model.entries.length)
    },
  },
}

export const numberedKind = (options) => ({
  options: choicesOf({
    pageSize: [512, 512, 8192],
    valueEncoding: 'utf8',
    recordLength: [undefined, undefined, 12, 300],
    padByte: [undefined, 46],
    ...options,
  }),
  newModel: (drawn) => new Slots(drawn),
  afterAbort({ options: { type }, slots }, aborted) {
    while (type === 'queue' && slots.length < aborted.slots.length) slots.push(HOLE)
  },
  agrees: (entries, model) => assert.deepEqual(entries, model.entries.map(pairOf)),
  operations,
})
