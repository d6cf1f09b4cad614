import { Bytes } from '../../common/bytes.js'
import type { Job } from './job.js'

const FLUSH_BYTES = 64 * 1024

/** Gathers a job's output into pieces. The caller awaits `flush` whenever it is full, which bounds the memory. */
export class Output {
  readonly bytes = new Bytes(2 * FLUSH_BYTES)
  readonly #job: Pick<Job, 'write'>

  constructor(job: Pick<Job, 'write'>) {
    this.#job = job
  }

  get isFull(): boolean {
    return this.bytes.length >= FLUSH_BYTES
  }

  line(text: string): void {
    const { bytes } = this
    bytes.reserve(Buffer.byteLength(text))
    bytes.length += bytes.buffer.write(text, bytes.length)
    bytes.appendByte(0x0a)
  }

  flush(): Promise<void> {
    const piece = Buffer.from(this.bytes.content())
    this.bytes.length = 0
    return this.#job.write(piece)
  }
}
