import { once } from 'node:events'
import { type AddressInfo, createServer } from 'node:net'
import { vi } from 'vitest'
import type { Packet } from '../../../src/replication/protocol/wire.js'

export const until = <T>(check: () => T | Promise<T>) => vi.waitUntil(check, { timeout: 60_000, interval: 10 })

export async function freePorts(count: number) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const ports = servers.map((server) => (server.address() as AddressInfo).port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

export const packetOf = (rec: string | Buffer): Packet => ({ control: Buffer.from('control'), rec: Buffer.from(rec) })

/** A NetworkListener that keeps what it is told. */
export class Inbox {
  packets: Array<{ from: number; rec: Buffer }> = []
  connections: number[] = []
  losses: number[] = []
  warnings: string[] = []
  receive = (from: number, { rec }: Packet) => void this.packets.push({ from, rec: Buffer.from(rec) })
  connected = (id: number) => void this.connections.push(id)
  disconnected = (id: number) => void this.losses.push(id)
  warn = (problem: string) => void this.warnings.push(problem)

  get texts() {
    return this.packets.map(({ from, rec }) => `${from}:${rec}`)
  }
}
