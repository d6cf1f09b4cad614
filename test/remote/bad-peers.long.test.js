// Clients that send nonsense, or never read. They are sockets of this process, on an environment of the test's own.
import { once } from 'node:events'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DatabaseHandle } from '../../dist/src/api/database.js'
import { FrameReader, FrameWriter } from '../../dist/src/remote/frames.js'
import { dialOwner } from '../../dist/src/remote/greeting.js'
import { ANSWER_LIMITS, METHODS, newSessionName, REQUEST_LIMITS } from '../../dist/src/remote/protocol.js'
import { openEnvironment } from '../support/environments.js'
import { randomIntegers, seedOr } from '../support/seeds.js'
import { until } from '../support/waiting.js'
import { damage, edits } from '../tooling/operations/fuzz.js'

const SEED = seedOr(18)
const ROUNDS = Number(process.env.ROUNDS ?? 20)
const KINDS = {
  plain: { valueEncoding: 'binary', keyEncoding: 'binary', changeFeed: true },
  indexed: { indexes: { kind: { key: 'kind' } }, expiry: true },
  hash: { type: 'hash' },
  sorted: { duplicates: 'sorted' },
  unsorted: { duplicates: 'unsorted' },
  counted: { recordNumbers: true },
  renumbered: { type: 'recno', renumber: true },
  queue: { type: 'queue', recordLength: 20 },
}
const HANDLE = 1
/** These would write files or open ports wherever the nonsense says, or leave locks behind on purpose. */
const LEFT_OUT = ['backup', 'replication', 'rejoin', 'prepare', 'removeDatabase', 'renameDatabase', 'closeHandle']

function encode(requests) {
  const writer = new FrameWriter(REQUEST_LIMITS)
  for (const [message, parts] of requests) writer.add(message, parts)
  return Buffer.from(writer.take())
}

async function openZoo() {
  const env = await openEnvironment({ lockTimeoutMs: 20 })
  const descriptors = []
  for (const [name, options] of Object.entries(KINDS)) {
    const db = await env.openDatabase(name, options)
    descriptors.push(DatabaseHandle.openDatabaseOf(db).descriptor)
    for (let key = 1; key < 5; key++) {
      await (name === 'plain' ? db.put(Buffer.of(key), Buffer.alloc(5000)) : db.put(key, { kind: key }))
    }
  }
  const opening = () => [
    [[0, 'hello', 0, newSessionName(), process.pid]],
    [[0, 'openHandle', 0, HANDLE, { durability: 'none', lockTimeoutMs: 20 }]],
    ...descriptors.map((descriptor, index) => [[0, 'useDatabase', 0, 2 + index, HANDLE, descriptor, false]]),
  ]
  async function expectUnharmed() {
    const left = () => [env.txnStat().active, env.lockStat().locks, env.lockStat().lockers]
    await expect.poll(left).toEqual([0, 0, 0])
    expect(env.actorStat()[0].restarts).toBe(0)
  }
  return { env, descriptors, opening, expectUnharmed }
}

async function connect(env, onFrame) {
  const { socket } = await dialOwner(env.home, { role: 'process' })
  const reader = new FrameReader(ANSWER_LIMITS)
  if (!onFrame) return socket
  return socket.on('data', (chunk) => {
    reader.push(chunk)
    for (let frame; (frame = reader.next());) onFrame(frame)
  })
}

test('any requests give a result or a coded error, and harm nothing', async () => {
  const { env, descriptors, opening, expectUnharmed } = await openZoo()
  const words = ['get', 'put', 'has', 'delete', 'append', 'increment', 'getAt', 'stat', 'expiryOf', 'kind', 'write']
  words.push('first', 'next', 'prev', 'current', 'update', 'find', 'findPair', 'seek', 'count', 'nextKey', 'txn', '')
  const lock = { entry: 64, generation: 0, epoch: 1, instance: 1 }
  const feed = { databases: ['plain'], until: 1e6, maxCommitBytes: 1e6 }
  const values = [0, 0, 0, 0, 1, 1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 20, 20, 21, 22, 23, -1, 2 ** 53 - 1, 0.5, Infinity, NaN]
  values.push(
    true,
    false,
    false,
    undefined,
    undefined,
    null,
    {},
    {},
    [],
    [['get', 'write']],
    [['put', lock]],
    lock,
    feed,
  )
  values.push(...words, ...descriptors, { fileId: 2 ** 31 }, { ...feed, resumeAt: 12_345 }, { isolation: 'snapshot' })
  const methods = Object.keys(METHODS).filter((method) => !LEFT_OUT.includes(method))
  methods.push(...Array(4).fill(['begin', 'read', 'write', 'write', 'cursor', 'cursor', 'openScan', 'scan']).flat())
  const codes = new Set()
  let successes = 0
  for (let round = 0; round < ROUNDS; round++) {
    const draw = randomIntegers(SEED, round)
    const pick = (list) => list[draw(list.length)]
    const bytes = (length) => Buffer.from(Array.from({ length }, () => pick([0, 0, 0, 1, 2, 255, draw(256)])))
    const part = () =>
      pick([undefined, Buffer.of(0, 0, 0, 0, 0, 0, 0, 1 + draw(4)), bytes(pick([0, 1, 1, 3, 8, 13, 3000]))])
    const requests = Array.from({ length: 400 }, (_, index) => {
      const method = pick(methods)
      // Most arguments are of the right type, or few requests would get past the first check.
      const args = METHODS[method].map((check) => pick(draw(40) === 0 ? values : values.filter(check)))
      return [[100 + index, method, draw(4), ...args], Array.from({ length: draw(6) }, part)]
    })
    let isDone = false
    const socket = await connect(env, ({ message: [id, , error] }) => {
      if (error?.code) codes.add(error.code === 'EIO' ? `${requests[id - 100][0]}: ${error.detail}` : error.code)
      else successes++
      isDone ||= id === 1
    })
    const begin = (number) => [[0, 'begin', 0, number, HANDLE, 0, 0, 0, false, {}]]
    socket.write(encode([...opening(), begin(20), begin(21), ...requests, [[1, 'ping', 0]]]))
    await until(() => isDone || socket.destroyed)
    socket.destroy()
    await expectUnharmed()
  }
  expect([...codes].filter((code) => !/^[A-Z_]+$/.test(code) || /CORRUPT|RUNRECOVERY/.test(code))).toEqual([])
  expect(successes).toBeGreaterThan(ROUNDS * 20)
})

