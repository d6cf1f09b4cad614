// Each writer creates a database, fills it, and removes the one before, over and over. Names come round again.
import assert from 'node:assert/strict'
import fs from 'node:fs'

export const writers = 2
const RECORDS = 50

const nameOf = (writer, lap) => `${writer}/${lap % 3}`
const contentOf = (lap) => Array.from({ length: RECORDS }, (_, key) => ({ key, value: `${lap};`.repeat(5 * key) }))

/** What each database holds after so many steps. A lap is three: create, fill, remove. */
function stateAfter(writer, steps) {
  const lap = Math.floor(steps / 3)
  const state = {}
  if (lap > 0) state[nameOf(writer, lap - 1)] = contentOf(lap - 1)
  if (steps % 3 > 0) state[nameOf(writer, lap)] = steps % 3 === 2 ? contentOf(lap) : []
  return state
}

async function stateOf(env, writer) {
  const state = {}
  for (const name of await env.listDatabases()) {
    if (name.startsWith(`${writer}/`)) state[name] = [...(await env.openDatabase(name, { create: false })).rangeSync()]
  }
  return state
}

/** Filled databases tell their lap, and the others what has happened since. */
function stepsBehind(state) {
  const contents = Object.values(state)
  const laps = contents.filter((content) => content.length > 0).map((content) => parseInt(content[1].value))
  if (laps.length === 0) return contents.length
  if (laps.length === 2) return 3 * Math.max(...laps) + 2
  return 3 * (laps[0] + 1) + contents.length - 1
}

export async function* write(env, writer) {
  for (let steps = stepsBehind(await stateOf(env, writer)); ; steps++) {
    yield steps
    const lap = Math.floor(steps / 3)
    if (steps % 3 === 0) {
      await env.openDatabase(nameOf(writer, lap), { pageSize: 512 << (lap % 4) })
    } else if (steps % 3 === 1) {
      const db = await env.openDatabase(nameOf(writer, lap), { create: false })
      env.transactionSync((txn) => contentOf(lap).forEach(({ key, value }) => db.putSync(key, value, { txn })))
    } else if (lap > 0) {
      await env.removeDatabase(nameOf(writer, lap - 1))
    }
  }
}

export async function check(env, writer, acknowledged) {
  const state = await stateOf(env, writer)
  assert.deepEqual(state, stateAfter(writer, stepsBehind(state) > acknowledged ? acknowledged + 1 : acknowledged))
  await env.checkpoint()
  const dataFiles = fs.readdirSync(env.home).filter((name) => name.startsWith('data.'))
  assert.equal(dataFiles.length, (await env.listDatabases()).length + 1, 'one file for each, and the catalog')
}
