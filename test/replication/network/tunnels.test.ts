import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { buffer } from 'node:stream/consumers'
import { expect, onTestFinished, test } from 'vitest'
import { Tunnels, WINDOW_BYTES, type Tunnel } from '../../../src/replication/network/tunnels.js'
import type { Packet } from '../../../src/replication/protocol/wire.js'
import { isPending, until } from '../../support/waiting.js'

/** Sites 0 and 1. Only site 1 accepts streams. */
function pair() {
  const link = { accepted: [] as Tunnel[], sent: [] as Packet[], isLost: (_packet: Packet) => false }
  const sites = [0, 1].map((self) => {
    const send = (to: number, packet: Packet) => {
      if (self === 0) link.sent.push(packet)
      if (!link.isLost(packet)) setImmediate(() => sites[to].receive(self, packet))
    }
    return new Tunnels(send, () => (self === 1 ? (tunnel) => void link.accepted.push(tunnel) : undefined))
  })
  onTestFinished(() => sites.forEach((site) => site.destroyEach(() => true)))
  return { link, sites }
}

function bytesOf(tunnel: Tunnel) {
  const chunks: Buffer[] = []
  tunnel.on('data', (chunk) => chunks.push(chunk))
  return once(tunnel, 'close').then(() => Buffer.concat(chunks).toString())
}

test('a stream carries any amount, and no more than a window ahead of its reader', async () => {
  const { link, sites } = pair()
  const bytes = randomBytes(5 * WINDOW_BYTES + 1)
  const tunnel = sites[0].open(1).end(bytes)
  const accepted = await until(() => link.accepted[0])
  expect(await isPending(once(tunnel, 'finish'), 20)).toBe(true)
  expect(accepted.readableLength).toBe(WINDOW_BYTES)
  expect((await buffer(accepted)).equals(bytes)).toBe(true)
})

test('a lost packet ends both ends, and nothing after it arrives', async () => {
  const { link, sites } = pair()
  link.isLost = ({ rec }) => Buffer.from(rec).toString() === 'two'
  const tunnel = sites[0].open(1)
  const answer = bytesOf(tunnel)
  const accepted = await until(() => link.accepted[0])
  const received = bytesOf(accepted)
  accepted.write('hello')
  for (const text of ['one', 'two', 'three']) await new Promise((written) => tunnel.write(text, written))
  expect([await received, await answer]).toEqual(['one', 'hello'])
})

test('a site may refuse a stream', async () => {
  expect(await bytesOf(pair().sites[1].open(0))).toBe('')
})

test('a recorded stream delivers nothing when it is played again', async () => {
  const { link, sites } = pair()
  sites[0].open(1).end('pay')
  expect(await bytesOf(await until(() => link.accepted[0]))).toBe('pay')
  for (const packet of [...link.sent]) sites[1].receive(0, packet)
  expect(await bytesOf(link.accepted[1])).toBe('')
})

test('a stream ends when the other site falls silent', async () => {
  const { link, sites } = pair()
  link.isLost = () => true
  const tunnel = sites[0].open(1)
  for (let pulses = 0; pulses < 6; pulses++) tunnel.pulse()
  expect(tunnel.destroyed).toBe(true)
})
