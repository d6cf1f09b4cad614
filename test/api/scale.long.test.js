import { createHash, randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { openEnvironment } from '../support/environments.js'
import { inThread, stopFlag } from '../support/threads.js'

const MILLION = 1_000_000
const digestOf = (bytes) => createHash('sha1').update(bytes).digest('hex')

test('a value of 256 MiB comes back, after a reopening too', async () => {
  const env = await openEnvironment()
  const value = Buffer.alloc(256 * 2 ** 20, randomBytes(1_000_003))
  await (await env.openDatabase('db', { valueEncoding: 'binary' })).put('key', value)
  await env.close()
  const db = await (await openEnvironment({}, env.home)).openDatabase('db')
  expect(digestOf(await db.get('key'))).toBe(digestOf(value))
})

test('one transaction writes a million keys while others scan, on defaults', async () => {
  const env = await openEnvironment({ durability: undefined })
  const db = await env.openDatabase('db')
  await db.put(-1, 'before')
  const flag = stopFlag()
  const scan = async ({ env, stopped }, isolation) => {
    const db = await env.openDatabase('db')
    const count = (txn) => {
      let records = 0
      for (const scan = db.rangeSync({ txn }); !scan.next().done;) records++
      return records
    }
    const counts = new Set()
    for (let isLast = false; !isLast;) {
      isLast = stopped()
      counts.add(isolation ? env.transactionSync(count, { isolation, lockTimeoutMs: 0 }) : count())
      if (counts.size === 1) env.statistics.register(`scanned ${isolation}`, 'set', 1)
      await new Promise((resolve) => setTimeout(resolve, 200))
    }
    return [...counts]
  }
  const isolations = [undefined, 'serializable']
  const scans = Promise.all(isolations.map((isolation) => inThread(env, scan, isolation, { flag })))
  const haveScanned = () => isolations.map((isolation) => env.statistics.get(`scanned ${isolation}`))
  await expect.poll(haveScanned).toEqual([1, 1])
  await env.transaction(async (txn) => {
    for (let key = 0; key < MILLION; key++) await db.put(key, key, { txn })
  })
  flag.stop()
  expect(await scans).toEqual([
    [1, MILLION + 1],
    [1, MILLION + 1],
  ])
})
