// Each writer's transactions follow from their numbers, so its records can be worked out from how many it has
// committed. The writers' keys alternate, so that they share pages.
import assert from 'node:assert/strict'
import { randomIntegers } from '../seeds.js'

export const writers = 2
const KEYS = 2000

/** Runs of puts or of deletes, as [key, value or undefined]. */
function changesOf(writer, step) {
  const random = randomIntegers(writer, step)
  const first = random(KEYS)
  const deletes = random(3) === 0
  return Array.from({ length: 1 + random(deletes ? 120 : 40) }, (_, index) => [
    ((first + index) % KEYS) * writers + writer,
    deletes ? undefined : `${step}/${index};`.repeat(random(20) === 0 ? random(1500) : random(12)),
  ])
}

const openDatabases = (env) =>
  Promise.all([env.openDatabase('records', { pageSize: 512 }), env.openDatabase('progress')])

export async function* write(env, writer) {
  const [records, progress] = await openDatabases(env)
  const apply = (txn, changes) => {
    for (const [key, value] of changes) {
      if (value === undefined) records.deleteSync(key, { txn })
      else records.putSync(key, value, { txn })
    }
  }
  const applyAndAbort = (parent, step) => {
    const txn = env.begin({ parent })
    apply(txn, changesOf(writer, -step))
    txn.abortSync()
  }
  for (let step = progress.getSync(writer) ?? 0; ;) {
    yield step++
    if (step % 7 === 0) applyAndAbort(undefined, step)
    await env[writer === 0 ? 'transaction' : 'transactionSync']((txn) => {
      progress.putSync(writer, step, { txn })
      if (step % 5 === 0) applyAndAbort(txn, step)
      apply(txn, changesOf(writer, step))
    })
  }
}

export async function check(env, writer, acknowledged) {
  const [records, progress] = await openDatabases(env)
  const steps = progress.getSync(writer) ?? 0
  assert.ok(steps === acknowledged || steps === acknowledged + 1, `${steps} commits of ${acknowledged} acknowledged`)
  const expected = new Map()
  for (let step = 1; step <= steps; step++) {
    for (const [key, value] of changesOf(writer, step)) {
      if (value === undefined) expected.delete(key)
      else expected.set(key, value)
    }
  }
  const found = [...records.rangeSync()].filter(({ key }) => key % writers === writer)
  assert.deepEqual(new Map(found.map(({ key, value }) => [key, value])), expected)
}
