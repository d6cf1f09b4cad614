import { Duplex } from 'node:stream'
import type { MessagePort, Worker } from 'node:worker_threads'

/** Bytes, null for their end, or true to ask for more. */
type Message = Uint8Array | null | true

/** One end of a byte stream between two threads. Each way, at most one chunk is in the port. */
export class PortStream extends Duplex {
  readonly #port: MessagePort | Worker
  #onTaken: (() => void) | undefined
  #owesAnswer = false

  constructor(port: MessagePort | Worker) {
    super()
    this.#port = port
    port.on('message', (message: Message) => {
      if (message === true) return this.#onTaken?.()
      this.#owesAnswer = message !== null
      this.push(message)
    })
  }

  override _read(): void {
    if (this.#owesAnswer) this.#port.postMessage(true)
    this.#owesAnswer = false
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    this.#onTaken = done
    this.#port.postMessage(chunk)
  }

  override _final(done: () => void): void {
    this.#port.postMessage(null)
    done()
  }
}
