import type { LocalSite, Route } from './local-site.js'
import { type Message, WINDOW_CHUNKS } from './messages.js'
import { Retry } from './retry.js'
import type { CopyWriter } from './site-storage.js'

type Piece = Message<'copyPiece' | 'copyEnd'>

/** One attempt to fetch another site's pages, a window of pieces at a time. */
export class CopyFetch {
  readonly id: number
  readonly writer: CopyWriter
  private readonly local: LocalSite
  private readonly source: number
  private readonly token: number
  private readonly retry: Retry
  private readonly early = new Map<number, Piece>()
  private stream = 0
  private next = 0
  private askedTo = 0

  constructor(local: LocalSite, source: number, token: number, sharedEnd: number) {
    this.local = local
    this.source = source
    this.token = token
    this.id = local.token()
    this.writer = local.storage.writeCopy(sharedEnd)
    this.retry = new Retry(local.host)
    this.ask()
  }

  get deadlineMs(): number {
    return this.retry.deadlineMs
  }

  /** Returns the closing message once every piece has been written. */
  receive(piece: Piece): Message<'copyEnd'> | undefined {
    if (piece.copy !== this.id) return undefined
    // A repeated first request can start a second reading, whose pieces do not fit those of the first.
    this.stream ||= piece.stream
    if (piece.stream !== this.stream || piece.index < this.next || piece.index >= this.askedTo) return undefined
    this.early.set(piece.index, piece)
    for (let next; (next = this.early.get(this.next));) {
      this.early.delete(this.next++)
      if (next.type === 'copyEnd') {
        this.release()
        return next
      }
      this.writer.write(next.bytes)
      this.retry.restart()
    }
    if (this.next === this.askedTo) this.ask()
    return undefined
  }

  tick(): void {
    if (this.askedTo === 0) return this.ask()
    if (!this.retry.expire()) return
    this.local.host.report({ type: 'rerequest' })
    this.ask('rerequest')
  }

  /** An empty request tells the source that it can stop reading. */
  release(): void {
    this.local.send(this.source, { type: 'copyRequest', copy: this.id, stream: this.stream, from: 0, to: 0 })
  }

  private ask(route?: Route): void {
    const basis = this.stream === 0 ? this.writer.basis() : undefined
    if (this.askedTo === 0) this.retry.restart()
    if (basis === 'later') return
    if (basis) this.local.send(this.source, { type: 'copyBasis', copy: this.id, token: this.token, bytes: basis })
    const from = this.next
    const to = route ? Math.min(this.askedTo, ...this.early.keys()) : (this.askedTo = from + WINDOW_CHUNKS)
    this.local.send(this.source, { type: 'copyRequest', copy: this.id, stream: this.stream, from, to }, route)
  }
}
