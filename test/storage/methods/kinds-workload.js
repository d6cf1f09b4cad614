// For the kill harness: each transaction changes a database of every kind, in a way that follows from its number.
// The writers share the keyed databases, and have numbered ones of their own.
import assert from 'node:assert/strict'
import { randomIntegers } from '../../support/seeds.js'

export const writers = 2

const KEYED = {
  hash: { type: 'hash' },
  filledHash: { type: 'hash', fillFactor: 40, duplicates: 'unsorted' },
  sortedHash: { type: 'hash', duplicates: 'sorted' },
  unsorted: { duplicates: 'unsorted', minKeysPerPage: 6 },
  sorted: { duplicates: 'sorted' },
  counted: { recordNumbers: true },
}
const NUMBERED = {
  recno: { type: 'recno', recordLength: 300, padByte: 46 },
  renumbered: { type: 'recno', renumber: true },
  queue: { type: 'queue', extentSize: 2 },
}

/** What to add, and then what to remove. Some values are large, and tie with each other for longer than a key. */
function changesOf(writer, step) {
  const random = randomIntegers(writer, step)
  const key = () => random(150) * writers + writer
  const value = (index) => `${'='.repeat(random(4) === 0 ? 250 : 0)}${random(1000)}/${step}/${index}`
  return {
    puts: Array.from({ length: 1 + random(8) }, (_, index) => [key(), value(index)]),
    deletes: Array.from({ length: random(7) }, key),
  }
}

async function openDatabases(env, writer) {
  const databases = { progress: await env.openDatabase('progress') }
  for (const [name, options] of Object.entries({ ...KEYED, ...NUMBERED })) {
    const fullName = name in KEYED ? name : `${name}-${writer}`
    databases[name] = await env.openDatabase(fullName, { pageSize: 512, valueEncoding: 'utf8', ...options })
  }
  return databases
}

function apply(databases, txn, { puts, deletes }) {
  for (const name in KEYED) {
    for (const [key, value] of puts) databases[name].putSync(key, value, { txn })
    for (const key of deletes) databases[name].deleteSync(key, { txn })
  }
  for (const name in NUMBERED) {
    for (const [, value] of puts) databases[name].appendSync(value, { txn })
    for (const key of deletes) {
      if (name === 'queue') databases.queue.consumeSync({ txn })
      else databases[name].deleteSync(key + 1, { txn })
    }
  }
}

export async function* write(env, writer) {
  const databases = await openDatabases(env, writer)
  for (let step = databases.progress.getSync(writer) ?? 0; ;) {
    yield step++
    await env.transaction((txn) => {
      databases.progress.putSync(writer, step, { txn })
      if (step % 5 === 0) {
        const child = env.begin({ parent: txn })
        apply(databases, child, changesOf(writer, -step))
        child.abortSync()
      }
      apply(databases, txn, changesOf(writer, step))
    })
  }
}

function expectedPairs({ duplicates }, history) {
  const lists = new Map()
  for (const { puts, deletes } of history) {
    for (const [key, value] of puts) lists.set(key, [...((duplicates && lists.get(key)) || []), value])
    for (const key of deletes) lists.delete(key)
  }
  return [...lists]
    .sort(([a], [b]) => a - b)
    .flatMap(([key, list]) => (duplicates === 'sorted' ? list.sort() : list).map((value) => ({ key, value })))
}

function expectedRecords({ type, renumber, recordLength = 0 }, history) {
  const slots = []
  for (const { puts, deletes } of history) {
    slots.push(...puts.map(([, value]) => value.padEnd(recordLength, '.')))
    for (const key of deletes) {
      if (type === 'queue') slots.shift()
      else if (renumber) slots.splice(key, 1)
      else delete slots[key]
    }
  }
  return slots.flatMap((value, index) => ({ key: index + 1, value }))
}

export async function check(env, writer, acknowledged) {
  const databases = await openDatabases(env, writer)
  const steps = databases.progress.getSync(writer) ?? 0
  assert.ok(steps === acknowledged || steps === acknowledged + 1, `${steps} commits of ${acknowledged} acknowledged`)
  const history = Array.from({ length: steps }, (_, index) => changesOf(writer, index + 1))
  for (const [name, options] of Object.entries(KEYED)) {
    const found = [...databases[name].rangeSync()].filter(({ key }) => key % writers === writer)
    assert.deepEqual(
      found.sort((a, b) => a.key - b.key),
      expectedPairs(options, history),
      name,
    )
  }
  for (const name of ['recno', 'renumbered']) {
    assert.deepEqual([...databases[name].rangeSync()], expectedRecords(NUMBERED[name], history), name)
  }
  // Aborted and interrupted appends have used up numbers too.
  const valuesOf = (entries) => [...entries].map(({ value }) => value)
  assert.deepEqual(valuesOf(databases.queue.rangeSync()), valuesOf(expectedRecords(NUMBERED.queue, history)))
  assert.ok(databases.queue.statSync().nextRecordNumber > history.flatMap(({ puts }) => puts).length)
}
