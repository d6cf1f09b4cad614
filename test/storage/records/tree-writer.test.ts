import assert from 'node:assert/strict'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Bytes } from '../../../src/common/bytes.js'
import { RecordField, RecordType } from '../../../src/regions/log/record-layout.js'
import { StepMode } from '../../../src/runtime/memory/driver.js'
import { ChangeFlag } from '../../../src/storage/btree/change-record.js'
import { isWellFormed } from '../../../src/storage/btree/record-check.js'
import { randomIntegers, seedOr } from '../../support/seeds.js'
import { bytesOf, Threadless } from '../../support/threadless.js'

const KEYS = ['', 'a', 'b', 'c', 'd', 'e', 'longer key', 'longer key too']
/** The longest value that a page of 512 bytes holds beside an empty key. */
const INLINE_BYTES = 139
const MAX_NESTING = 3
const MAX_SNAPSHOTS = 6

async function start(options?) {
  const rig = await Threadless.open()
  return { rig, db: await rig.database('db', options), caller: rig.caller() }
}

/** Few letters, so that a shared head and a shared tail often could overlap. Undefined deletes. */
function edited(random, value = '') {
  const text = (length) => Array.from({ length }, () => 'aab'[random(3)]).join('')
  const spliced = (at) => value.slice(0, at) + text(random(12)) + value.slice(at + random(12))
  const resized = (length) => value.slice(0, length) + text(Math.max(0, length - value.length))
  const at = random(value.length + 1)
  const edits = [
    () => spliced(0),
    () => spliced(at),
    () => spliced(Math.max(0, value.length - random(6))),
    () => value.slice(0, at) + value.slice(at).replace(/./, (letter) => (letter === 'a' ? 'b' : 'a')),
    () => value.slice(at),
    () => value.slice(0, at) + value,
    () => resized(INLINE_BYTES - 15 + random(20)),
    // As long as the reference to a large value.
    () => resized(12),
    () => 'a'.repeat(random(INLINE_BYTES)),
    () => value,
    () => (random(2) ? '' : undefined),
  ]
  return edits[random(edits.length)]()
}

/** Edits values in nested transactions, and leaves some open. Returns what is committed. */
async function play(caller, db, committed, random, steps) {
  const levels = [{ txn: undefined, model: committed }]
  const snapshots = []
  for (let step = 0; step < steps; step++) {
    const { txn, model } = levels.at(-1)
    const choice = random(20)
    if (!txn || (choice < 2 && levels.length <= MAX_NESTING)) {
      levels.push({ txn: caller.begin({}, txn), model: new Map(model) })
    } else if (choice < 5) {
      await caller.commit(levels.pop().txn)
      levels.at(-1).model = model
    } else if (choice < 6) {
      await caller.abort(levels.pop().txn)
      await compare(caller, db, levels.at(-1))
    } else if (choice < 7) {
      snapshots.push({ txn: caller.begin({ isolation: 'snapshot' }), model: new Map(levels[0].model) })
      for (const reader of [levels[0], ...snapshots]) await compare(caller, db, reader, random(2) === 1)
      if (snapshots.length > MAX_SNAPSHOTS) await caller.commit(snapshots.shift().txn)
    } else {
      const key = KEYS[random(KEYS.length)]
      model.set(key, edited(random, model.get(key)))
      await (model.get(key) === undefined ? caller.delete(db, txn, key) : caller.put(db, txn, key, model.get(key)))
    }
  }
  const loser = levels.at(-1).txn ?? caller.begin()
  for (const key of KEYS) await caller.put(db, loser, key, `${levels[0].model.get(key)} undone`)
  return levels[0].model
}

async function compare(caller, db, { txn, model }, reverse = false) {
  for (const key of KEYS) assert.equal(await caller.get(db, key, txn), model.get(key))
  const entries = KEYS.map((key) => [key, model.get(key)]).filter(([, value]) => value !== undefined)
  assert.deepEqual(await caller.range(db, txn, reverse), reverse ? entries.reverse() : entries)
}

test('edited values are right in snapshots, after aborts and after recoveries', async () => {
  const random = randomIntegers(seedOr(1))
  const { db, ...first } = await start()
  let { rig, caller } = first
  let model = new Map()
  for (let life = 0; life < 2; life++) {
    model = await rig.answering(play(caller, db, model, random, 500))
    await rig.actors.commit.makeLogDurable(caller.engine.log.end - 1)
    rig.crash()
    rig = await Threadless.open({}, rig.home)
    caller = rig.caller()
    await rig.answering(compare(caller, db, { model }))
    expect(await rig.actors.transaction.verify()).toEqual([])
  }
})

test('the model notices a tail that is not moved', async () => {
  const { rig, db, caller } = await start()
  const { splice } = Bytes.prototype
  const planted = vi.spyOn(Bytes.prototype, 'splice').mockImplementation(function (at, removed, source, from, length) {
    if (length >= removed || at === 0) return splice.call(this, at, removed, source, from, length)
    splice.call(this, at, length, source, from, length)
    this.length -= removed - length
  })
  onTestFinished(() => planted.mockRestore())
  await expect(rig.answering(play(caller, db, new Map(), randomIntegers(1), 500))).rejects.toThrow(/strictly/)
})

test('a small edit logs little of a long value', async () => {
  const { db, caller } = await start({ pageSize: 8192 })
  const { log } = caller.engine
  const value = Array.from({ length: 500 }, (_, number) => number).join()
  const txn = caller.begin()
  for (const edit of [`!${value}`, value.replace('250', 'two hundred and fifty'), value.slice(0, -5), value]) {
    await caller.put(db, txn, 'key', value)
    const before = log.end
    await caller.put(db, txn, 'key', edit)
    expect(log.end - before).toBeLessThan(value.length / 20)
  }
})

test('large values keep apart when one is put before the pieces of another are', async () => {
  const { db, caller } = await start()
  const { driver } = caller.engine
  const txn = caller.begin()
  const large = (text) => text.padEnd(2 * INLINE_BYTES)
  const beginPut = (key, value) =>
    driver.attempt(() => caller.records(db).put(txn, bytesOf(key), bytesOf(value)), undefined, StepMode.Once)
  for (let lap = 0; lap < 32; lap++) {
    // An id depends on where the log ends.
    await caller.put(db, txn, `padding ${lap}`, '.'.repeat(3 * lap))
    const values = ['', 'other'].map((key) => [key, large(`${key} ${lap}`)])
    for (const pieces of values.map(([key, value]) => beginPut(key, value))) await driver.run(pieces)
    for (const [key, value] of values) expect(await caller.get(db, key, txn)).toBe(value)
  }
})

test('only a change that replaces a record may share bytes with an old value', async () => {
  const { db, caller } = await start()
  const txn = caller.begin()
  for (const value of ['head, old, tail', 'head, new, tail']) await caller.put(db, txn, 'key', value)
  const { draft } = caller.engine.log
  const isWellFormedAs = (type, flags) => {
    draft.bytes.set([type, flags], RecordField.Type)
    return isWellFormed(draft)
  }
  expect(isWellFormedAs(RecordType.Change, ChangeFlag.Replaces)).toBe(true)
  expect(isWellFormedAs(RecordType.Change, 0)).toBe(false)
  expect(isWellFormedAs(RecordType.Restore, ChangeFlag.Replaces)).toBe(false)
})
