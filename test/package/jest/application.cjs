// A user's test file. It is copied into an application that has no configuration for Jest.
/* global test, expect, jest */
const { ClowderError, open } = require('clowderdb')
const { ClowderLevel } = require('clowderdb/level')
const { prometheusText } = require('clowderdb/metrics')

jest.setTimeout(100_000)

test('values, errors and deadlocks', async () => {
  const env = await open('jest-data')
  const db = await env.openDatabase('db')
  const value = { list: [1, 'a'], map: new Map([[1, new Date(0)]]), bytes: Buffer.of(1), floats: Float64Array.of(0.5) }
  await db.put(['key', new Date(1), Uint8Array.of(2)], value)
  expect(db.getSync(['key', new Date(1), Buffer.of(2)])).toStrictEqual(value)
  await expect(db.put('key', Symbol())).rejects.toThrow(ClowderError)
  await expect(env.openDatabase('db', { pageSize: 512 })).rejects.toMatchObject({ code: 'EINVAL' })

  await db.put('count', 0)
  const increment = () => env.transaction(async (txn) => db.put('count', (await db.get('count', { txn })) + 1, { txn }))
  await Promise.all(Array.from({ length: 8 }, increment))
  expect(await db.get('count')).toBe(8)
  expect(env.lockStat().deadlocks).toBeGreaterThan(0)
  expect(prometheusText(env)).toContain('clowderdb_lock_deadlocks_total')
  expect(await env.verify()).toEqual({ problems: [] })
  await env.close()
})

test('fake timers', async () => {
  jest.useFakeTimers()
  const env = await open('jest-data')
  const db = await env.openDatabase('timers')
  await env.transaction(async (txn) => {
    for (let key = 0; key < 2000; key++) await db.put(key, key, { txn })
    await expect(env.transaction((other) => db.put(0, 1, { txn: other }), { lockTimeoutMs: 20 })).rejects.toThrow(
      /waited 20 ms/,
    )
  })
  await env.close()
  jest.useRealTimers()
})

test('fake timers that were there before the package', async () => {
  jest.useFakeTimers()
  jest.resetModules()
  await require('./timed-calls.cjs')(require('clowderdb'), require('node:fs').mkdtempSync('jest-'))
  jest.useRealTimers()
})

test('level', async () => {
  const db = new ClowderLevel('jest-data', { valueEncoding: 'view' })
  await db.put('key', Uint8Array.of(1))
  expect([...(await db.get('key'))]).toEqual([1])
  await db.close()
})
