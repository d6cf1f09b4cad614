import { once } from 'node:events'
import type { Socket } from 'node:net'
import { createServer, type Server, type TLSSocket } from 'node:tls'
import { ClowderError, codeOf, invalid, messageOf } from '../../common/errors.js'
import { clearInterval, setInterval, type Timer } from '../../runtime/clock.js'
import { parseAddress } from '../options.js'
import { EID_BROADCAST } from '../protocol/messages.js'
import type { Packet } from '../protocol/wire.js'
import { Sites } from '../../runtime/memory/pacing.js'
import { encodeFrame, FrameReader } from './frames.js'
import { deriveKey, groupKey, type Network, type NetworkListener } from './network.js'
import { type Address, callerOf, DEAD_AFTER_MS, TcpDialer, TLS_OPTIONS } from './tcp-dialer.js'

export interface TcpOptions {
  envId: number
  secret: string
  addresses: Map<number, Address>
}

const PULSE = Buffer.of(0)

/** TLS with a pre-shared key. Each site dials every other and sends on that connection, so none waits to be called. */
export class TcpNetwork implements Network {
  private readonly envId: number
  private readonly key: Buffer
  private readonly listener: NetworkListener
  private readonly server: Server
  /** The other members. Any other site is dialed only while it is itself connected, and gets no broadcast. */
  private members = new Set<number>()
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
    network.dialMembers(options.addresses)
    network.pulse = setInterval(() => network.sendPulse(), Sites.PulseMs)
    return network
  }

  private constructor({ envId }: TcpOptions, key: Buffer, listener: NetworkListener) {
    const claims = new WeakMap<TLSSocket, number>()
    this.envId = envId
    this.key = key
    this.listener = listener
    this.server = createServer({
      ...TLS_OPTIONS,
      handshakeTimeout: DEAD_AFTER_MS,
      pskCallback: (socket, identity) => {
        // A site that has been away may know none of the present members, and must hear of them from one.
        const id = callerOf(identity, envId)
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

  send(to: number, packet: Packet, isBounded = false): void {
    const frame = encodeFrame(packet)
    if (to !== EID_BROADCAST) return this.dialers.get(to)?.send(frame, isBounded)
    for (const id of this.members) this.dialers.get(id)?.send(frame)
  }

  setSites(addresses: ReadonlyMap<number, string>): void {
    this.dialMembers(new Map(Array.from(addresses, ([id, text]) => [id, parseAddress(text)])))
  }

  answerAt(id: number, address: string): void {
    if (this.callers.has(id) && !this.dialers.has(id)) this.dial(id, parseAddress(address))
  }

  async close(): Promise<void> {
    clearInterval(this.pulse)
    for (const dialer of this.dialers.values()) dialer.close()
    this.dialers.clear()
    this.callers.clear()
    for (const socket of this.accepted) socket.destroy()
    await new Promise((resolve) => this.server.close(resolve))
  }

  private dialMembers(addresses: ReadonlyMap<number, Address>): void {
    this.members = new Set([...addresses.keys()].filter((id) => id !== this.envId))
    for (const id of this.members) this.dial(id, addresses.get(id)!)
    for (const id of this.dialers.keys()) this.hangUpIfGone(id)
  }

  private dial(id: number, address: Address): void {
    const old = this.dialers.get(id)
    if (old?.address.host === address.host && old.address.port === address.port) return
    old?.close()
    this.dialers.set(id, new TcpDialer(this.envId, id, address, this.key, this.listener))
  }

  private hangUpIfGone(id: number): void {
    if (this.members.has(id) || this.callers.has(id)) return
    this.dialers.get(id)?.close()
    this.dialers.delete(id)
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
      this.hangUpIfGone(id)
      this.listener.disconnected(id)
    })
  }

  private sendPulse(): void {
    for (const socket of this.callers.values()) if (socket.writableLength === 0) socket.write(PULSE)
  }
}
