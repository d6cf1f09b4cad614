import { wordAfterBytes, type ShelfLayout } from './recorder-layout.js'

const USED_WORDS = 0
const USED_PLACES = 1
/** The shortest time that is worth a record, for each sixteenth of a shelf. So a long profile still has its worst. */
const SHORTEST_KEPT_MS = [0, 0, 0, 0, 0, 0, 0, 0, 0.1, 0.3, 1, 3, 10, 30, 100, 1000]

/** The records that a shelf held, copied out of shared memory. */
export interface ShelfCopy {
  words: Int32Array
  /** Where each starts, by place; negative for one that was never finished. */
  starts: number[]
}

/** A bounded store that any thread appends to without a mutex. */
export class Shelf {
  private readonly words: Int32Array
  private readonly layout: ShelfLayout

  constructor(words: Int32Array, layout: ShelfLayout) {
    this.words = words
    this.layout = layout
  }

  /** From 0 to 1, or a little more. */
  get fullness(): number {
    const { counters, maxRecords, records, end } = this.layout
    const words = this.words
    return Math.max(words[counters + USED_WORDS] / (end - records), words[counters + USED_PLACES] / maxRecords)
  }

  get shortestKeptMs(): number {
    return SHORTEST_KEPT_MS[Math.floor(this.fullness * SHORTEST_KEPT_MS.length)] ?? Infinity
  }

  addJson(value: unknown): number {
    const json = Buffer.from(JSON.stringify(value))
    const record = new Int32Array(wordAfterBytes(0, json.length))
    record[0] = json.length
    json.copy(new Uint8Array(record.buffer), 4)
    return this.add(record, 0, record.length)
  }

  /** Returns one more than the record's place, or 0 if it does not fit. `length` is even. */
  add(source: Int32Array, start: number, length: number): number {
    if (this.fullness >= 1) return 0
    const words = this.words
    const { counters, index, maxRecords, records, end } = this.layout
    const first = records + Atomics.add(words, counters + USED_WORDS, length)
    const place = Atomics.add(words, counters + USED_PLACES, 1)
    if (first + length > end || place >= maxRecords) return 0
    for (let word = 0; word < length; word++) words[first + word] = source[start + word]
    Atomics.store(words, index + place, first)
    return place + 1
  }

  clear(): void {
    const { counters, index, maxRecords } = this.layout
    this.words.fill(0, counters, index + Math.min(maxRecords, this.words[counters + USED_PLACES]))
  }

  copy(): ShelfCopy {
    const words = this.words
    const { counters, index, maxRecords, records, end } = this.layout
    const length = Math.min(maxRecords, Atomics.load(words, counters + USED_PLACES))
    const starts = Array.from({ length }, (_, place) => Atomics.load(words, index + place) - records)
    return { starts, words: words.slice(records, Math.min(end, records + Atomics.load(words, counters + USED_WORDS))) }
  }
}
