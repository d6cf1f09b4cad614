import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import fs from 'node:fs'
import { Worker } from 'node:worker_threads'
import { expect, onTestFinished, test } from 'vitest'
import { killOneInside } from '../faults/threads.js'
import { runNode, scratchApplication } from '../support/application.js'
import { openEnvironment } from '../support/environments.js'

function listen(kind) {
  const events = []
  const listener = (event) => events.push(event)
  subscribe(`clowderdb:${kind}`, listener)
  onTestFinished(() => unsubscribe(`clowderdb:${kind}`, listener))
  return events
}

/** Each locker holds an object and asks for the next one's. Returns the ids, the victim's last. */
async function deadlock({ locks }, names) {
  const ids = names.map((name) => locks.createLocker(name))
  for (const [index, id] of ids.entries()) locks.getSync(id, `object ${index}`, 'write')
  const waits = ids.map((id, index) =>
    locks
      .get(id, `object ${(index + 1) % ids.length}`, 'write')
      .catch(() => undefined)
      .then(() => locks.vec(id, [{ op: 'putAll' }])),
  )
  await Promise.all(waits)
  return ids
}

test('deadlocks and checkpoints are published in every thread that has the environment open', async () => {
  const [deadlocks, checkpoints, recoveries] = ['deadlock', 'checkpoint', 'recovery'].map(listen)
  const env = await openEnvironment()
  const home = fs.realpathSync(env.home)
  await deadlock(env, ['before', 'the worker'])
  const worker = new Worker(
    `const { parentPort, workerData } = require('node:worker_threads')
    require('node:diagnostics_channel').subscribe('clowderdb:deadlock', (event) => parentPort.postMessage(event))
    parentPort.on('message', () => {})
    import(workerData.library).then(({ open }) => open(workerData.home)).then(() => parentPort.postMessage('open'))`,
    { eval: true, workerData: { home, library: new URL('../../dist/src/index.js', import.meta.url).href } },
  )
  onTestFinished(() => worker.terminate())
  expect(await once(worker, 'message')).toEqual(['open'])

  const heard = once(worker, 'message')
  const [older, younger] = await deadlock(env, ['older', 'younger'])
  const expected = {
    home,
    time: expect.any(Date),
    missed: 0,
    victim: younger,
    cycle: [
      { locker: younger, name: 'younger' },
      { locker: older, name: 'older' },
    ],
    message: expect.stringContaining('"object 0"'),
  }
  expect(await heard).toEqual([expected])
  await expect.poll(() => deadlocks.slice(1)).toEqual([expected])

  await deadlock(env, Array(40).fill('\u0001'.repeat(200)))
  await expect.poll(() => deadlocks[2]?.cycle).toHaveLength(16)

  const db = await env.openDatabase('a')
  await db.put('key', 'x'.repeat(1000))
  await env.checkpoint()
  expect(checkpoints).toEqual([expect.objectContaining({ home, durationMs: expect.any(Number) })])
  expect(checkpoints[0].logBytes).toBeGreaterThan(1000)
  expect(recoveries).toEqual([])
})

test('a restart in place and changes of role are published', async () => {
  const [recoveries, roles] = ['recovery', 'role'].map(listen)
  const env = await openEnvironment()
  await env.openDatabase('bank')
  await killOneInside(env.home)
  await expect.poll(() => recoveries).toMatchObject([{ cause: 'restart' }])

  await env.replication.setTransport(7, () => {})
  await env.replication.start({ role: 'master' })
  const { generation } = env.repStat()
  await env.replication.leave()
  await expect.poll(() => roles.at(-1)?.role).toBe('none')
  expect(roles.at(-2)).toMatchObject({ role: 'master', masterId: 7, generation })
})

test('a recovery is published before open returns, and a subscriber keeps no process alive', async () => {
  const app = scratchApplication()
  const script = `
    import { subscribe } from 'node:diagnostics_channel'
    import { writeSync } from 'node:fs'
    import { open } from 'clowderdb'
    subscribe('clowderdb:recovery', ({ cause, logBytes }) => writeSync(1, cause + ' ' + (logBytes > 1000) + ', '))
    const env = await open('data')
    writeSync(1, 'opened')
    await (await env.openDatabase('a')).put('key', 'x'.repeat(1000))`
  const run = () => runNode(app, '--input-type=module', '-e', script)
  expect(await run()).toEqual({ status: 0, stdout: 'opened', stderr: '' })
  expect(await run()).toEqual({ status: 0, stdout: 'open true, opened', stderr: '' })
})
