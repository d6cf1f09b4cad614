import { once } from 'node:events'
import type { Socket } from 'node:net'
import { createServer, type Server, type TLSSocket } from 'node:tls'
import { ClowderError, codeOf, invalid, messageOf } from '../../common/errors.js'
import { clearInterval, setInterval, type Timer } from '../../runtime/clock.js'
import { EID_BROADCAST } from '../protocol/messages.js'
import type { Packet } from '../protocol/wire.js'
import { Sites } from '../../runtime/memory/pacing.js'
import { encodeFrame, FrameReader } from './frames.js'
import { deriveKey, groupKey, type Network, type NetworkListener } from './network.js'
import { type Address, DEAD_AFTER_MS, identityOf, TcpDialer, TLS_OPTIONS } from './tcp-dialer.js'

export interface TcpOptions {
  envId: number
  secret: string
  addresses: Map<number, Address>
}

const PULSE = Buffer.of(0)

/** TLS with a pre-shared key. Each site dials every other and sends on that connection, so none waits to be called. */
export class TcpNetwork implements Network {
  private readonly listener: NetworkListener
  private readonly server: Server
  private readonly dialers = new Map<number, TcpDialer>()
  private readonly callers = new Map<number, TLSSocket>()
  /** Every accepted socket, authenticated or not, so that closing need not wait for any. */
  private readonly accepted = new Set<Socket>()
  private pulse: Timer | undefined = undefined

  static async open(options: TcpOptions, listener: NetworkListener): Promise<TcpNetwork> {
    if (process.versions.deno) {
      throw invalid("Deno's TLS has no pre-shared keys, which replication over TCP needs. Join with the option nats.")
    }
    const key = groupKey(options.secret)
    const network = new TcpNetwork(options, key, listener)
    await network.listen(options.addresses.get(options.envId)!)
    for (const [id, address] of options.addresses) {
      if (id !== options.envId) network.dialers.set(id, new TcpDialer(options.envId, id, address, key, listener))
    }
    network.pulse = setInterval(() => network.sendPulse(), Sites.PulseMs)
    return network
  }

  private constructor({ envId, addresses }: TcpOptions, key: Buffer, listener: NetworkListener) {
    const others = [...addresses.keys()].filter((id) => id !== envId)
    const idsByIdentity = new Map(others.map((id) => [identityOf(id, envId), id]))
    const claims = new WeakMap<TLSSocket, number>()
    this.listener = listener
    this.server = createServer({
      ...TLS_OPTIONS,
      handshakeTimeout: DEAD_AFTER_MS,
      pskCallback: (socket, identity) => {
        const id = idsByIdentity.get(identity)
        if (id === undefined) return null
        claims.set(socket, id)
        return deriveKey(key, identity)
      },
    })
    this.server.on('connection', (socket: Socket) => {
      this.accepted.add(socket)
      socket.on('close', () => this.accepted.delete(socket))
    })
    this.server.on('tlsClientError', (_error, socket) => socket.destroy())
    this.server.on('secureConnection', (socket) => this.admit(socket, claims.get(socket)))
  }

  /** Bytes that wait to be sent, on all connections. */
  get backlogBytes(): number {
    return [...this.dialers.values()].reduce((sum, dialer) => sum + dialer.backlogBytes, 0)
  }

  send(to: number, packet: Packet): void {
    const frame = encodeFrame(packet)
    if (to !== EID_BROADCAST) return this.dialers.get(to)?.send(frame)
    for (const dialer of this.dialers.values()) dialer.send(frame)
  }

  async close(): Promise<void> {
    clearInterval(this.pulse)
    for (const dialer of this.dialers.values()) dialer.close()
    this.dialers.clear()
    this.callers.clear()
    for (const socket of this.accepted) socket.destroy()
    await new Promise((resolve) => this.server.close(resolve))
  }

  private async listen({ host, port }: Address): Promise<void> {
    try {
      await once(this.server.listen({ host, port }), 'listening')
    } catch (error) {
      const detail = `cannot listen on ${host}:${port} (${messageOf(error)})`
      throw new ClowderError(codeOf(error) ?? 'EIO', `${detail}. List this site under a free address of this machine.`)
    }
    this.server.on('error', (error) => this.listener.warn(`cannot accept a connection: ${messageOf(error)}`))
  }

  private admit(socket: TLSSocket, id: number | undefined): void {
    socket.on('error', () => socket.destroy())
    // A resumed TLS session names no site.
    if (id === undefined) return void socket.destroy()
    const older = this.callers.get(id)
    this.callers.set(id, socket)
    older?.destroy()
    this.dialers.get(id)?.dial()

    const reader = new FrameReader()
    socket.on('data', (bytes: Buffer) => {
      let packets: Packet[]
      try {
        packets = reader.push(bytes)
      } catch {
        return void socket.destroy()
      }
      for (const packet of packets) this.listener.receive(id, packet)
    })
    socket.on('close', () => {
      if (this.callers.get(id) !== socket) return
      this.callers.delete(id)
      this.listener.disconnected(id)
    })
  }

  private sendPulse(): void {
    for (const socket of this.callers.values()) if (socket.writableLength === 0) socket.write(PULSE)
  }
}
