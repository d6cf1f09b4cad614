import { setTimeout as sleep } from 'node:timers/promises'
import { EID_BROADCAST, EID_INVALID } from 'clowderdb'
import { expect, test } from 'vitest'
import { LAYOUTS } from '../../src/replication/protocol/messages.js'
import { decodeMessage, encodeMessage } from '../../src/replication/protocol/wire.js'
import { coded, openEnvironment, printedStat } from '../support/environments.js'
import { PATIENCE_MS, until } from '../support/waiting.js'
import { contentOf, HandGroup } from './hand-group.js'
import { seededRandom } from './simulation/random.js'

test('bad calls are refused, and nothing is started for a site that does not replicate', async () => {
  const env = await openEnvironment()
  const { replication } = env
  const bytes = new Uint8Array(20)
  const tcp = { envId: 1, secret: 's', sites: { 1: '127.0.0.1:1' } }
  const nats = { ...tcp, sites: [1], nats: { servers: ['127.0.0.1:1'], group: 'g' } }
  expect([EID_BROADCAST, EID_INVALID]).toEqual([-1, -2])
  expect(replication.getRequest()).toEqual({ minMicroseconds: 40_000, maxMicroseconds: 1_280_000 })
  replication.setRequest(5, 6)
  expect(replication.getRequest()).toEqual({ minMicroseconds: 5, maxMicroseconds: 6 })
  expect(env.repStat()).toMatchObject({ role: 'none', masterId: undefined, generation: 0, messagesSent: 0 })
  expect(env.actorStat().map(({ actor }) => actor)).not.toContain('replication')

  for (const [call, message] of [
    [() => replication.setRequest(0, 1), /microseconds/],
    [() => replication.setRequest(2, 1), /minimum first/],
    [() => replication.on('mater', () => {}), /the event must be/],
    [() => replication.setTransport(-1, () => {}), /envId/],
    [() => replication.setTransport(1, 'send'), /function/],
    [() => replication.processMessage(bytes, bytes, 1), /setTransport first/],
    [() => replication.processMessage('control', bytes, 1), /Uint8Array/],
    [() => replication.start({ role: 'master' }), /setTransport first/],
    [() => replication.start({ role: 'boss' }), /role/],
    [() => replication.start({ role: 'master', acks: 'quorum' }), /needs the option sites/],
    [() => replication.start({ role: 'master', priority: 0 }), /never becomes master/],
    [() => replication.elect({ sites: 0 }), /sites/],
    [() => replication.join({ ...tcp, secret: 1234 }), /^EINVAL: join needs the option secret\D*$/],
    [() => replication.join({ ...tcp, envId: 2 }), /list this site/],
    [() => replication.join({ ...tcp, sites: { 1: 'nowhere' } }), /host:port/],
    [() => replication.join({ ...tcp, sites: { 1: 'a:1', 2: 'a:1' } }), /same address/],
    [() => replication.join({ ...tcp, sites: [1] }), /list of ids when nats/],
    [() => replication.join({ ...nats, sites: [1, 1] }), /twice/],
    [() => replication.join({ ...nats, nats: { ...nats.nats, group: 'a.>' } }), /nats.group/],
    [() => replication.join({ ...nats, nats: { ...nats.nats, authenticator() {} } }), /creds or nkeySeed/],
  ]) {
    await expect((async () => call())()).rejects.toEqual(coded('EINVAL', message))
  }
  await replication.setTransport(1, () => {})
  await expect(replication.processMessage(bytes, bytes, 2)).rejects.toEqual(coded('EINVAL', /damaged/))
  await expect(replication.elect({ sites: 3 })).rejects.toEqual(coded('EINVAL', /Call start/))
  expect(env.repStat().role).toBe('none')
})

