const assert = require('node:assert')
const path = require('node:path')

/** Makes one call of each kind that needs a timer or a clock. It uses none itself, so it can run under fake ones. */
module.exports = async function makeTimedCalls({ open }, directory) {
  const env = await open(path.join(directory, 'data'))
  const db = await env.openDatabase('db')
  await db.put('count', 0)
  for (let read = 0; read < 5000; read++) await db.get('count')

  const increment = () => env.transaction(async (txn) => db.put('count', (await db.get('count', { txn })) + 1, { txn }))
  await Promise.all(Array.from({ length: 8 }, increment))
  assert.strictEqual(await db.get('count'), 8)

  const holder = env.begin()
  await db.put('count', 9, { txn: holder })
  const impatient = env.transaction((txn) => db.put('count', 10, { txn }), { lockTimeoutMs: 20 })
  await assert.rejects(impatient, { code: 'DB_LOCK_TIMEOUT' })
  // A deadline on a fake clock would lie in the lock manager's past, and end this wait at once.
  const patient = env.transaction((txn) => db.put('count', 11, { txn }), { lockTimeoutMs: 60_000 })
  const queue = await env.openDatabase('queue', { type: 'queue' })
  assert.strictEqual(await queue.consume({ wait: true, timeoutMs: 20 }), undefined)
  await holder.commit()
  await patient

  await env.backup(path.join(directory, 'backup'))
  assert.strictEqual((await env.verify()).problems.length, 0)
  await env.close()
}