test('damaged bytes end their own connection, and nothing else', async () => {
  const { env, opening, expectUnharmed } = await openZoo()
  const session = encode([
    ...opening(),
    [[1, 'begin', 0, 20, HANDLE, 0, 0, 0, false, {}]],
    [
      [2, 'write', 0, 2, 20, 'put', false, 0, undefined, 0, 0],
      [Buffer.of(1), Buffer.of(2)],
    ],
  ])
  const words = [Buffer.of(255, 255, 255, 255), Buffer.of(0xdd, 255, 255, 255, 255), Buffer.of(0xc1), Buffer.alloc(8)]
  const property = fc.asyncProperty(edits(words), async (changes) => {
    const socket = await connect(env, () => {})
    await once(socket.end(damage(session, changes)), 'close').catch(() => undefined)
  })
  await fc.assert(property, { seed: SEED, numRuns: 3 * ROUNDS })
  await expectUnharmed()
})

test('a client that reads no answers makes the owner hold only a few, and others are served', async () => {
  const { env, opening, expectUnharmed } = await openZoo()
  await (await env.openDatabase('plain')).put(Buffer.of(1), Buffer.alloc(2_000_000))
  const count = (id) => [[id, 'statistics', 0, HANDLE, 'register', ['started', 'addOne']]]
  const get = (id) => [[id, 'read', 0, 2, 0, 'get', false, 0], [Buffer.of(1)]]
  const deaf = await connect(env)
  deaf.write(encode([...opening(), ...Array.from({ length: 1000 }, (_, id) => [get(id + 1), count(0)]).flat()]))
  await until(() => env.statistics.get('started'))

  let answers = 0
  const other = await connect(env, () => answers++)
  for (let id = 1; id <= 20; id++) {
    other.write(encode([...(id === 1 ? opening() : []), get(id)]))
    await until(() => answers === id)
  }
  expect(env.statistics.get('started')).toBeLessThan(20)
  for (const socket of [deaf, other]) socket.destroy()
  await expectUnharmed()
})

test("a session's connections take effect in their order, however they come and go", async () => {
  const { env, opening, expectUnharmed } = await openZoo()
  const plain = await env.openDatabase('plain')
  const name = newSessionName()
  async function connectAs(generation, requests) {
    const answers = new Map()
    const socket = await connect(env, ({ message: [id, result] }) => answers.set(id, result))
    socket.write(encode([[[0, 'hello', 0, name, process.pid, generation]], ...opening().slice(1), ...requests]))
    return { socket, answers }
  }
  const put = (id, txn, key, receipt) => [
    [id, 'write', 0, 2, txn, 'put', false, 0, undefined, ...receipt],
    [Buffer.of(key), Buffer.of(0)],
  ]
  const holder = env.begin()
  await plain.put(Buffer.of(1), Buffer.of(1), { txn: holder })

  // Its commit waits for a lock, and so outlasts this connection and the next.
  const begin = [[0, 'begin', 0, 20, HANDLE, 0, 0, 0, false, { lockTimeoutMs: 0 }]]
  const first = await connectAs(1, [begin, put(1, 20, 1, [0, 0]), [[2, 'commit', 0, 20, 0, 1]], [[3, 'ping', 0]]])
  await until(() => first.answers.has(3))
  const second = await connectAs(2, [])
  await until(() => first.socket.destroyed)
  const third = await connectAs(3, [[[1, 'receipt', 0, 0, 1]]])
  await until(() => second.socket.destroyed)
  await holder.commit()
  await until(() => third.answers.has(1))
  expect(third.answers.get(1)).toBe(true)

  const late = await connectAs(2, [put(1, 0, 9, [0, 2])])
  await until(() => late.socket.destroyed || late.answers.has(1))
  expect([await plain.has(Buffer.of(9)), third.socket.destroyed]).toEqual([false, false])
  third.socket.destroy()
  await expectUnharmed()
})
