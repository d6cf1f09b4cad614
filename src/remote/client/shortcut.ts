import { AsyncResource } from 'node:async_hooks'
import type { Socket } from 'node:net'
import { dialListener } from '../../runtime/ownership/index.js'
import { FrameWriter } from '../frames.js'
import { REQUEST_LIMITS } from '../protocol.js'

/** A program that makes only a few async calls would gain less than the socket costs. */
const WRITES_BEFORE_DIALLING = 16
/** Elsewhere a socket does not say whether a write has left the thread, or none ever has when the call returns. */
const IS_USABLE = process.platform !== 'win32' && !process.versions.bun && !process.versions.deno

/** Opens a socket of the caller's own thread to the server, at most one for each of the link's connections. */
export class ShortcutDialler {
  private readonly home: string
  private readonly sessionName: string
  /** The socket's events must not run in the context, and so in the ambient transaction, of whoever caused the dial. */
  private readonly context = new AsyncResource('clowderdb.session')
  private token: string | undefined = undefined
  private writes = 0

  constructor(home: string, sessionName: string) {
    this.home = home
    this.sessionName = sessionName
  }

  /** With the token of the server's socket, if this machine has one. */
  noteConnection(token: string | undefined): void {
    this.token = IS_USABLE ? token : undefined
    this.writes = 0
  }

  /** For each write of async requests, once the server knows the session. True for the one after which to dial. */
  countWrite(): boolean {
    return this.token !== undefined && ++this.writes === WRITES_BEFORE_DIALLING
  }

  /** If that fails, the link goes on carrying everything. */
  dial(generation: number, onOpen: (socket: Socket) => void): void {
    void this.context.runInAsyncScope(async () => {
      const socket = await dialListener(this.home, this.token!).catch(() => undefined)
      if (!socket) return
      const writer = new FrameWriter(REQUEST_LIMITS)
      writer.add([0, 'shortcut', 0, this.sessionName, generation])
      socket.unref().write(writer.take())
      onOpen(socket)
    })
  }
}
