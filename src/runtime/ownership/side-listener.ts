import type { Socket } from 'node:net'
import { dialPatiently } from './dial.js'
import { ownershipError } from './errors.js'
import { newToken, ownershipFolder } from './layout.js'
import { Listener } from './listener.js'
import { socketAddress, socketExists } from './socket-path.js'

/** A further socket of the owner, for one of its threads. It is in the owner's folder, and so for the same user only. */
export class SideListener {
  readonly token: string
  readonly #folder: string
  readonly #listener: Listener
  #restoring: Promise<void> | undefined

  private constructor(folder: string, token: string, listener: Listener) {
    this.token = token
    this.#folder = folder
    this.#listener = listener
  }

  static async open(home: string, onConnection: (socket: Socket) => void): Promise<SideListener> {
    const [folder, token] = [ownershipFolder(home), newToken()]
    try {
      const listener = await Listener.open(folder, token)
      listener.server.on('connection', onConnection)
      return new SideListener(folder, token, listener)
    } catch (error) {
      throw ownershipError(home, error)
    }
  }

  /** Makes the socket's file again if somebody has removed it. */
  async restore(): Promise<void> {
    if (!this.#restoring && socketExists(socketAddress(this.#folder, this.token))) return
    return (this.#restoring ??= this.#listener
      .rebind(this.#folder, this.token)
      .finally(() => (this.#restoring = undefined)))
  }

  close(): void {
    this.#listener.close()
  }
}

/** Undefined if nothing listens there any more. */
export const dialListener = (home: string, token: string): Promise<Socket | undefined> =>
  dialPatiently(home, ownershipFolder(home), token)
