import { once } from 'node:events'
import fs from 'node:fs'
import path from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Worker } from 'node:worker_threads'
import { open } from 'clowderdb'
import { describe, expect, test } from 'vitest'
import { coded, openEnvironment } from '../../support/environments.js'
import { sharedEnvironments } from '../../support/shared-environments.js'
import { isPending } from '../../support/waiting.js'

const environmentWith = sharedEnvironments()
let queues = 0

async function newQueue(values = [], options = {}) {
  const env = await environmentWith({ maxTransactions: 20 })
  const queue = await env.openDatabase(`queue-${++queues}`, { type: 'queue', ...options })
  for (const value of values) queue.appendSync(value)
  return { env, queue }
}

const expectPending = async (promise) => expect(await isPending(promise)).toBe(true)

const pageRequests = (env, { name }) => env.bufferStat().databases[name].requests

describe('consume', () => {
  test('passes over uncommitted appends, which do not wait for each other', async () => {
    const { env, queue } = await newQueue()
    const [slow, quick] = [env.begin({ noWait: true }), env.begin({ noWait: true })]
    expect([queue.appendSync('slow', { txn: slow }), queue.appendSync('quick', { txn: quick })]).toEqual([1, 2])
    quick.commitSync()
    env.lockStat({ clear: true })
    expect([queue.consumeSync(), queue.consumeSync()]).toEqual([{ key: 2, value: 'quick' }, undefined])
    expect(env.lockStat()).toMatchObject({ noWaits: 0, conflicts: 0 })
    slow.commitSync()
    expect(queue.consumeSync()).toEqual({ key: 1, value: 'slow' })
  })

  test('finds a record that is put where it has passed', async () => {
    const { queue } = await newQueue(['a', 'b'])
    while (queue.consumeSync());
    queue.putSync(1, 'again')
    expect(queue.consumeSync()).toEqual({ key: 1, value: 'again' })
  })

  test('reads no more pages for the records consumed behind a slow job', async () => {
    const { env, queue } = await newQueue(Array(3000).fill('job'), { pageSize: 512 })
    const slow = env.begin()
    queue.consumeSync({ txn: slow })
    for (let count = 0; count < 2900; count++) queue.consumeSync()
    const before = pageRequests(env, queue)
    expect(queue.consumeSync().key).toBe(2902)
    expect(pageRequests(env, queue) - before).toBeLessThan(30)
    slow.abortSync()
    expect(queue.consumeSync().key).toBe(1)
  })

  test('in a snapshot runs again for a record that is newer than it', async () => {
    const { env, queue } = await newQueue()
    let attempts = 0
    const work = (txn) => {
      if (attempts++ === 0) queue.appendSync('late')
      return queue.consumeSync({ txn })
    }
    expect([env.transactionSync(work, { isolation: 'snapshot' }), attempts]).toEqual([{ key: 1, value: 'late' }, 2])
  })
})

