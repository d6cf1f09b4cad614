import type { Context } from './context.js'
import { lastTerm } from './history.js'
import { CHUNK_BYTES, type Draft, type Message, WINDOW_CHUNKS } from './messages.js'
import type { CopyReader } from './storage.js'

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
}

/** Answers other sites' requests for log and pages, in any role. Each answer has a bound, so the asker sets the pace. */
export class Supplier {
  readonly #context: Context
  readonly #readings = new Map<number, Reading>()

  constructor(context: Context) {
    this.#context = context
  }

  get deadlineMs(): number {
    let deadlineMs = Infinity
    for (const { askedMs } of this.#readings.values()) deadlineMs = Math.min(deadlineMs, askedMs + READING_IDLE_MS)
    return deadlineMs
  }

  supplyLog(asker: number, { token, from, to }: Message<'logRequest'>): void {
    const { storage, state } = this.#context
    if (token !== lastTerm(state.history).token) return
    if (from < storage.logStart()) return this.#context.send(asker, { type: 'logGone', token, from })
    const end = Math.min(to, storage.logEnd(), from + WINDOW_CHUNKS * CHUNK_BYTES)
    for (let position = from; position < end;) {
      const chunk = storage.read(position, Math.min(CHUNK_BYTES, end - position))
      this.#context.send(asker, { type: 'fill', token, position, ...chunk })
      position += chunk.bytes.length
    }
  }

  supplyCopy(asker: number, { copy, stream, from, to }: Message<'copyRequest'>): void {
    if (to === 0) return this.#close(copy)
    const reading = this.#readings.get(copy) ?? (stream === 0 ? this.#open(copy) : undefined)
    if (!reading || (stream !== 0 && stream !== reading.stream) || from > reading.produced) {
      return this.#context.send(asker, { type: 'copyLost', copy })
    }
    reading.askedMs = this.#context.host.nowMs()
    for (const index of reading.window.keys()) if (index < from) reading.window.delete(index)
    for (let index = from; index < Math.min(to, from + WINDOW_CHUNKS); index++) {
      if (index === reading.produced && !reading.isComplete) this.#produce(copy, reading)
      const piece = reading.window.get(index)
      if (piece) this.#context.send(asker, piece)
    }
  }

  tick(): void {
    const nowMs = this.#context.host.nowMs()
    for (const [copy, { askedMs }] of this.#readings) if (nowMs >= askedMs + READING_IDLE_MS) this.#close(copy)
  }

  closeAll(): void {
    for (const copy of this.#readings.keys()) this.#close(copy)
  }

  #open(copy: number): Reading {
    if (this.#readings.size >= MAX_READINGS) {
      const [idlest] = [...this.#readings].reduce((a, b) => (a[1].askedMs <= b[1].askedMs ? a : b))
      this.#close(idlest)
    }
    const reader = this.#context.storage.readCopy()
    const stream = this.#context.token()
    const reading: Reading = { reader, stream, window: new Map(), produced: 0, isComplete: false, askedMs: 0 }
    this.#readings.set(copy, reading)
    return reading
  }

  #produce(copy: number, reading: Reading): void {
    const next = reading.reader.next()
    const place = { copy, stream: reading.stream, index: reading.produced++ }
    reading.isComplete = typeof next === 'number'
    reading.window.set(
      place.index,
      typeof next === 'number'
        ? { type: 'copyEnd', ...place, end: next, history: this.#context.state.history }
        : { type: 'copyPiece', ...place, bytes: next },
    )
  }

  #close(copy: number): void {
    this.#readings.get(copy)?.reader.close()
    this.#readings.delete(copy)
  }
}