test('a client joins, follows, refuses writes, and tells its application of each step', async () => {
  const group = new HandGroup()
  const [master, client] = [await group.open(), await group.open()]
  const db = await master.env.openDatabase('data')
  await db.put('before', 1)
  await master.env.replication.start({ role: 'master' })
  await client.env.replication.start({ role: 'client', cdata: Buffer.from('host-b') })
  await until(() => client.has('STARTUPDONE'))

  const newSites = master.results.filter(({ status }) => status === 'DB_REP_NEWSITE')
  expect(newSites.map(({ envId, cdata }) => [envId, Buffer.from(cdata).toString()])).toEqual([[1, 'host-b']])
  expect(client.results).toContainEqual({ status: 'DB_REP_NEWMASTER', envId: 0 })
  // The records that complete the start-up are permanent, so these two fell due in one call.
  expect(client.statuses()).toContain('ISPERM')
  expect([master.events, client.events]).toEqual([['master'], ['client', 'newMaster 0', 'startupDone']])
  expect(client.env.repStat()).toMatchObject({ role: 'client', masterId: 0, generation: 1, startupDone: true })
  expect(master.env.repStat({ clear: true })).toMatchObject({ role: 'master', masterId: 0, generation: 1 })
  expect(client.env.repStat().messagesProcessed).toBeGreaterThan(1)
  expect(client.env.actorStat().map(({ actor }) => actor)).toContain('replication')
  expect(printedStat(client.env, 'rep')[0]).toBe('Environment configured as a replication client')

  const copy = await client.env.openDatabase('data')
  expect(await copy.get('before')).toBe(1)
  const refusal = coded('DB_REP_NOTMASTER', /site 0 is the master/)
  for (const write of [
    () => copy.put('a', 1),
    () => copy.delete('missing'),
    () => copy.truncate(),
    () => client.env.transaction((txn) => copy.get('before', { txn, forUpdate: true })),
    () => client.env.transaction((txn) => txn.prepare('xid')),
    () => client.env.openDatabase('other'),
    () => client.env.removeDatabase('data'),
  ]) {
    await expect(write()).rejects.toEqual(refusal)
  }

  // A blocking commit here could never be sent.
  expect(() => db.putSync('blocked', 1)).toThrow(coded('DB_SELF_DEADLOCK'))
  await db.put('after', 2)
  await group.converged(db, client)
  expect(contentOf(copy).flat()).toEqual(['after', 2, 'before', 1])
})

test('gaps: NOTPERM, ISPERM, the flags, and a request that another client serves', async () => {
  const group = await HandGroup.started(3)
  const [master, client, other] = group.sites
  const db = await master.env.openDatabase('data')
  const copy = await group.converged(db, client)
  // A call returns one status, so those of the start-up must all have come out.
  await until(() => client.has('STARTUPDONE') && client.statuses().at(-1) === 'OK')
  const held = []
  group.route = (sent, to, deliver) => void (to !== client.id ? deliver() : sent.type === 'log' && held.push(sent))
  client.env.replication.setRequest(60e6, 60e6)
  for (const key of ['a', 'b', 'c']) await db.put(key, key)
  const [first, second, third] = held.filter(({ flags }) => flags.permanent)
  expect(first).toMatchObject({ envId: EID_BROADCAST, flags: { noBuffer: true, anywhere: false, rerequest: false } })

  for (const sent of held.slice(0, held.indexOf(first))) await group.deliver(sent, client.id)
  expect(await group.deliver(third, client.id)).toEqual({ status: 'DB_REP_NOTPERM', lsn: third.lsn })
  expect(await group.deliver(first, client.id)).toEqual({ status: 'DB_REP_ISPERM', lsn: first.lsn })
  expect(contentOf(copy)).toEqual([['a', 'a']])
  expect(client.env.logStat().durable.offset).toBeGreaterThan(first.lsn.offset)
  expect(second.lsn.offset).toBeLessThan(third.lsn.offset)

  // The first request is lost, and so is all that the master says.
  await group.converged(db, other)
  group.sent.length = 0
  const requests = () => group.sent.filter(({ type, from }) => type === 'logRequest' && from === client.id)
  client.env.replication.setRequest(1000, 4000)
  await until(() => requests().length >= 2)
  expect(requests().slice(0, 2)).toMatchObject([
    { envId: master.id, flags: { anywhere: true, rerequest: false } },
    { envId: master.id, flags: { anywhere: false, rerequest: true } },
  ])
  expect(client.env.repStat().rerequests).toBeGreaterThanOrEqual(2)
  group.lose(({ from }) => from === master.id)
  await group.deliver(requests()[0], other.id)
  await until(() => client.results.at(-1).lsn?.offset === third.lsn.offset)
  expect(client.results.at(-1).status).toBe('DB_REP_ISPERM')
  expect(contentOf(copy)).toEqual(contentOf(db))

  // A last message is missed only when a heartbeat says that there was one.
  group.lose(({ type }) => type === 'log')
  await db.put('last', 0)
  await group.converged(db, client)

  // Records that are not a commit are neither permanent nor urgent.
  const txn = master.env.begin()
  await db.put('open', 0, { txn })
  await until(() => group.sent.some(({ type, flags }) => type === 'log' && !flags.permanent && !flags.noBuffer))
  await txn.abort()
})

