// One site in a process of its own, run by processes.js. As master it writes without pause, from several clients, and
// reports each commit that has returned. It ends when its parent does. It runs on release 0.1.0 too.
import { setTimeout as sleep } from 'node:timers/promises'
import { open } from 'clowderdb'

const CLIENTS = 8
const ACCOUNTS = 50
const { home, options, join } = JSON.parse(process.argv[2])
const env = await open(home, options)
let isWriting = true
let sequence = 0
let writers = []
let isOpen = true

async function transfer(db) {
  const receipt = `${process.pid}/${sequence++}`
  const [from, to] = [0, 1].map(() => Math.floor(Math.random() * ACCOUNTS))
  await env.transaction(async (txn) => {
    await db.put(from, ((await db.get(from, { txn, forUpdate: true })) ?? 0) - 1, { txn })
    await db.put(to, ((await db.get(to, { txn, forUpdate: true })) ?? 0) + 1, { txn })
    await db.put(receipt, 'x'.repeat(2000), { txn })
  })
  process.send({ receipt })
}

async function write() {
  try {
    const db = await env.openDatabase('bank')
    while (isWriting) await transfer(db)
  } catch (error) {
    if (!error.code?.startsWith('DB_REP_')) throw error
  }
}

/** Nothing while there is no database yet, or while a copy replaces it. */
async function read(range) {
  try {
    return [...(await env.openDatabase('bank', { create: false })).rangeSync(range)]
  } catch (error) {
    if (error.code === 'ENOENT' || error.code === 'DB_SNAPSHOT_TOO_OLD') return []
    throw error
  }
}

/** Money is only moved, so whole transactions add up to 0. */
async function audit() {
  const total = (await read({ gte: 0, lte: ACCOUNTS })).reduce((sum, { value }) => sum + value, 0)
  if (total !== 0) throw new Error(`a reader saw a total of ${total}`)
}

async function keepAuditing() {
  for (; isOpen; await sleep(20)) await audit()
}

async function administer(call, ...args) {
  if (!env.replication[call]) return 'no such call'
  return env.replication[call](...args.map((arg) => arg ?? undefined)).then(
    () => 'done',
    (error) => error.code,
  )
}

const answers = {
  stat: () => env.repStat(),
  stopWriting: () => (isWriting = false),
  handOver: () => administer('handOver'),
  addSite: (...args) => administer('addSite', ...args),
  async close() {
    isWriting = isOpen = false
    await Promise.all([...writers, auditing])
    await env.close()
  },
  verify: () => env.verify(),
  keys: async () => (await read()).map(({ key }) => key),
}

process.on('message', async ({ id, ask, args }) => process.send({ id, answer: await answers[ask](...args) }))
process.on('disconnect', () => process.exit())
env.replication.on('master', () => (writers = Array.from({ length: CLIENTS }, write)))
await env.replication.join(join)
const auditing = keepAuditing()
process.send({ isReady: true })
