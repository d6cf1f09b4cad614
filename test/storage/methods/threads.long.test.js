import assert from 'node:assert/strict'
import { once } from 'node:events'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { expect, test } from 'vitest'
import { openEnvironment } from '../../support/environments.js'

const RECORDS = 200
const ROUNDS = 1500

test('plain reads of every kind see whole transactions while threads write', async () => {
  const env = await openEnvironment()
  const create = (name, options) => env.openDatabase(name, { pageSize: 512, ...options })
  const hash = await create('hash', { type: 'hash' })
  const sorted = await create('sorted', { duplicates: 'sorted', valueEncoding: 'utf8' })
  const counted = await create('counted', { recordNumbers: true })
  const list = await create('list', { type: 'recno', renumber: true })
  for (let key = 1; key <= RECORDS; key++) for (const db of [hash, counted, list]) db.putSync(key, key)
  for (const half of 'ab') sorted.putSync('key', half)

  let isDone = false
  const start = (writer) =>
    new Worker(new URL('threads-worker.js', import.meta.url), {
      workerData: { home: env.home, writer, rounds: ROUNDS },
    })
  const ended = Promise.all([0, 1].map((writer) => once(start(writer), 'exit'))).finally(() => (isDone = true))
  for (let turn = 0; !isDone; turn++, await nextTurn()) {
    for (let key = 1; key <= RECORDS; key++) assert.equal(hash.getSync(key), key)
    assert.match(await sorted.get('key'), /a$/)
    assert.ok(counted.getAtSync(RECORDS) && !counted.getAtSync(RECORDS + 1))
    assert.ok(list.getSync(RECORDS) !== undefined && list.getSync(RECORDS + 1) === undefined)
    if (turn % 50 !== 0) continue
    assert.equal([...hash.rangeSync({ reverse: turn % 100 === 0 })].filter(({ key }) => key > 0).length, RECORDS)
    assert.equal([...list.rangeSync()].at(-1).key, RECORDS)
  }
  await ended
  expect(hash.statSync().records).toBe(RECORDS + 20 * ROUNDS)
})
