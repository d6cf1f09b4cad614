// A worker that starts long after the engine waits for a lock. Its timeouts must mean the same to the lock manager.
import assert from 'node:assert'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { isMainThread, parentPort, Worker } from 'node:worker_threads'
import { open } from 'clowderdb'

const TIMEOUT_MS = 300
const env = await open('./data')
const db = await env.openDatabase('db')

if (isMainThread) {
  const holder = env.begin()
  await db.put('key', 'held', { txn: holder })
  await sleep(2 * TIMEOUT_MS)
  const worker = new Worker(new URL(import.meta.url))
  const exited = once(worker, 'exit')
  await once(worker, 'message')
  await holder.commit()
  await exited
  console.log(await db.get('key'))
} else {
  const options = { lockTimeoutMs: TIMEOUT_MS }
  const blocking = async () => env.transactionSync((txn) => db.putSync('key', 'impatient', { txn }), options)
  const awaiting = () => env.transaction((txn) => db.put('key', 'impatient', { txn }), options)
  for (const wait of [blocking, awaiting]) {
    const startMs = performance.now()
    await assert.rejects(wait, { code: 'DB_LOCK_TIMEOUT' })
    assert(performance.now() - startMs >= TIMEOUT_MS - 10, 'the timeout came early')
  }
  parentPort.postMessage('timed out twice')
  await db.put('key', 'written by the worker')
}
await env.close()
