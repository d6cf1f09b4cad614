import type { Socket } from 'node:net'
import { ClowderError } from '../../common/errors.js'
import { FrameReader, FrameWriter, type Frame } from '../../remote/frames.js'
import type { Dialled } from '../../remote/greeting.js'
import { ANSWER_LIMITS, errorFromWire, newSessionName, REQUEST_LIMITS } from '../../remote/protocol.js'
import type { ArgumentsOf, Method, WireError } from '../../remote/protocol.js'
import type { ArgsOf, OperationName, ResultOf } from '../operations/index.js'
import { nextInput, type CallStreams, type Connection, type JobNews } from './connection.js'

/**
 * Runs operations in the process that has the environment open, through a session. The command never blocks and takes
 * nothing over, so it keeps the socket on its own thread.
 */
export class RemoteConnection implements Connection {
  readonly isLive = true
  readonly pid: number
  readonly ownerIsTool: boolean
  readonly #socket: Socket
  readonly #chunks: AsyncIterator<Buffer>
  readonly #reader = new FrameReader(ANSWER_LIMITS)
  readonly #writer = new FrameWriter(REQUEST_LIMITS)
  /** Why this side has hung up. */
  #failure: unknown

  constructor({ socket, invitation }: Dialled) {
    this.pid = invitation.pid
    this.ownerIsTool = invitation.isOpenedByTool
    this.#socket = socket
    this.#chunks = socket[Symbol.asyncIterator]() as AsyncIterator<Buffer>
    this.#send(0, 'hello', [newSessionName(), process.pid, undefined])
  }

  async call<Name extends OperationName>(
    name: Name,
    args: ArgsOf<Name>,
    streams: CallStreams = {},
  ): Promise<ResultOf<Name>> {
    await this.#ask('startJob', [name, JSON.parse(JSON.stringify(args) ?? 'null')])
    for (;;) {
      const { message, parts } = await this.#ask('followJob', [])
      const news = message[1] as JobNews
      // The input may never come, and the owner may die meanwhile.
      if (news === 'wantsInput') this.#sendInput(streams).catch((error: unknown) => this.#hangUp(error))
      else if (news === 'output') await streams.output?.(parts[0]!)
      else if ('progress' in news) streams.progress?.(news.progress)
      else return news.result as ResultOf<Name>
    }
  }

  async close(): Promise<void> {
    this.#socket.destroy()
  }

  #send<M extends Method>(id: number, method: M, args: ArgumentsOf<M>, bytes?: Buffer): void {
    this.#writer.add([id, method, 0, ...(args as unknown[])], bytes && [bytes])
    this.#socket.write(this.#writer.take())
  }

  /** Requests take turns, so one id serves them all. */
  async #ask<M extends Method>(method: M, args: ArgumentsOf<M>): Promise<Frame> {
    this.#send(1, method, args)
    for (;;) {
      const frame = await this.#nextFrame()
      const [id, event, error] = frame.message as [number, unknown, WireError | undefined]
      if (id === 0 && event !== 'refused') continue
      if (error) throw errorFromWire(error)
      return frame
    }
  }

  async #nextFrame(): Promise<Frame> {
    for (let frame; ;) {
      if (this.#failure) throw this.#failure as Error
      if ((frame = this.#reader.next())) return frame
      const next = await this.#chunks.next().catch(() => undefined)
      if (next && !next.done) this.#reader.push(next.value)
      else this.#hangUp(this.#ended())
    }
  }

  async #sendInput(streams: CallStreams): Promise<void> {
    this.#send(0, 'feedJob', [], (await nextInput(streams)) ?? Buffer.alloc(0))
  }

  #hangUp(reason: unknown): void {
    this.#failure ??= reason
    this.#socket.destroy()
  }

  #ended(): ClowderError {
    return new ClowderError(
      'DB_RESTARTED',
      `process ${this.pid} closed the environment, or ended, before the command was done. Run the command again.`,
    )
  }
}