test('a commit waits for its send, and a failed send flushes the log instead', async () => {
  const env = await openEnvironment()
  const db = await env.openDatabase('data')
  let release
  await env.replication.setTransport(0, () => {})
  await env.replication.start({ role: 'master', ackTimeoutMs: PATIENCE_MS })
  await env.flush()
  await env.replication.setTransport(0, ({ flags }) => flags.permanent && new Promise((end) => (release = end)))
  const put = db.put('held', 1).then(() => 'returned')
  await until(() => release)
  expect(await Promise.race([put, sleep(20, 'waiting')])).toBe('waiting')
  release()
  await put

  await env.replication.start({ role: 'master', ackTimeoutMs: 30 })
  const throws = () => {
    throw new Error('no network')
  }
  for (const send of [throws, async () => throws(), () => new Promise(() => {})]) {
    const before = env.logStat().current.offset
    let commitOffset
    await env.replication.setTransport(0, ({ flags, lsn }) => {
      if (flags.permanent) commitOffset = lsn.offset
      return send()
    })
    await db.put('key', 1)
    const { durable } = env.logStat()
    // The send's time may run out before this thread has even heard of it.
    await until(() => commitOffset)
    // Not the log's end: a master may append a record of its own at any time.
    expect(durable.offset).toBeGreaterThanOrEqual(commitOffset)
    expect(commitOffset).toBeGreaterThan(before)
  }
})

test('an election after the master is lost, and the return of that master', async () => {
  const options = { acks: 'quorum', sites: 3, ackTimeoutMs: PATIENCE_MS }
  const group = await HandGroup.started(3, options)
  const [old, low, high] = group.sites
  await low.env.replication.start({ ...options, role: 'client', priority: 0 })
  const db = await old.env.openDatabase('data')
  await db.put('kept', 1)
  const copy = await group.converged(db, high)
  await group.converged(db, low)
  expect(await low.env.replication.elect({ sites: 3, timeoutMs: PATIENCE_MS })).toBe(old.id)

  group.isolate(old.id)
  await old.env.replication.start({ ...options, role: 'master', ackTimeoutMs: 50 })
  await expect(db.put('lost', 1)).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  expect(await db.get('lost')).toBeUndefined()
  await expect(high.env.replication.elect({ sites: 5, timeoutMs: 100 })).rejects.toEqual(coded('DB_REP_UNAVAIL'))

  high.results.length = 0
  const lowsElection = low.env.replication.elect({ sites: 3, timeoutMs: PATIENCE_MS })
  await until(() => high.has('HOLDELECTION'))
  expect(await high.env.replication.elect({ sites: 3, timeoutMs: PATIENCE_MS })).toBe(high.id)
  expect(await lowsElection).toBe(high.id)
  await high.env.replication.start({ ...options, role: 'master' })
  await copy.put('new', 2)
  // A ballot whose votes take long to reach the disk is held again, in a further generation.
  expect(high.env.repStat()).toMatchObject({ role: 'master', generation: expect.toSatisfy((number) => number > 1) })
  expect(high.env.repStat().elections).toBeGreaterThanOrEqual(2)

  const stale = group.sent.findLast(({ from, type }) => from === old.id && type === 'log')
  expect(await group.deliver(stale, low.id)).toEqual({ status: 'DB_REP_IGNORE' })
  group.heal()
  await until(() => old.has('DUPMASTER'))
  await expect(db.put('refused', 1)).rejects.toEqual(coded('DB_REP_NOTMASTER'))
  await old.env.replication.start({ ...options, role: 'client' })
  await group.converged(copy, old)
  expect(contentOf(db).flat()).toEqual(['kept', 1, 'new', 2])
})

