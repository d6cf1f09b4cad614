import { codeOf } from '../../common/errors.js'
import type { LocalSite } from './local-site.js'
import { lastTerm } from './history.js'
import { CHUNK_BYTES, type Draft, type Message, WINDOW_CHUNKS } from './messages.js'
import type { CopyReader, LogChunk } from './site-storage.js'

const MAX_READINGS = 16
/** A copy that nobody asks about for so long is given up, and stops holding back the log. */
const READING_IDLE_MS = 30_000

interface Reading {
  reader: CopyReader
  stream: number
  /** The pieces that may be asked for again. */
  window: Map<number, Draft<'copyPiece' | 'copyEnd'>>
  produced: number
  isComplete: boolean
  askedMs: number
  /** The request that the reader was not ready for. */
  unanswered?: [asker: number, request: Message<'copyRequest'>]
}

/**
 * Answers other sites' requests for log and pages, in any role. Each answer has a bound, so the asker sets the pace.
 */
export class Supplier {
  private readonly local: LocalSite
  private readonly readings = new Map<number, Reading>()

  constructor(local: LocalSite) {
    this.local = local
  }

  get deadlineMs(): number {
    let deadlineMs = Infinity
    for (const { askedMs } of this.readings.values()) deadlineMs = Math.min(deadlineMs, askedMs + READING_IDLE_MS)
    return deadlineMs
  }

  supplyLog(asker: number, { token, from, to }: Message<'logRequest'>): void {
    const { storage, state } = this.local
    if (token !== lastTerm(state.history).token) return
    const end = Math.min(to, storage.logEnd(), from + WINDOW_CHUNKS * CHUNK_BYTES)
    for (let position = from; position < end;) {
      const chunk = this.readIfKept(position, Math.min(CHUNK_BYTES, end - position))
      if (!chunk) return this.local.send(asker, { type: 'logGone', token, from: position })
      this.local.send(asker, { type: 'fill', token, position, ...chunk })
      position += chunk.bytes.length
    }
  }

  /** If this message is lost, or comes after the request, the asker gets a whole copy. */
  prepareCopy({ copy, token, bytes }: Message<'copyBasis'>): void {
    if (this.readings.has(copy) || token !== lastTerm(this.local.state.history).token) return
    this.open(copy, bytes).askedMs = this.local.host.nowMs()
  }

  supplyCopy(asker: number, request: Message<'copyRequest'>, askedMs = this.local.host.nowMs()): void {
    const { copy, stream, from, to } = request
    if (to === 0) return this.close(copy)
    const reading = this.readings.get(copy) ?? (stream === 0 ? this.open(copy) : undefined)
    if (!reading || (stream !== 0 && stream !== reading.stream) || from > reading.produced) {
      return this.local.send(asker, { type: 'copyLost', copy })
    }
    reading.askedMs = askedMs
    reading.unanswered = undefined
    for (const index of reading.window.keys()) if (index < from) reading.window.delete(index)
    for (let index = from; index < Math.min(to, from + WINDOW_CHUNKS); index++) {
      const next = index === reading.produced && !reading.isComplete ? reading.reader.next() : undefined
      if (next === 'later') return void (reading.unanswered = [asker, request])
      if (next === 'lost') {
        this.close(copy)
        return this.local.send(asker, { type: 'copyLost', copy })
      }
      if (next !== undefined) this.keep(copy, reading, next)
      const piece = reading.window.get(index)
      if (piece) this.local.send(asker, piece)
    }
  }

  tick(): void {
    const nowMs = this.local.host.nowMs()
    for (const [copy, { askedMs, unanswered }] of this.readings) {
      if (nowMs >= askedMs + READING_IDLE_MS) this.close(copy)
      else if (unanswered) this.supplyCopy(...unanswered, askedMs)
    }
  }

  closeAll(): void {
    for (const copy of this.readings.keys()) this.close(copy)
  }

  /**
   * Old log may be removed at any moment, or be damaged. In both cases the asker fetches a copy instead, and this site
   * keeps running.
   */
  private readIfKept(from: number, maxBytes: number): LogChunk | undefined {
    const { storage } = this.local
    try {
      return from < storage.logStart() ? undefined : storage.read(from, maxBytes)
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'DB_CORRUPT') return undefined
      throw error
    }
  }

  private open(copy: number, basis?: Uint8Array): Reading {
    if (this.readings.size >= MAX_READINGS) {
      const [idlest] = [...this.readings].reduce((a, b) => (a[1].askedMs <= b[1].askedMs ? a : b))
      this.close(idlest)
    }
    const reader = this.local.storage.readCopy(basis)
    const stream = this.local.token()
    const reading: Reading = { reader, stream, window: new Map(), produced: 0, isComplete: false, askedMs: 0 }
    this.readings.set(copy, reading)
    return reading
  }

  private keep(copy: number, reading: Reading, next: Uint8Array | number): void {
    const place = { copy, stream: reading.stream, index: reading.produced++ }
    reading.isComplete = typeof next === 'number'
    reading.window.set(
      place.index,
      typeof next === 'number'
        ? { type: 'copyEnd', ...place, end: next, history: this.local.state.history }
        : { type: 'copyPiece', ...place, bytes: next },
    )
  }

  private close(copy: number): void {
    this.readings.get(copy)?.reader.close()
    this.readings.delete(copy)
  }
}