describe('a waiting consumer', () => {
  test.for([
    ['an append commits', [], (queue, txn) => queue.appendSync('job', { txn }), 'commit'],
    ['a consume aborts', ['job'], (queue, txn) => queue.consumeSync({ txn }), 'abort'],
    ['a truncation aborts', ['job'], (queue, txn) => queue.truncateSync({ txn }), 'abort'],
    ['a reader lets go', ['job'], (queue, txn) => queue.getSync(1, { txn }), 'commit'],
    ['a scanner lets go', ['job'], (queue, txn) => [...queue.rangeSync({ txn })], 'commit'],
  ])('wakes when %s', async ([, values, hold, end]) => {
    const { env, queue } = await newQueue(values)
    const txn = env.begin()
    hold(queue, txn)
    const waiting = queue.consume({ wait: true })
    await expectPending(waiting)
    await txn[end]()
    expect(await waiting).toEqual({ key: 1, value: 'job' })
  })

  test('wakes when a child gives the record back, though its parent goes on', async () => {
    const { env, queue } = await newQueue(['job'])
    const parent = env.begin()
    const child = env.begin({ parent })
    queue.consumeSync({ txn: child })
    const waiting = env.transaction((txn) => queue.consume({ txn, wait: true }))
    await expectPending(waiting)
    child.abortSync()
    expect(await waiting).toEqual({ key: 1, value: 'job' })
    parent.commitSync()
  })

  test('holds no transaction, so that any number can wait, and a record costs few tries', async () => {
    const { env, queue } = await newQueue()
    const waiting = Array.from({ length: 1000 }, () => queue.consume({ wait: true }))
    await expect.poll(() => env.txnStat({ clear: true }).begins).toBe(0)
    for (let job = 0; job < 1000; job++) await queue.append(job).then(() => nextTurn())
    expect(new Set((await Promise.all(waiting)).map(({ value }) => value)).size).toBe(1000)
    expect(env.txnStat().begins).toBeLessThan(6000)
  })

  test('gives up at its timeout, its signal, or its transaction’s end', async () => {
    const { env, queue } = await newQueue()
    const txn = env.begin()
    for (const options of [{}, { txn }]) {
      expect(queue.consumeSync({ ...options, wait: true, timeoutMs: 5 })).toBeUndefined()
      expect(await queue.consume({ ...options, wait: true, timeoutMs: 5 })).toBeUndefined()
      const stop = new AbortController()
      const waiting = queue.consume({ ...options, wait: true, signal: stop.signal })
      await expectPending(waiting)
      stop.abort('enough')
      await expect(waiting).rejects.toBe('enough')
    }
    const waiting = expect(queue.consume({ txn, wait: true })).rejects.toEqual(coded('EINVAL', /aborted/))
    await txn.abort()
    await waiting
    const timed = env.transaction((txn) => queue.consume({ txn, wait: true }), { timeoutMs: 20 })
    await expect(timed).rejects.toEqual(coded('DB_LOCK_TIMEOUT'))
  })

  test('ends when its handle closes or its queue is removed', async () => {
    const { env, queue } = await newQueue()
    const other = await open(env.home)
    const same = await other.openDatabase(queue.name)
    const ended = Promise.allSettled([same.consume({ wait: true }), same.consume({ wait: true, txn: other.begin() })])
    await expectPending(ended)
    await other.close()
    expect((await ended).map(({ reason }) => reason.code)).toEqual(['EINVAL', 'EINVAL'])
    const waiting = expect(queue.consume({ wait: true })).rejects.toEqual(coded('EINVAL', /removed/))
    await env.removeDatabase(queue.name)
    await waiting
  })
})

test('threads consume each job exactly once, together with their other writes', async () => {
  const env = await environmentWith({ maxTransactions: 20 })
  const { home } = env
  const queue = await env.openDatabase('jobs', { type: 'queue', pageSize: 512 })
  const done = await env.openDatabase('done')
  const jobs = 1500
  const start = (role, name) =>
    once(new Worker(new URL('queue-worker.js', import.meta.url), { workerData: { home, role, name, jobs } }), 'exit')
  const consumers = ['x', 'y'].map((name) => start('consumer', name))
  await Promise.all(['a', 'b'].map((name) => start('producer', name)))
  queue.appendSync('stop')
  queue.appendSync('stop')
  await Promise.all(consumers)
  expect([done.statSync().records, queue.statSync().records]).toEqual([2 * jobs, 0])
})

test('consumed space is given back, and no number is', async () => {
  const env = await openEnvironment()
  const queue = await env.openDatabase('jobs', { type: 'queue', pageSize: 512, extentSize: 8 })
  const fileBytes = async () => {
    await env.checkpoint()
    const [, file] = fs.readdirSync(env.home).filter((name) => name.startsWith('data.'))
    return fs.statSync(path.join(env.home, file)).size
  }
  const jobOf = (number) => `${number}`.repeat(number % 50 === 0 ? 400 : 10)
  for (let number = 1; number <= 4000; number++) queue.appendSync(jobOf(number))
  const full = await fileBytes()
  for (let number = 1; number <= 3600; number++) queue.consumeSync()
  expect(await fileBytes()).toBeLessThan(full / 7)
  for (let number = 3601; number <= 4000; number++) expect(queue.consumeSync().value).toBe(jobOf(number))
  const aborted = env.begin()
  queue.appendSync('never', { txn: aborted })
  aborted.abortSync()
  expect(await fileBytes()).toBeLessThanOrEqual(12 * 512)
  await env.close()

  const reopened = await (await openEnvironment({}, env.home)).openDatabase('jobs')
  expect(reopened.appendSync('next')).toBe(4002)
})