test('two masters that chose the same generation are told apart', async () => {
  const group = new HandGroup()
  const sites = [await group.open(), await group.open()]
  group.isolate(0)
  const dbs = []
  for (const { id, env } of sites) {
    await env.replication.start({ role: 'master' })
    dbs.push(await env.openDatabase(`of ${id}`))
    await dbs[id].put('key', id)
    expect(env.repStat().generation).toBe(1)
  }
  group.heal()
  await until(() => sites.every((site) => site.has('DUPMASTER')))

  await sites[1].env.replication.start({ role: 'client', autoInit: false })
  await until(() => sites[1].has('JOIN_FAILURE'))
  expect(await dbs[1].get('key')).toBe(1)
  await sites[1].env.replication.start({ role: 'client' })
  await group.converged(dbs[0], sites[1])
  expect(await sites[1].env.listDatabases()).toEqual(['of 0'])
  // Both databases were the first of their environment, and so had the same file.
  await expect(dbs[1].get('key')).rejects.toEqual(coded('EINVAL', /removed or replaced/))
})

test('well-formed nonsense gets a status or EINVAL, and harms neither site', async () => {
  const group = await HandGroup.started(2)
  const [master, client] = group.sites
  const db = await master.env.openDatabase('data')
  await db.put('before', 'x'.repeat(5000))
  await group.converged(db, client)
  const { token, generation } = decodeMessage(group.sent.findLast(({ type }) => type === 'log'))
  const random = seededRandom(1)
  const outcomes = new Set()
  for (let count = 0; count < 400; count++) {
    const { env } = random.pick(group.sites)
    const end = env.logStat().current.offset
    const type = random.pick([...Object.keys(LAYOUTS), 'log', 'fill', 'logRequest'])
    const message = { type, generation }
    for (const field of LAYOUTS[type].fields) message[field] = random.pick([0, 1, random.below(end), end, 2 ** 53 - 1])
    if ('token' in message) message.token = token
    if (LAYOUTS[type].body === 'bytes') message.bytes = Buffer.alloc(random.below(100), random.below(256))
    if (LAYOUTS[type].body === 'history') message.history = [{ generation: random.below(3), token, start: 0 }]
    const { control, rec } = encodeMessage(message)
    const outcome = await env.replication.processMessage(control, rec, 7).catch((error) => error)
    outcomes.add(outcome.code ?? 'status')
  }
  expect(outcomes).toEqual(new Set(['status', 'EINVAL']))
  await db.put('after', 1)
  await group.converged(db, client)
})

test('a transaction whose prepare the group did not answer can only be ended', async () => {
  const { env } = await new HandGroup().open()
  const db = await env.openDatabase('data')
  await env.replication.start({ role: 'master', acks: 'quorum', sites: 3, ackTimeoutMs: 1 })
  const txn = env.begin()
  await db.put('early', 1, { txn })
  await expect(txn.prepare('xid')).rejects.toEqual(coded('DB_REP_UNKNOWN_OUTCOME'))
  for (const use of [() => db.put('late', 2, { txn }), () => db.get('early', { txn }), () => txn.prepare('xid')]) {
    await expect(use()).rejects.toEqual(coded('EINVAL', /can only commit or abort/))
  }
  await txn.abort()
  expect(contentOf(db)).toEqual([])
  expect(await env.recoverPrepared()).toEqual([])
})

test('a prepare that no other site has does not succeed because its master steps down', async () => {
  const { env } = await new HandGroup().open()
  const db = await env.openDatabase('data')
  await env.replication.start({ role: 'master', acks: 'quorum', sites: 3, ackTimeoutMs: 600_000 })
  const txn = env.begin()
  await db.put('key', 1, { txn })
  const outcome = txn.prepare('xid').catch((error) => error)
  await until(() => env.txnStat().transactions.some(({ status }) => status === 'prepared'))
  await env.replication.start({ role: 'client' })
  expect(await outcome).toEqual(coded('DB_REP_UNKNOWN_OUTCOME', /during the prepare/))
})
