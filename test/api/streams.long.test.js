import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { describe, expect, test } from 'vitest'
import { coded, openEnvironment, requestRestart } from '../support/environments.js'

const BINARY = { valueEncoding: 'binary' }
const MIB = 1024 * 1024
const value = randomBytes(MIB + 12_345)

/** Reuses one buffer, as a source may. */
async function* chunksOf(bytes, size = 70_001) {
  const reused = Buffer.alloc(size)
  for (let at = 0; at < bytes.length; at += size) yield reused.subarray(0, bytes.copy(reused, 0, at))
}

async function* failingAfter(bytes) {
  yield* chunksOf(bytes)
  throw new Error('the upload broke off')
}

const logged = (env) => env.logStat().bytesWritten

async function expectNoPieces(env, db) {
  expect(await env.verify()).toEqual({ problems: [] })
  await env.checkpoint()
  expect((await db.stat()).overflowPages).toBe(0)
}

test('a transaction that runs again does not store a spent source as an empty value', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', BINARY)
  function storeWithRetry(source) {
    let attempts = 0
    return env.transaction(async (txn) => {
      await db.putStream('file', source, { txn })
      if (attempts++ === 0) requestRestart(env)
      await db.has('file', { txn })
    })
  }
  for (const source of [chunksOf(value), Readable.from([value]), new Blob([value]).stream()]) {
    await expect(storeWithRetry(source)).rejects.toEqual(coded('EINVAL', /already read this source/))
    expect(await db.has('file')).toBe(false)
  }
  await storeWithRetry([value])
  expect((await db.get('file')).equals(value)).toBe(true)
})

test('every kind streams values of any length, whole or in part', async () => {
  const env = await openEnvironment({ durability: 'none' })
  const kinds = [{}, { type: 'hash' }, { type: 'recno' }, { recordNumbers: true }, { pageSize: 512 }]
  for (const [index, kind] of kinds.entries()) {
    const db = await env.openDatabase(`kind ${index}`, { ...BINARY, ...kind })
    expect(await db.getStream(1)).toBeUndefined()
    // 263,326 bytes are one chunk of 8 KiB pages exactly.
    for (const length of index === 0 ? [0, 12, 9000, 263_326, 263_327, 2 * 263_326, value.length] : [300_000]) {
      const stored = value.subarray(0, length)
      await db.putStream(1, chunksOf(stored))
      expect((await db.get(1)).equals(stored)).toBe(true)
      for (const [start, end] of [[], [5, 5], [2686, 2687], [7000, Infinity], [100, 200_000], [length]]) {
        const part = await buffer(await db.getStream(1, { start, end }))
        expect(part.equals(stored.subarray(start, end === undefined ? end : end + 1)), `${length} ${start}`).toBe(true)
      }
    }
    expect(await db.count()).toBe(1)
  }
  expect(await env.verify()).toEqual({ problems: [] })
})

test('a stream keeps its value through an overwrite and a purge, and then lets it go', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', BINARY)
  await db.put('a', value)
  const [read, dropped] = [await db.getStream('a'), await db.getStream('a')]
  await db.put('a', Buffer.from('short'))
  await env.checkpoint()
  expect((await buffer(read)).equals(value)).toBe(true)
  dropped.destroy()
  await expectNoPieces(env, db)
})

test('a failed putStream stores nothing, and leaves its transaction usable', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', BINARY)
  await db.put('a', Buffer.from('old'))
  await expect(db.putStream('a', failingAfter(value))).rejects.toThrow('broke off')
  await expect(db.putStream('a', chunksOf(value), { noOverwrite: true })).rejects.toEqual(coded('DB_KEYEXIST'))
  await env.transaction(async (txn) => {
    await expect(db.putStream('a', failingAfter(value), { txn })).rejects.toThrow('broke off')
    await expect(db.putStream('a', [value, 'text'], { txn })).rejects.toEqual(coded('EINVAL', /Uint8Array/))
    await db.put('b', Buffer.from('kept'), { txn })
  })
  const txn = env.begin()
  async function* outlivesItsTransaction() {
    yield value
    await txn.commit()
    yield value
  }
  await expect(db.putStream('a', outlivesItsTransaction(), { txn })).rejects.toEqual(coded('EINVAL', /committed/))
  expect((await db.getMany(['a', 'b'])).map(String)).toEqual(['old', 'kept'])
  expect(env.txnStat().active).toBe(0)
  await expectNoPieces(env, db)
})

test('streams are part of their transaction', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', BINARY)
  const txn = env.begin()
  await Promise.all(['a', 'b'].map((key) => db.putStream(key, chunksOf(value), { txn })))
  expect(await db.getStream('a')).toBeUndefined()
  await db.putStream('c', await db.getStream('a', { txn }), { txn })
  expect((await buffer(await db.getStream('c', { txn }))).equals(value)).toBe(true)
  const late = await db.getStream('b', { txn })
  await txn.abort()
  await expect(buffer(late)).rejects.toEqual(coded('EINVAL', /aborted/))
  await expectNoPieces(env, db)
})

