import { isAscii } from 'node:buffer'
import type { Bytes } from '../base/bytes.js'

/** A substring keeps its parent alive, so this bounds what one kept key or value can hold on to. */
const WINDOW_BYTES = 1024

/** Reads the texts that lie one after another in a buffer, with one call into Node for several of them. */
export class AsciiRun {
  #bytes: Bytes | undefined
  #window = ''
  #start = 0
  #end = 0

  /** False, and `read` must not be used, unless every byte is ASCII. */
  open(bytes: Bytes): boolean {
    this.#bytes = bytes
    this.#end = -1
    return isAscii(bytes.content())
  }

  /** Each call starts at or after the one before. */
  read(start: number, end: number): string {
    if (end > this.#end) {
      const { buffer, length } = this.#bytes!
      this.#start = start
      this.#end = Math.max(end, Math.min(length, start + WINDOW_BYTES))
      this.#window = buffer.toString('latin1', start, this.#end)
    }
    return this.#window.slice(start - this.#start, end - this.#start)
  }
}
