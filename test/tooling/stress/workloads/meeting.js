// Two clients of one thread, each of which reads, waits until the other has read, and writes. The number of keys chooses
// what they read. It opens its own handle, as an application's module does.
import { open } from 'clowderdb'

export const SHAPES = { record: 1, range: 2, index: 3, cursor: 4, undone: 5, throws: 6, refused: 7 }

let own
let arrivals = 0
const { promise: met, resolve: meet } = withResolvers()

function withResolvers() {
  let resolve
  return { promise: new Promise((done) => (resolve = done)), resolve }
}

async function openOwn(home) {
  const env = await open(home)
  return { env, db: await env.openDatabase('guests', { indexes: { show: { key: 'show' } } }) }
}

export const setup = ({ env }) => env.openDatabase('guests', { indexes: { show: { key: 'show' } } })

export async function step({ env: { home }, client, keys: shape }) {
  const { env, db } = await (own ??= openOwn(home))
  if (shape === SHAPES.refused) {
    return env.transaction(async (txn) => {
      await db.put(client, 1, { txn })
      await env.transaction((inner) => db.put(client, 2, { txn: inner }), { noWait: true })
    })
  }
  await env.transaction(async (txn) => {
    if (shape === SHAPES.record) await db.get('shared', { txn })
    else if (shape === SHAPES.index) await db.index('show').count({ gte: 1, lte: 1, txn })
    else if (shape === SHAPES.cursor) await db.cursor({ txn }).last()
    else await db.range({ prefix: ['show'], txn }).toArray()
    if (++arrivals === 2) meet()
    await met
    const child = env.begin({ parent: txn })
    await db.put(shape === SHAPES.record ? 'shared' : ['show', client], { show: 1 }, { txn: child })
    await (shape === SHAPES.undone && client === 0 ? child.abort() : child.commit())
  })
  if (shape === SHAPES.throws && (await db.count({ prefix: ['show'] })) === 2) throw new Error('overbooked')
}

export async function check({ env, keys: shape }) {
  const db = await env.openDatabase('guests')
  return shape !== SHAPES.range || (await db.count({ prefix: ['show'] })) < 2
}