test('a streamed value is indexed by its key, and expires', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', { ...BINARY, expiry: true, indexes: { byName: { key: '$key.1' } } })
  await db.putStream([1, 'a'], [value], { ttlMs: 1e9 })
  await db.putStream([2, 'b'], [value], { ttlMs: 1 })
  await expect.poll(() => db.getStream([2, 'b']).then((stream) => stream?.destroy())).toBeUndefined()
  expect(await db.index('byName').keys().toArray()).toEqual(['a'])
  expect((await buffer(await db.getStream([1, 'a']))).equals(value)).toBe(true)
})

test('what cannot be streamed is refused', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('files', BINARY)
  const others = [{}, { ...BINARY, duplicates: 'sorted' }, { ...BINARY, type: 'queue', recordLength: 9 }]
  for (const [index, options] of others.entries()) {
    const other = await env.openDatabase(`other ${index}`, options)
    await expect(other.getStream(1)).rejects.toEqual(coded('EINVAL', /getStream needs/))
    await expect(other.putStream(1, [value])).rejects.toEqual(coded('EINVAL', /putStream needs/))
  }
  for (const source of [value, 'text', null]) await expect(db.putStream('a', source)).rejects.toEqual(coded('EINVAL'))
  for (const bounds of [{ start: -1 }, { start: 2, end: 1 }, { end: 1.5 }]) {
    await expect(db.getStream('a', bounds)).rejects.toEqual(coded('EINVAL'))
  }
  await expect(db.putStream('a', [Buffer.allocUnsafeSlow(2 ** 30 + 1)])).rejects.toEqual(coded('EINVAL', /limit/))
})

describe('large values', () => {
  test('are not logged again when they go, nor when their pages are freed', async () => {
    const env = await openEnvironment({ durability: 'write' })
    const db = await env.openDatabase('files', BINARY)
    const removals = [() => db.truncate(), () => db.deleteRange({ gte: 0 }), () => db.put(0, Buffer.alloc(1))]
    for (const [index, remove] of removals.entries()) {
      const [count, bytes] = [
        [200, 10_000],
        [20, 100_000],
        [1, MIB],
      ][index]
      for (let key = 0; key < count; key++) db.putSync(key, value.subarray(0, bytes))
      await env.checkpoint()
      const before = logged(env)
      const { pagesWritten } = env.bufferStat()
      await remove()
      await expectNoPieces(env, db)
      expect(logged(env) - before).toBeLessThan(count * bytes * 0.1)
      if (count === 1) expect(env.bufferStat().pagesWritten - pagesWritten).toBeLessThan(20)
    }
  })

  test('are read ahead from the disk', async () => {
    const first = await openEnvironment()
    await (await first.openDatabase('files', BINARY)).put('a', value)
    await first.close()
    const env = await openEnvironment({}, first.home)
    expect((await buffer(await (await env.openDatabase('files')).getStream('a'))).equals(value)).toBe(true)
    const { misses, pagesRead } = env.bufferStat().databases.files
    expect(misses).toBeLessThan(pagesRead / 2)
  })

  test('stay when their deletion is undone, by a child or by its parent', async () => {
    const env = await openEnvironment()
    const db = await env.openDatabase('files', BINARY)
    for (const key of ['a', 'b']) await db.put(key, value)
    await env.transaction(async (parent) => {
      const txn = env.begin({ parent })
      await db.delete('a', { txn })
      await txn.abort()
    })
    const txn = env.begin()
    await db.truncate({ txn })
    await env.checkpoint()
    await txn.abort()
    await env.checkpoint()
    expect((await db.getMany(['a', 'b'])).map((found) => found.equals(value))).toEqual([true, true])
    expect(await env.verify()).toEqual({ problems: [] })
  })

  test('come back, with all other records, when a child that truncated beside a sibling aborts', async () => {
    const env = await openEnvironment()
    const [db, other] = [await env.openDatabase('files', BINARY), await env.openDatabase('other')]
    for (let key = 0; key < 600; key++) db.putSync(key, value.subarray(0, key % 100 === 0 ? 9000 : 9))
    const parent = env.begin()
    const [txn, sibling] = [env.begin({ parent }), env.begin({ parent })]
    for (const key of [1, 2, 3]) {
      db.deleteSync(key, { txn })
      other.putSync(key, key, { txn: sibling })
    }
    expect(db.truncateSync({ txn })).toBe(597)
    await txn.abort()
    await parent.commit()
    expect([await db.count(), await other.count(), (await db.get(500)).length]).toEqual([600, 3, 9000])
  })

  test('are the caller’s own once they are read', async () => {
    const env = await openEnvironment()
    for (const valueEncoding of ['binary', 'msgpack']) {
      const db = await env.openDatabase(valueEncoding, { valueEncoding })
      for (const key of [1, 2]) await db.put(key, Buffer.alloc(5 * MIB, key))
      const found = [
        db.getSync(1),
        await db.get(2),
        ...db
          .rangeSync()
          .toArray()
          .map((entry) => entry.value),
      ]
      await db.put(3, Buffer.alloc(MIB, 3))
      expect(found.map((bytes, index) => bytes.equals(Buffer.alloc(5 * MIB, 1 + (index % 2))))).not.toContain(false)
    }
  })
})
