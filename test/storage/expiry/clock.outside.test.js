// Debian's libfaketime moves the time of day under a whole process, as `date -s` would, whenever a file is rewritten.
import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'
import { application } from '../../api/scripts.js'
import { runIn } from '../../support/application.js'

const PROGRAM = `import assert from 'node:assert/strict'
  import fs from 'node:fs'
  import { setTimeout as sleep } from 'node:timers/promises'
  import { open } from 'clowderdb'

  const HOUR_MS = 3_600_000
  const startMs = Date.now()
  function setClock(hours) {
    fs.writeFileSync('offset.new', (hours < 0 ? '' : '+') + hours + 'h')
    fs.renameSync('offset.new', 'offset')
    assert.equal(Math.round((Date.now() - startMs) / HOUR_MS) + 0, hours)
  }
  const until = async (holds) => { while (!(await holds())) await sleep(10) }

  const env = await open('data')
  const db = await env.openDatabase('db', { expiry: true, changeFeed: true, indexes: { n: { key: 'n', unique: true } } })
  const feed = env.changes({ databases: ['db'] })
  const keys = () => db.keys().toArray()
  const isSwept = async () => (await db.stat()).expiredRecords === 0
  for (const [key, hours] of Object.entries({ a: 1, b: 2, c: 100 })) await db.put(key, { n: hours }, { ttlMs: hours * HOUR_MS })

  // Forward: records expire early. A transaction keeps its time, and neither it nor its waiter times out.
  const reader = env.begin({ timeoutMs: HOUR_MS })
  await db.get('b', { txn: reader })
  const waiter = env.begin({ lockTimeoutMs: HOUR_MS })
  const waited = db.get('b', { txn: waiter, forUpdate: true })
  setClock(24)
  assert.deepEqual([await keys(), await db.index('n').keys().toArray()], [['c'], [100]])
  await until(async () => (await db.stat()).expiredRecords === 1)
  assert.deepEqual(await db.get('b', { txn: reader }), { n: 2 })
  await reader.commit()
  assert.equal(await waited, undefined)
  await waiter.commit()

  // Back: what was deleted stays so, the sweep finds times from before its last pass, and timeouts still fire.
  setClock(-24)
  await db.put('d', { n: 1 }, { ttlMs: 1 })
  await until(async () => !(await db.has('d')) && (await isSwept()))
  assert.deepEqual(await keys(), ['c'])
  const holder = env.begin()
  await db.delete('c', { txn: holder })
  await assert.rejects(env.transaction((txn) => db.get('c', { txn }), { lockTimeoutMs: 20 }), { code: 'DB_LOCK_TIMEOUT' })
  await holder.commit()

  const changes = []
  for await (const { changes: [{ key, value }] } of feed) if (changes.push((value ? '+' : '-') + key) === 8) break
  console.log(changes.join(' '), await env.verify())
  await env.close()`

test('a clock that jumps a day either way changes only when records expire', async () => {
  const library = /^.*libfaketimeMT\.so.*$/m.exec(execFileSync('dpkg', ['-L', 'libfaketime'], { encoding: 'utf8' }))[0]
  const { directory } = application({ 'main.js': PROGRAM, offset: '+0h' })
  const variables = [
    `LD_PRELOAD=${library}`,
    'FAKETIME_TIMESTAMP_FILE=offset',
    'FAKETIME_NO_CACHE=1',
    'DONT_FAKE_MONOTONIC=1',
  ]
  expect(await runIn(directory, 'env', [...variables, 'node', 'main.js'])).toEqual({
    status: 0,
    stdout: '+a +b +c -a -b +d -d -c { problems: [] }\n',
    stderr: '',
  })
})
