// Leaves one transaction waiting for another, and then never returns to its event loop.
import fs from 'node:fs'
import { open } from 'clowderdb'

const env = await open(process.argv[2], { lockTimeoutMs: 0 })
const db = await env.openDatabase('accounts')
await db.put('secret\x1b', 1, { txn: env.begin({ name: 'forgotten' }) })
void db.get('secret\x1b', { txn: env.begin({ name: 'patient' }) })
fs.writeSync(1, 'stuck\n')
Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 120_000)
