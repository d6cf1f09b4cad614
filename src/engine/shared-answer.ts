import { errorFromData, errorToData, type ErrorData } from '../common/errors.js'

/** The first word is 0 until the answer is there, and then its length. JSON follows, if there is room for it. */
const HEADER_BYTES = 4

/** Memory in which an actor answers a caller whose thread is blocked, and so receives no message. */
export class SharedAnswer {
  readonly memory: SharedArrayBuffer
  private readonly length: Int32Array

  constructor(memory: SharedArrayBuffer) {
    this.memory = memory
    this.length = new Int32Array(memory, 0, 1)
  }

  static withRoomFor(bytes: number): SharedAnswer {
    return new SharedAnswer(new SharedArrayBuffer(HEADER_BYTES + bytes))
  }

  /** 0 until it has been given. */
  get bytes(): number {
    return Atomics.load(this.length, 0)
  }

  get isWhole(): boolean {
    return HEADER_BYTES + this.bytes <= this.memory.byteLength
  }

  /** A call that is sent again after a restart must not overwrite what the caller may be reading. */
  give(outcome: PromiseSettledResult<unknown>): void {
    if (this.bytes > 0) return
    const reply = outcome.status === 'fulfilled' ? { value: outcome.value } : { error: errorToData(outcome.reason) }
    const json = Buffer.from(JSON.stringify(reply))
    json.copy(Buffer.from(this.memory), HEADER_BYTES)
    Atomics.store(this.length, 0, json.length)
  }

  /** Returns the value, or throws the error. */
  take(): unknown {
    const json = Buffer.from(this.memory, HEADER_BYTES, this.bytes).toString()
    const { value, error } = JSON.parse(json) as { value?: unknown; error?: ErrorData }
    if (error) throw errorFromData(error)
    return value
  }
}
