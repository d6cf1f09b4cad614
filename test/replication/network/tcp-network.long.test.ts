import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { connect as connectTls, createServer as createTlsServer } from 'node:tls'
import { expect, onTestFinished, test } from 'vitest'
import { deriveKey, groupKey, MAX_BACKLOG_BYTES } from '../../../src/replication/network/network.js'
import { identityOf, TLS_OPTIONS } from '../../../src/replication/network/tcp-dialer.js'
import { TcpNetwork } from '../../../src/replication/network/tcp-network.js'
import { EID_BROADCAST } from '../../../src/replication/protocol/messages.js'
import { until } from '../../support/waiting.js'
import { freePorts, Inbox, packetOf } from './helpers.js'

const host = '127.0.0.1'

async function site(envId: number, ports: number[], secret = 'secret') {
  const inbox = new Inbox()
  const addresses = new Map(ports.map((port, id) => [id, { host, port }]))
  const network = await TcpNetwork.open({ envId, secret, addresses }, inbox)
  onTestFinished(() => network.close())
  return { inbox, network }
}

const credentials = (from: number, to: number) => {
  const identity = identityOf(from, to)
  return { identity, psk: deriveKey(groupKey('secret'), identity) }
}

test('sites reach one another, singly and all at once, and again after a restart', async () => {
  const ports = await freePorts(3)
  const [a, b, c] = [await site(0, ports), await site(1, ports), await site(2, ports)]
  await until(() => a.inbox.connections.length === 2 && c.inbox.connections.length === 2)
  a.network.send(1, packetOf('one'))
  a.network.send(EID_BROADCAST, packetOf('all'))
  await until(() => b.inbox.packets.length === 2 && c.inbox.packets.length === 1)
  expect([b.inbox.texts, c.inbox.texts]).toEqual([['0:one', '0:all'], ['0:all']])

  await c.network.close()
  await until(() => a.inbox.losses.includes(2))
  const again = await site(2, ports)
  await until(() => a.inbox.connections.length === 3)
  a.network.send(2, packetOf('again'))
  await until(() => again.inbox.texts.includes('0:again'))
})

test('nothing crosses the wire in the clear', async () => {
  const [own, real, tap] = await freePorts(3)
  const seen: Buffer[] = []
  const proxy = createServer((socket) => {
    const onward = connect(real, host)
    socket.on('data', (bytes) => seen.push(bytes))
    socket.pipe(onward).pipe(socket)
    for (const end of [socket, onward]) end.on('error', () => {})
  }).listen(tap, host)
  onTestFinished(() => void proxy.close())
  const b = await site(1, [own, real])
  const a = await site(0, [own, tap])
  await until(() => a.inbox.connections.length === 1)
  a.network.send(1, packetOf('confidential'))
  await until(() => b.inbox.texts.includes('0:confidential'))
  expect(Buffer.concat(seen).includes('confidential')).toBe(false)
})

test('a site with another secret is refused, and its operator told why', async () => {
  const ports = await freePorts(2)
  const [a, b] = [await site(0, ports), await site(1, ports, 'another')]
  await until(() => b.inbox.warnings.length > 0)
  expect(b.inbox.warnings[0]).toContain('same secret')
  expect([...a.inbox.connections, ...b.inbox.connections]).toEqual([])
})

test('a stranger and an oversized frame are dropped', async () => {
  const ports = await freePorts(2)
  const { inbox } = await site(0, ports)
  const stranger = connect(ports[0], host).resume()
  const member = connectTls({
    host,
    port: ports[0],
    ...TLS_OPTIONS,
    pskCallback: () => credentials(1, 0),
    checkServerIdentity: () => undefined,
  }).resume()
  const closings = [stranger, member].map((socket) => new Promise((end) => socket.on('error', end).on('close', end)))
  stranger.write('GET / HTTP/1.1\r\n\r\n')
  await once(member, 'secureConnect')
  member.write(Buffer.from([255, 255, 255, 255, 16]))
  await Promise.all(closings)
  expect(inbox.packets).toEqual([])
})

test('a site that does not read costs the sender a bounded amount of memory', async () => {
  const ports = await freePorts(2)
  const deaf = createTlsServer({ ...TLS_OPTIONS, pskCallback: () => credentials(0, 1).psk }, (socket) => {
    socket.on('error', () => {}).pause()
    onTestFinished(() => void socket.destroy())
  }).listen(ports[1], host)
  onTestFinished(() => void deaf.close())
  const { inbox, network } = await site(0, ports)
  await until(() => inbox.connections.length === 1)
  const packet = packetOf(Buffer.alloc(256 * 1024))
  for (let count = 0; count < 400; count++) network.send(1, packet)
  expect(network.backlogBytes).toBeGreaterThanOrEqual(MAX_BACKLOG_BYTES)
  expect(network.backlogBytes).toBeLessThan(MAX_BACKLOG_BYTES + 300 * 1024)
})

test('an address that is taken is named', async () => {
  const ports = await freePorts(1)
  await site(0, ports)
  await expect(site(0, ports)).rejects.toThrow(`EADDRINUSE: cannot listen on ${host}:${ports[0]}`)
})
