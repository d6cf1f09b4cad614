import { BroadcastChannel } from 'node:worker_threads'
import type { Lsn } from '../../src/api/types/index.js'
import type { Route } from '../../src/replication/protocol/local-site.js'
import type { Message } from '../../src/replication/protocol/messages.js'
import type { Packet } from '../../src/replication/protocol/wire.js'
import type { Delivery, Receipt, TransportAddress } from '../../src/replication/service.js'
import { nowMs } from '../../src/runtime/clock.js'

/** No new log is shipped while `send` has this many bytes unfinished. */
const CONGESTED_BYTES = 8 * 1024 * 1024
/**
 * Once a thread has left this many bytes unread, nothing more is posted to it. Its channel would otherwise grow without
 * bound.
 */
const MAX_UNTAKEN_BYTES = 64 * 1024 * 1024
/** About what a posted message costs besides its bytes. */
const OVERHEAD_BYTES = 512

interface Sending {
  /** For a permanent message, where its records start: commits from there on wait for it. */
  holdsFrom: number
  bytes: number
  deadlineMs: number
}

export interface SendListener {
  /** The send of a permanent message has failed. Commits go on when this returns. */
  sendFailed(): void
  sendEnded(): void
}

/** The actor's end of the application's `send`, which runs on another thread. */
export class AppTransport {
  address: TransportAddress | undefined = undefined
  timeoutMs = 0
  private readonly listener: SendListener
  private readonly lsnOf: (position: number) => Lsn
  /** In the order sent. */
  private readonly sendings = new Map<number, Sending>()
  private channel: BroadcastChannel | undefined = undefined
  private sendingBytes = 0
  private postedBytes = 0
  private takenBytes = 0

  constructor(listener: SendListener, lsnOf: (position: number) => Lsn) {
    this.listener = listener
    this.lsnOf = lsnOf
  }

  get isCongested(): boolean {
    return this.sendingBytes > CONGESTED_BYTES
  }

  /** Commits that end by this position wait for no send. */
  get sentEnd(): number {
    for (const { holdsFrom } of this.sendings.values()) if (holdsFrom !== Infinity) return holdsFrom
    return Infinity
  }

  get deadlineMs(): number {
    return this.sendings.values().next().value?.deadlineMs ?? Infinity
  }

  /** What the old `send` has not finished counts as failed. */
  connect(address: TransportAddress | undefined): void {
    const isSame = address !== undefined && address.channel === this.address?.channel
    this.address = address
    if (isSame) return
    this.channel?.close()
    this.takenBytes = this.postedBytes
    this.channel = address && new BroadcastChannel(address.channel)
    if (this.channel) this.channel.onmessage = (event) => this.receive((event as { data: Receipt }).data)
    for (const id of this.sendings.keys()) this.end(id, true)
  }

  send(to: number, message: Message, { control, rec }: Packet, route: Route | undefined): void {
    const permanent = message.type === 'log' && message.permanent > 0
    if (!this.channel || this.postedBytes - this.takenBytes > MAX_UNTAKEN_BYTES) {
      return permanent ? this.listener.sendFailed() : undefined
    }
    const bytes = control.length + rec.length + OVERHEAD_BYTES
    // A message's id is the running total of bytes, so a receipt also tells how much the thread has read.
    const id = (this.postedBytes += bytes)
    const holdsFrom = permanent ? message.position : Infinity
    this.sendings.set(id, { holdsFrom, bytes, deadlineMs: nowMs() + this.timeoutMs })
    this.sendingBytes += bytes
    const position = message.type === 'log' || message.type === 'fill' ? message.permanent || message.position : 0
    const delivery: Delivery = {
      id,
      message: {
        // Posting a view would post the whole buffer that it is cut from.
        control: new Uint8Array(control),
        rec: new Uint8Array(rec),
        lsn: position > 0 ? this.lsnOf(position) : undefined,
        envId: to,
        flags: {
          permanent,
          noBuffer: permanent || message.type !== 'log',
          anywhere: route === 'anywhere',
          rerequest: route === 'rerequest',
        },
      },
    }
    this.channel.postMessage(delivery)
  }

  tick(): void {
    for (const [id, { deadlineMs }] of this.sendings) {
      if (deadlineMs > nowMs()) return
      this.end(id, true)
    }
  }

  private receive({ id, hasFailed }: Receipt): void {
    this.takenBytes = Math.max(this.takenBytes, id)
    this.end(id, hasFailed)
    this.listener.sendEnded()
  }

  private end(id: number, hasFailed: boolean): void {
    const sending = this.sendings.get(id)
    if (!sending) return
    if (hasFailed && sending.holdsFrom !== Infinity) this.listener.sendFailed()
    this.sendings.delete(id)
    this.sendingBytes -= sending.bytes
  }
}
