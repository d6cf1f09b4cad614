import { randomBytes } from 'node:crypto'
import { connect, nkeys } from '@nats-io/transport-node'
import { expect, onTestFinished, test } from 'vitest'
import { NatsNetwork } from '../../../src/replication/network/nats-network.js'
import { EID_BROADCAST } from '../../../src/replication/protocol/messages.js'
import { until } from '../../support/waiting.js'
import { freePorts, Inbox, packetOf } from './helpers.js'
import { newCertificate, newOperator } from './nats-credentials.js'
import { startNats } from './nats-server.js'

async function site(envId: number, url: string, nats = {}, secret = 'secret') {
  const inbox = new Inbox()
  const options = { envId, secret, nats: { servers: [url], group: 'test', ...nats } }
  const network = await NatsNetwork.open(options, inbox)
  onTestFinished(() => network.close())
  return { inbox, network }
}

test("packets are sealed, and cut to the server's payload limit", async () => {
  const { url } = await startNats('max_payload: 4096')
  const onlooker = await connect({ servers: url })
  onTestFinished(() => onlooker.close())
  const seen: Uint8Array[] = []
  onlooker.subscribe('>', { callback: (_error, message) => void seen.push(message.data) })
  await onlooker.flush()
  const [b, c, a] = [await site(1, url), await site(2, url), await site(0, url)]
  const large = randomBytes(600_000)
  a.network.send(1, packetOf(large))
  a.network.send(EID_BROADCAST, packetOf('confidential'))
  await until(() => b.inbox.packets.length === 2 && c.inbox.packets.length === 1 && seen.length === 150)
  expect(b.inbox.packets[0].rec.equals(large)).toBe(true)
  expect(c.inbox.texts).toEqual(['0:confidential'])
  expect(a.inbox.packets).toEqual([])
  expect(Buffer.concat(seen).includes('confidential')).toBe(false)
})

test('a site with another secret is not heard', async () => {
  const { url } = await startNats()
  const [a, b] = [await site(0, url), await site(1, url, {}, 'another')]
  b.network.send(0, packetOf('hello'))
  await until(() => a.inbox.warnings.length > 0)
  expect(a.inbox.packets).toEqual([])
})

test("NATS's own credentials are passed on", async () => {
  const user = nkeys.createUser()
  const users = `{ user: ann, password: right }, { nkey: ${user.getPublicKey()} }`
  const { url } = await startNats(`authorization { users: [${users}] }`)
  await expect(site(0, url, { user: 'ann', pass: 'wrong' })).rejects.toThrow(/^DB_REP_UNAVAIL.*Authorization/)
  const [a, b] = [await site(0, url, { user: 'ann', pass: 'right' }), await site(1, url, { nkeySeed: user.getSeed() })]
  b.network.send(0, packetOf('hello'))
  await until(() => a.inbox.texts.includes('1:hello'))
})

test('so are a credentials file and the options of TLS', async () => {
  const [{ config: trust, creds }, { config: certificate, caFile }] = [newOperator(), newCertificate()]
  const { url } = await startNats(`${certificate}${trust}`)
  const tls = { caFile }
  await expect(site(0, url, { creds })).rejects.toThrow(/^DB_REP_UNAVAIL.*self.signed/)
  await expect(site(0, url, { tls, creds: newOperator().creds })).rejects.toThrow(/^DB_REP_UNAVAIL.*Authorization/)
  const [a, b] = [await site(0, url, { tls, creds }), await site(1, url, { tls, creds: Buffer.from(creds) })]
  await until(() => (b.network.send(0, packetOf('hello')), a.inbox.texts.includes('1:hello')))
})

test('sites find each other again after the server restarts', async () => {
  const server = await startNats()
  const [a, b] = [await site(0, server.url), await site(1, server.url)]
  await server.stop()
  a.network.send(1, packetOf('lost'))
  await startNats('', server.port)
  await until(() => a.inbox.connections.length > 0 && b.inbox.connections.length > 0)
  await until(() => (a.network.send(1, packetOf('again')), b.inbox.texts.includes('0:again')))
})

test('a subscription that the server refuses is taken up once it is allowed', async () => {
  const users = (subjects: string) =>
    `authorization { users: [{ user: ann, password: a, permissions: { subscribe: "${subjects}" } }, { user: bob, password: b }] }`
  const server = await startNats(users('other.>'))
  const [a, b] = [
    await site(0, server.url, { user: 'ann', pass: 'a' }),
    await site(1, server.url, { user: 'bob', pass: 'b' }),
  ]
  await until(() => a.inbox.warnings.some((warning) => /Permissions Violation for Subscription/.test(warning)))
  server.reload(users('clowderdb.>'))
  await until(() => (b.network.send(0, packetOf('to one')), a.inbox.texts.includes('1:to one')))
  await until(() => (b.network.send(EID_BROADCAST, packetOf('to all')), a.inbox.texts.includes('1:to all')))
})

test('with no server, opening fails', async () => {
  const [port] = await freePorts(1)
  await expect(site(0, `127.0.0.1:${port}`)).rejects.toThrow(/^DB_REP_UNAVAIL/)
})
