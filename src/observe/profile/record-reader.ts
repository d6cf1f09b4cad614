import { NO_BYTES, wordAfterBytes } from '../recorder/recorder-layout.js'
import type { ShelfCopy } from '../recorder/shelf.js'

/** Reads records one field after another. */
export class Reader {
  readonly words: Int32Array
  readonly doubles: Float64Array
  readonly #bytes: Buffer
  at = 0

  constructor(words: Int32Array) {
    this.words = words
    this.doubles = new Float64Array(words.buffer, words.byteOffset, words.length >> 1)
    this.#bytes = Buffer.from(words.buffer, words.byteOffset, words.byteLength)
  }

  text(encoding: 'utf8' | 'latin1'): string | undefined {
    const [start, length] = [(this.at + 1) * 4, this.words[this.at]]
    this.at = wordAfterBytes(this.at, length)
    return length === NO_BYTES ? undefined : this.#bytes.toString(encoding, start, start + length)
  }
}

export function readEach<T>({ words, starts }: ShelfCopy, read: (reader: Reader) => T): Array<T | undefined> {
  const reader = new Reader(words)
  return starts.map((start) => ((reader.at = start) < 0 ? undefined : read(reader)))
}

export const readJson = <T>(shelf: ShelfCopy): Array<T | undefined> =>
  readEach(shelf, (reader) => JSON.parse(reader.text('utf8')!) as T)
