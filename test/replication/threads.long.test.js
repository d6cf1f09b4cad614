import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import { openOn } from '../../dist/src/api/open.js'
import { killOneInside, restartsOf } from '../faults/threads.js'
import { coded, openEnvironment, scratchDirectory } from '../support/environments.js'
import { startHostingWorker } from '../support/hosting-worker.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { contentOf, HandGroup } from './hand-group.js'
import { freePorts } from './network/helpers.js'

async function startSiteThread(workerData) {
  const worker = startHostingWorker(new URL('site-thread.js', import.meta.url), workerData)
  onTestFinished(() => worker.terminate())
  await once(worker, 'message')
  return worker
}

test('a master stays master through a restart, and still hides what is not acknowledged', async () => {
  const group = await HandGroup.started(2, { acks: 'quorum', sites: 2, ackTimeoutMs: PATIENCE_MS })
  const [master, client] = group.sites
  const db = await master.env.openDatabase('bank')
  group.lose(({ type }) => type === 'ack')
  const cutOff = db.put('undecided', 1).catch((error) => error)
  await killOneInside(master.home)
  expect(await cutOff).toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  expect(contentOf(db)).toEqual([])

  const next = db.put('next', 2)
  group.heal()
  await next
  expect(master.env.repStat()).toMatchObject({ role: 'master', generation: 1 })
  expect(contentOf(await group.converged(db, client)).flat()).toEqual(['next', 2, 'undecided', 1])
})

test("any thread may set the transport, and that thread's death is a failed send", async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('data')
  await env.replication.setTransport(0, () => {})
  await env.replication.start({ role: 'master', ackTimeoutMs: 600_000 })
  const worker = await startSiteThread({ home: env.home })
  const put = db.put('key', 1)
  await once(worker, 'message')
  await worker.terminate()
  await put
  // Not the log's end afterwards: a master may append a record of its own at any time.
  const txn = env.begin()
  db.putSync('blocking', 2, { txn })
  const beforeCommit = env.logStat().current.offset
  txn.commitSync()
  expect(env.logStat().durable.offset).toBeGreaterThan(beforeCommit)
})

test('a managed site goes on when the thread that hosts its actors dies', async () => {
  const [port] = await freePorts(1)
  const home = scratchDirectory()
  const host = await startSiteThread({ home, join: { envId: 1, secret: 'secret', sites: { 1: `127.0.0.1:${port}` } } })
  const env = await openEnvironment({}, home)
  await until(() => env.repStat().role === 'master')
  const db = await env.openDatabase('data')
  await db.put('before', 1)
  const { generation } = env.repStat()
  const restarts = restartsOf(env)
  await host.terminate()
  await until(() => env.repStat().role === 'master' && env.repStat().generation > generation)
  expect(restartsOf(env)).toBe(restarts + 1)
  await db.put('after', 2)
  expect(contentOf(db).flat()).toEqual(['after', 2, 'before', 1])
})

test('a replication actor that crashes is replaced, with its transport', async () => {
  const data = new Int32Array(new SharedArrayBuffer(4))
  const env = await openOn({ url: new URL('crashing-disk.js', import.meta.url).href, data }, scratchDirectory())
  onTestFinished(() => env.close())
  let sent = 0
  await env.replication.setTransport(0, () => void sent++)
  await env.replication.start({ role: 'client' })
  const actorThread = () => env.actorStat().find(({ actor }) => actor === 'replication').threadId
  const before = actorThread()
  Atomics.store(data, 0, 1)
  await env.replication.start({ role: 'master' })
  expect(actorThread()).not.toBe(before)
  sent = 0
  await (await env.openDatabase('data')).put('key', 1)
  expect(sent).toBeGreaterThan(0)
})
