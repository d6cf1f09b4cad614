import { isAscii } from 'node:buffer'
import type { Bytes } from '../bytes.js'

/** A substring keeps its parent alive, so this bounds what one kept key or value can hold on to. */
const WINDOW_BYTES = 1024

/** The method under `toString`, which skips its parsing of arguments. */
interface Latin1Buffer extends Buffer {
  latin1Slice(start: number, end: number): string
}

/** Reads the texts that lie one after another in a buffer, with one call into Node for several of them. */
export class AsciiRun {
  private readonly bytes: Bytes
  private window = ''
  private start = 0
  private end = 0

  constructor(bytes: Bytes) {
    this.bytes = bytes
  }

  /** Call it whenever the bytes have changed. False, and `read` must not be used, unless every byte is ASCII. */
  open(): boolean {
    this.end = -1
    return isAscii(this.bytes.content())
  }

  /** Each call starts at or after the one before. */
  read(start: number, end: number): string {
    if (end > this.end) {
      const { buffer, length } = this.bytes
      this.start = start
      this.end = Math.max(end, Math.min(length, start + WINDOW_BYTES))
      this.window = (buffer as Latin1Buffer).latin1Slice(start, this.end)
    }
    return this.window.slice(start - this.start, end - this.start)
  }
}
