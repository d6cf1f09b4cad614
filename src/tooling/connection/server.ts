import type { Writable } from 'node:stream'
import { Bytes } from '../../common/bytes.js'
import { invalid } from '../../common/errors.js'
import { valueCodecs } from '../../common/codecs/index.js'
import { isObject } from '../../common/options/checker.js'
import type { CallStreams, Connection } from './connection.js'
import { encodeFrame, failureFrame, FrameType, payloadsOf, readFrames, unexpectedFrame } from './frames.js'
import type { OperationName } from '../operations/index.js'

/** The owner's side of one tool's connection. */
export class ToolServer {
  readonly #connection: Connection
  readonly #output: Writable
  #isBusy = false
  #onInput: ((bytes: Buffer) => void) | undefined

  constructor(connection: Connection, output: Writable) {
    this.#connection = connection
    this.#output = output
  }

  /** Ends, with the connection closed, when the input does or when the tool breaks the protocol. */
  async serve(input: AsyncIterable<Buffer>, ownerIsTool: boolean): Promise<void> {
    this.#output.write(encodeFrame(FrameType.Ready, Uint8Array.of(Number(ownerIsTool))))
    try {
      for await (const frame of readFrames(input)) {
        const onInput = this.#onInput
        this.#onInput = undefined
        if (frame.type === FrameType.Call && !this.#isBusy) void this.#answer(frame.payload)
        else if (frame.type === FrameType.Input && onInput) onInput(frame.payload)
        else throw unexpectedFrame(frame)
      }
    } catch (error) {
      this.#output.write(failureFrame(error))
    }
    await this.#connection.close()
  }

  async #answer(request: Buffer): Promise<void> {
    this.#isBusy = true
    let last
    try {
      const { name, args } = parseCall(request)
      const result: unknown = await this.#connection.call(name as OperationName, args as never, this.#streams())
      const encoded = new Bytes()
      if (result !== undefined) valueCodecs.msgpack.encode(result, encoded)
      await this.#send(FrameType.Result, encoded.content())
      last = encodeFrame(FrameType.Done)
    } catch (error) {
      last = failureFrame(error)
    }
    this.#isBusy = false
    this.#output.write(last)
  }

  #streams(): CallStreams {
    const next = (): Promise<IteratorResult<Buffer>> =>
      new Promise((resolve) => {
        this.#onInput = (value) => resolve(value.length > 0 ? { value } : { done: true, value: undefined })
        this.#output.write(encodeFrame(FrameType.WantInput))
      })
    return {
      input: { next },
      output: (bytes) => this.#send(FrameType.Output, bytes),
      progress: (text) => this.#output.writableNeedDrain || this.#output.write(encodeFrame(FrameType.Progress, text)),
    }
  }

  async #send(type: FrameType, bytes: Buffer): Promise<void> {
    for (const payload of payloadsOf(bytes)) {
      await new Promise((written) => this.#output.write(encodeFrame(type, payload), written))
    }
  }
}

function parseCall(request: Buffer): Record<string, unknown> {
  try {
    const call: unknown = JSON.parse(request.toString())
    if (isObject(call)) return call
  } catch {
    // Refused below.
  }
  throw invalid("a tool's call must be a JSON object")
}
