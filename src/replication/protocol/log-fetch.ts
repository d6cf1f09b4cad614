import type { LocalSite, Route } from './local-site.js'
import { CHUNK_BYTES, type Message, WINDOW_CHUNKS } from './messages.js'
import { Retry } from './retry.js'

/** Records that came early wait in memory up to these bounds. The rest are dropped, and asked for in their turn. */
const MAX_EARLY_BYTES = 16 * 1024 * 1024
const MAX_EARLY_CHUNKS = 4096

type Chunk = Message<'log' | 'fill'>

/** Appends the records of one log in order, however they arrive, and asks for those that do not. */
export class LogFetch {
  /** The position of the last commit or prepare that has been appended. */
  permanent = 0
  private readonly local: LocalSite
  private readonly source: number
  private readonly token: number
  private readonly retry: Retry
  /** Sorted by position. */
  private readonly early: Chunk[] = []
  private earlyBytes = 0
  private knownEnd: number
  /** Where the unanswered request ends, or 0. */
  private askedTo = 0

  constructor(local: LocalSite, source: number, token: number, knownEnd: number) {
    this.local = local
    this.source = source
    this.token = token
    this.knownEnd = knownEnd
    this.retry = new Retry(local.host)
    if (local.storage.logEnd() < knownEnd) this.askAfresh()
  }

  get deadlineMs(): number {
    return this.retry.deadlineMs
  }

  /** Notes that the log reaches at least this far. */
  expect(end: number): void {
    this.knownEnd = Math.max(this.knownEnd, end)
    if (!this.retry.isRunning && this.local.storage.logEnd() < this.knownEnd) this.retry.restart()
  }

  /** False if the chunk must wait for earlier ones. */
  receive(chunk: Chunk): boolean {
    const { storage } = this.local
    const before = storage.logEnd()
    if (chunk.position > before) {
      this.keep(chunk)
      this.expect(chunk.position + chunk.bytes.length)
      return false
    }
    this.append(chunk)
    while (this.early.length > 0 && this.early[0].position <= storage.logEnd()) {
      const next = this.early.shift()!
      this.earlyBytes -= next.bytes.length
      this.append(next)
    }
    if (storage.logEnd() > before) this.progressed()
    return true
  }

  tick(): void {
    if (!this.retry.expire()) return
    this.local.host.report({ type: 'rerequest' })
    this.ask(this.askedTo > 0 ? 'rerequest' : 'anywhere')
  }

  private append({ position, bytes, permanent }: Chunk): void {
    const { storage } = this.local
    const held = storage.logEnd() - position
    if (held < bytes.length) storage.append(bytes.subarray(held))
    this.permanent = Math.max(this.permanent, permanent)
  }

  private keep(chunk: Chunk): void {
    if (this.earlyBytes + chunk.bytes.length > MAX_EARLY_BYTES || this.early.length >= MAX_EARLY_CHUNKS) return
    const before = this.early.findLastIndex((other) => other.position <= chunk.position)
    const twin = this.early[before] as Chunk | undefined
    if (twin?.position === chunk.position && twin.bytes.length >= chunk.bytes.length) return
    this.early.splice(before + 1, 0, chunk)
    this.earlyBytes += chunk.bytes.length
  }

  private progressed(): void {
    const end = this.local.storage.logEnd()
    if (end >= this.knownEnd) {
      this.askedTo = 0
      this.retry.stop()
    } else if (this.askedTo > 0 && end >= this.askedTo) this.askAfresh()
    else this.retry.restart()
  }

  private askAfresh(): void {
    this.retry.restart()
    this.ask('anywhere')
  }

  private ask(route: Route): void {
    const from = this.local.storage.logEnd()
    this.askedTo = Math.min(this.early[0]?.position ?? this.knownEnd, from + WINDOW_CHUNKS * CHUNK_BYTES)
    this.local.send(this.source, { type: 'logRequest', token: this.token, from, to: this.askedTo }, route)
  }
}
