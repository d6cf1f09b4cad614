import type { Socket } from 'node:net'
import { pipeline } from 'node:stream'
import { dialOwner } from '../../src/remote/greeting.js'
import type { Network } from '../../src/replication/network/network.js'
import { Tunnels, type Tunnel } from '../../src/replication/network/tunnels.js'
import type { Site } from '../../src/replication/protocol/site.js'
import type { Packet } from '../../src/replication/protocol/wire.js'
import { SideListener } from '../../src/runtime/ownership/index.js'

/** When either ends, so does the other, after the bytes that are under way. */
function join(socket: Socket, tunnel: Tunnel): void {
  pipeline(socket, tunnel, socket, () => {
    tunnel.destroy()
    socket.destroy()
  })
}

/**
 * Carries the sessions of a client site to its master. On the client, each connection to a socket in the directory
 * becomes a tunnel. On the master, each tunnel becomes a connection to the thread that serves sessions.
 */
export class Forwarding {
  private readonly home: string
  private readonly site: Site
  private readonly tunnels: Tunnels
  private readonly generations = new WeakMap<Tunnel, number>()
  private listener: Promise<SideListener> | undefined = undefined
  private isClosed = false

  constructor(home: string, site: Site, network: Network) {
    this.home = home
    this.site = site
    this.tunnels = new Tunnels(
      (to, packet) => {
        // The answer to a commit follows the news that lets the client's own readers see it.
        if (packet.rec.length > 0) site.tellAcknowledged()
        network.send(to, packet, true)
      },
      (from) =>
        site.isMaster && this.isMember(from) && !this.isClosed ? (tunnel) => void this.serve(tunnel) : undefined,
    )
  }

  /** The token by which `dialListener` reaches the master. A connection is closed at once while none is known. */
  async address(): Promise<string> {
    this.listener ??= SideListener.open(this.home, (socket) => this.forward(socket))
    const listener = await this.listener.catch((error: unknown) => {
      this.listener = undefined
      throw error
    })
    await listener.restore()
    return listener.token
  }

  receive(from: number, packet: Packet): void {
    this.tunnels.receive(from, packet)
  }

  /** A master that has stepped down may still have answers to send, so its tunnels last until the next is known. */
  noteNewMaster(): void {
    this.tunnels.destroyEach((tunnel) => this.generations.get(tunnel)! < this.site.generation)
  }

  noteMembers(): void {
    this.tunnels.destroyEach(({ site }) => !this.isMember(site))
  }

  lose(id: number): void {
    this.tunnels.destroyEach(({ site }) => site === id)
  }

  async close(): Promise<void> {
    this.isClosed = true
    this.tunnels.destroyEach(() => true)
    ;(await this.listener?.catch(() => undefined))?.close()
  }

  private isMember(id: number): boolean {
    return this.site.administration.members.some(({ envId }) => envId === id)
  }

  private forward(socket: Socket): void {
    const { masterId, generation } = this.site
    if (masterId === undefined || this.isClosed) return void socket.destroy()
    const tunnel = this.tunnels.open(masterId)
    this.generations.set(tunnel, generation)
    join(socket, tunnel)
  }

  private async serve(tunnel: Tunnel): Promise<void> {
    this.generations.set(tunnel, this.site.generation)
    const dialled = await dialOwner(this.home, { role: 'site' }).catch(() => undefined)
    if (dialled) join(dialled.socket, tunnel)
    else tunnel.destroy()
  }
}
