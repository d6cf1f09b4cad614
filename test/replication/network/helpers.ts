import { once } from 'node:events'
import { createServer } from 'node:net'
import { onTestFinished } from 'vitest'
import type { Packet } from '../../../src/replication/protocol/wire.js'

/** Below the range from which systems give ports to outgoing connections, and to servers that ask for any. */
const [FIRST_PORT, LAST_PORT] = [21_000, 22_000]

/** Undefined if the port is taken. */
function occupy(port: number) {
  const server = createServer().listen(port, '127.0.0.1')
  return once(server, 'listening').then(
    () => () => once(server.close(), 'close'),
    () => undefined,
  )
}

/**
 * Ports that nothing else takes while the test runs, although its sites come and go. Each is odd, and the test keeps
 * other tests away from it by holding the even one before it.
 */
export async function freePorts(count: number) {
  const ports: number[] = []
  for (let port = FIRST_PORT; ports.length < count; port += 2) {
    if (port >= LAST_PORT) throw new Error(`too few ports from ${FIRST_PORT} to ${LAST_PORT} are free`)
    const releaseGuard = await occupy(port)
    if (!releaseGuard) continue
    onTestFinished(async () => void (await releaseGuard()))
    const release = await occupy(port + 1)
    await release?.()
    if (release) ports.push(port + 1)
  }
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
