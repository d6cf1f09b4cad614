import { MessageChannel, receiveMessageOnPort, type MessagePort, type Worker } from 'node:worker_threads'
import { errorToData, type ErrorData } from '../../common/errors.js'
import type { Settings } from '../../engine/settings.js'
import { couldNotStart, spawnThread } from '../../runtime/threads/spawn.js'

/** Where a link's connections lead. */
export type LinkTarget =
  /** The directory's owner. If there is none, the link's thread becomes that, with these settings. */
  | { owner: Settings; firstTimeoutMs: number }
  /** The master of the site in that directory. Calls that have waited this long for one fail. */
  | { masterOf: string; patienceMs: number; isOwner: boolean }

export interface LinkStart {
  target: LinkTarget
  port: MessagePort
  /** Raised after each message to the port. */
  bell: Int32Array
}

/**
 * Connections are numbered from 1. Bytes for a connection that has been lost are dropped, and those for one that has
 * not been made yet are kept.
 */
export type LinkOrder = [generation: number, bytes: Uint8Array] | 'close'

export type LinkNews =
  | Uint8Array
  /** The token names the server's socket, if it is on this machine. */
  | { type: 'connected'; isOwnProcess: boolean; token: string | undefined }
  /** Whatever comes next is of the next generation. */
  | { type: 'lost' }
  /** These two are the last. */
  | { type: 'failed'; error: ErrorData }
  | { type: 'closed' }

/** A session's way to its server. The socket is on another thread, which goes on while the caller's is blocked. */
export class Link {
  private readonly port: MessagePort
  private readonly bell = new Int32Array(new SharedArrayBuffer(4))
  private readonly worker: Worker
  private readonly onNews: (news: LinkNews) => void

  constructor(target: LinkTarget, onNews: (news: LinkNews) => void) {
    const { port1, port2 } = new MessageChannel()
    this.port = port1
    this.onNews = onNews
    this.worker = spawnThread('link', 'link')
    this.worker.postMessage({ target, port: port2, bell: this.bell } satisfies LinkStart, [port2])
    this.worker.on('error', (cause) => onNews({ type: 'failed', error: errorToData(couldNotStart(cause)) })).unref()
    port1.on('message', onNews).unref()
  }

  /** It takes the bytes over. */
  send(generation: number, bytes: Uint8Array<ArrayBuffer>): void {
    this.port.postMessage([generation, bytes] satisfies LinkOrder, [bytes.buffer])
  }

  /** Handles the next piece of news, and blocks until there is one. */
  receiveSync(): void {
    for (;;) {
      const rung = Atomics.load(this.bell, 0)
      const received = receiveMessageOnPort(this.port)
      if (received) return this.onNews(received.message as LinkNews)
      Atomics.wait(this.bell, 0, rung)
    }
  }

  keepEventLoopAlive(isWanted: boolean): void {
    if (isWanted) this.port.ref()
    else this.port.unref()
  }

  /** The news 'closed' follows, once the link's thread has let go of the directory. */
  close(): void {
    this.port.postMessage('close' satisfies LinkOrder)
  }

  /** After the last news. */
  dispose(): void {
    this.port.close()
  }
}
