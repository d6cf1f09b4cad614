import { once } from 'node:events'
import { createServer, type Server, type Socket } from 'node:net'
import { queueMicrotask } from '../clock.js'
import { openRoute, type Route } from './socket-path.js'

/** Without `exclusive`, a cluster's primary would bind the socket, and keep it after this process had died. */
export const listen = (server: Server, path: string): Promise<unknown> =>
  once(server.listen({ path, exclusive: true }), 'listening')

/** A claimant's socket. Connections that come before its server has a 'connection' handler wait for the first one. */
export class Listener {
  readonly server: Server = createServer((socket) => this.#accept(socket))
  #route: Route
  readonly #connections = new Set<Socket>()
  #unhandled: Socket[] | undefined = []

  static async open(folder: string, token: string): Promise<Listener> {
    const listener = new Listener(openRoute(folder, token))
    try {
      await listen(listener.server, listener.#route.path)
    } catch (error) {
      listener.close()
      throw error
    }
    // A failed accept, for want of descriptors, costs that client its connection and must not end the owner.
    listener.server.on('error', () => undefined)
    return listener
  }

  private constructor(route: Route) {
    this.#route = route
    this.server.on('newListener', (event: string, handler: (socket: Socket) => void) => {
      if (event === 'connection') this.#handOver(handler)
    })
  }

  /** Makes the socket's file again, after somebody has removed it. The connections stay. */
  async rebind(folder: string, token: string): Promise<void> {
    const route = openRoute(folder, token)
    this.server.close()
    this.#route.close()
    this.#route = route
    await listen(this.server, route.path)
  }

  /** The address is gone when this returns. Call it once. */
  close(): void {
    this.server.close()
    this.#route.close()
    // What has been written still goes out, but a peer that never reads keeps no thread alive.
    for (const socket of this.#connections) socket.unref().destroySoon()
  }

  #accept(socket: Socket): void {
    this.#connections.add(socket)
    this.#unhandled?.push(socket)
    socket.on('error', () => undefined).on('close', () => this.#connections.delete(socket))
  }

  #handOver(handler: (socket: Socket) => void): void {
    const waiting = this.#unhandled ?? []
    this.#unhandled = undefined
    queueMicrotask(() => {
      for (const socket of waiting) if (!socket.destroyed) handler.call(this.server, socket)
    })
  }
}
