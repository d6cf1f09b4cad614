// Prepares two transactions, leaves a third open, and kills its own process.
import { open } from 'clowderdb'

const env = await open(process.argv[2], { durability: 'none' })
const db = await env.openDatabase('accounts')
await db.put('old', 'before')

const first = env.begin({ name: 'first' })
await db.put('old', 'first', { txn: first })
await db.put('child', 'x'.repeat(100_000), { txn: env.begin({ parent: first }) })
await first.prepare(Buffer.alloc(128, 7))

await db.put('unprepared', 1, { txn: env.begin() })

const second = env.begin()
await db.get('read', { txn: second })
await db.range({ gte: 'x', lt: 'y', txn: second }).next()
await env.locks.get(second.id, 'own', 'iwrite')
await db.put('second', 2, { txn: second })
await env.checkpoint()
second.prepareSync('two\0')

process.kill(process.pid, 'SIGKILL')
