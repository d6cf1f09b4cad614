import type { Socket } from 'node:net'
import { ClowderError, errorFromData, type ErrorData } from '../../common/errors.js'
import { valueCodecs } from '../../common/codecs/index.js'
import { clearTimeout, setTimeout } from '../../runtime/clock.js'
import { nextInput, type CallStreams, type Connection } from './connection.js'
import { encodeFrame, FrameType, MAX_PAYLOAD_BYTES, readFrames, TOOL_PROTOCOL_VERSION } from './frames.js'
import { unexpectedFrame, type Frame } from './frames.js'
import type { ArgsOf, OperationName, ResultOf } from '../operations/index.js'

/** Runs operations in the process that has the environment open, through its socket. */
export class RemoteConnection implements Connection {
  readonly isLive = true
  readonly pid: number
  ownerIsTool = false
  readonly #socket: Socket
  readonly #frames: AsyncGenerator<Frame, void>
  /** Why this side has hung up. */
  #failure: unknown
  #unsentInput: Buffer | undefined

  constructor(socket: Socket, pid: number) {
    this.pid = pid
    this.#socket = socket
    this.#frames = readFrames(socket)
  }

  /** False if the owner hangs up, as it does when it is closing the environment. */
  async greet(timeoutMs: number): Promise<boolean> {
    const timer = setTimeout(() => this.#hangUp(this.#silent(timeoutMs)), timeoutMs)
    this.#socket.write(`${JSON.stringify({ tool: TOOL_PROTOCOL_VERSION })}\n`)
    try {
      let frame = await this.#nextFrame()
      clearTimeout(timer)
      if (frame?.type === FrameType.Accepted) frame = await this.#nextFrame()
      if (frame && frame.type !== FrameType.Ready) throw errorOf(frame)
      this.ownerIsTool = frame?.payload[0] === 1
      return frame !== undefined
    } catch (error) {
      this.#hangUp(error)
      throw error
    } finally {
      clearTimeout(timer)
    }
  }

  async call<Name extends OperationName>(
    name: Name,
    args: ArgsOf<Name>,
    streams: CallStreams = {},
  ): Promise<ResultOf<Name>> {
    this.#socket.write(encodeFrame(FrameType.Call, JSON.stringify({ name, args })))
    this.#unsentInput = undefined
    const parts = []
    for (let frame; (frame = await this.#nextFrame());) {
      const { type, payload } = frame
      // The input may never come, and the owner may die meanwhile.
      if (type === FrameType.WantInput) this.#sendInput(streams).catch((error: unknown) => this.#hangUp(error))
      else if (type === FrameType.Output) await streams.output?.(payload)
      else if (type === FrameType.Progress) streams.progress?.(payload.toString())
      else if (type === FrameType.Result) parts.push(payload)
      else if (type === FrameType.Done) return decodeResult(Buffer.concat(parts)) as ResultOf<Name>
      else throw errorOf(frame)
    }
    throw new ClowderError(
      'DB_RESTARTED',
      `process ${this.pid} closed the environment, or ended, before the command was done. Run the command again.`,
    )
  }

  async close(): Promise<void> {
    this.#socket.destroy()
  }

  async #nextFrame(): Promise<Frame | undefined> {
    const next = await this.#frames.next().catch((error: unknown) => {
      if (error instanceof ClowderError) throw error
    })
    if (this.#failure) throw this.#failure as Error
    return next?.value ?? undefined
  }

  async #sendInput(streams: CallStreams): Promise<void> {
    const bytes = this.#unsentInput ?? (await nextInput(streams)) ?? Buffer.alloc(0)
    this.#unsentInput = bytes.length > MAX_PAYLOAD_BYTES ? bytes.subarray(MAX_PAYLOAD_BYTES) : undefined
    this.#socket.write(encodeFrame(FrameType.Input, bytes.subarray(0, MAX_PAYLOAD_BYTES)))
  }

  #hangUp(reason: unknown): void {
    this.#failure ??= reason
    this.#socket.destroy()
  }

  #silent(timeoutMs: number): ClowderError {
    return new ClowderError(
      'DB_IN_USE',
      `process ${this.pid} has the environment open and did not answer in ${timeoutMs / 1000} s. ` +
        'If it is stopped, let it continue; if it is recovering, try again later.',
    )
  }
}

const errorOf = (frame: Frame): ClowderError =>
  frame.type === FrameType.Failed
    ? errorFromData(JSON.parse(frame.payload.toString()) as ErrorData)
    : unexpectedFrame(frame)

const decodeResult = (bytes: Buffer): unknown =>
  bytes.length === 0 ? undefined : valueCodecs.msgpack.decode(bytes, 0, bytes.length)
