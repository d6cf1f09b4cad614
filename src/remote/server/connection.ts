import type { Duplex } from 'node:stream'
import { ClowderError } from '../../common/errors.js'
import { nextTick } from '../../runtime/clock.js'
import { Channel } from '../channel.js'
import { malformed, type Frame, type Part, type Parts } from '../frames.js'
import {
  ANSWER_LIMITS,
  CANCELLED,
  errorToWire,
  REQUEST_LIMITS,
  RequestFlag,
  SESSION_LIMITS,
  type Method,
  type WireError,
} from '../protocol.js'

/** No request is started while this much is waiting to be read. */
const CONGESTED_BYTES = 1024 * 1024
/** While none is started it still reads this far, to see if the client has gone. */
const READ_AHEAD_BYTES = 256 * 1024
/** Reads with no transaction wait for nobody but the disk, so holding up those behind them can cause no deadlock. */
const MAX_PLAIN_READS = 16
/** Answers go out after this many, so that the client works on some while the server works on the next. */
const ANSWERS_PER_WRITE = 32

/** A request that has been started. It is answered once. */
export class Request {
  readonly id: number
  readonly parts: Parts
  readonly bytes: number
  isAnswered = false
  isPlainRead = false
  /** What a failure tells the client of the request's transaction. */
  txn: { readonly flags: number } | undefined = undefined
  private readonly flags: number
  private readonly connection: ServedConnection

  constructor(connection: ServedConnection, id: number, flags: number, { parts, bytes }: Frame) {
    this.connection = connection
    this.id = id
    this.flags = flags
    this.parts = parts
    this.bytes = bytes
  }

  get blocks(): boolean {
    return (this.flags & RequestFlag.Blocks) !== 0
  }

  get isRepeat(): boolean {
    return (this.flags & RequestFlag.IsRepeat) !== 0
  }

  part(index: number): Buffer {
    const part = this.parts[index]
    if (!part) throw malformed(`it lacks part ${index}`)
    return part
  }

  /** The parts are copied before it returns. A call that does not use this is answered with what it returns. */
  answer(result: unknown, parts?: readonly Part[]): void {
    const position = this.connection.handler.position()
    this.connection.finish(this, position ? [this.id, result, undefined, position] : [this.id, result], parts)
  }

  fail(error: unknown): void {
    if (this.connection.handler.mustHangUp(error)) this.connection.close()
    const wire: WireError = { ...errorToWire(error), txnFlags: this.txn?.flags }
    this.connection.finish(this, [this.id, undefined, wire], undefined)
  }

  /** Aborted if the client cancels the request. */
  cancellation(): AbortSignal {
    return this.connection.signalFor(this.id)
  }

  /** For a read with no transaction, which may need much memory until it is answered. */
  markPlainRead(): void {
    this.isPlainRead = true
    this.connection.plainReads++
  }
}

export interface RequestHandler {
  /** Nothing has been checked. */
  run(request: Request, method: unknown, args: unknown[]): unknown
  /** What a client that reads from its own copy must wait for, to see every commit that has been answered. Else 0. */
  position(): number
  /** Whether the failure means that the client should look for another server, and not hear of it. */
  mustHangUp(error: unknown): boolean
  /** The call that the client's thread was blocked in has been answered. */
  onUnblocked(): void
  /** Called once. */
  onClose(): void
}

/** The server's end of a byte stream. It starts requests in order, and bounds what its client can make it hold. */
export class ServedConnection {
  plainReads = 0
  isClosed = false
  private readonly stream: Duplex
  readonly handler: RequestHandler
  private readonly channel: Channel
  private readonly signals = new Map<number, AbortController>()
  private unanswered = 0
  private unansweredBytes = 0
  private holds = 0
  private isPumping = false
  private isFlushDue = false

  constructor(stream: Duplex, handler: RequestHandler) {
    this.stream = stream
    this.handler = handler
    this.channel = new Channel(ANSWER_LIMITS, REQUEST_LIMITS, (bytes) => void (stream.writable && stream.write(bytes)))
    stream.on('data', this.onData)
    stream.on('drain', () => this.pump())
    for (const event of ['end', 'error', 'close']) stream.on(event, () => this.close())
  }

  /** Nothing more is answered, since what fails from here on fails only because the session is ending. */
  close(): void {
    if (this.isClosed) return
    this.isClosed = true
    this.channel.dropShortcut()
    this.channel.flush(false)
    this.stream.destroy()
    this.handler.onClose()
  }

  /** Ends this connection, and gives its stream to the other. */
  becomeShortcutOf(other: ServedConnection): void {
    if (other.isClosed) return this.close()
    this.isClosed = true
    this.stream.off('data', this.onData)
    this.handler.onClose()
    other.channel.takeShortcut(this.stream, this.channel.mainReader, () => other.pump())
    other.pump()
  }

  /** Starts no further request until the promise has resolved. */
  async holdFor(work: Promise<unknown>): Promise<void> {
    this.holds++
    await work
    this.holds--
    this.pump()
  }

  announce(event: string, data: unknown): void {
    this.send([0, event, data], undefined)
  }

  /** It lasts until `forgetSignal`, or until the request of that number is answered. */
  signalFor(number: number): AbortSignal {
    const controller = new AbortController()
    this.signals.set(number, controller)
    return controller.signal
  }

  forgetSignal(number: number): void {
    if (this.signals.size > 0) this.signals.delete(number)
  }

  cancel(number: number): void {
    this.signals.get(number)?.abort(new ClowderError(CANCELLED, 'the call has been cancelled'))
  }

  finish(request: Request, message: unknown[], parts: readonly Part[] | undefined): void {
    if (request.isAnswered) return
    if (request.blocks) this.handler.onUnblocked()
    // If the result cannot be sent, this throws, and the request fails with that error.
    if (request.id !== 0) this.send(message, parts)
    request.isAnswered = true
    this.unanswered--
    this.unansweredBytes -= request.bytes
    if (this.signals.size > 0) this.signals.delete(request.id)
    if (request.isPlainRead && this.plainReads-- === MAX_PLAIN_READS) this.flushSoon()
  }

  private send(message: unknown[], parts: readonly Part[] | undefined): void {
    if (this.isClosed) return
    if (this.unreadBytes > SESSION_LIMITS.unreadBytes) return this.close()
    const { channel } = this
    channel.add(message, parts)
    if (channel.unsentFrames > ANSWERS_PER_WRITE || channel.unsentBytes >= CONGESTED_BYTES) this.flush()
    else this.flushSoon()
  }

  private get unreadBytes(): number {
    return this.stream.writableLength + this.channel.unsentBytes
  }

  /** A client that is blocked has sent its last request the main way, and hears nothing by the other. */
  private flush(): void {
    if (!this.isClosed) this.channel.flush(this.channel.cameByShortcut)
  }

  private flushSoon(): void {
    if (this.isFlushDue) return
    this.isFlushDue = true
    nextTick(this.onTick)
  }

  private readonly onData = (chunk: Buffer): void => {
    this.channel.push(chunk)
    this.pump()
  }

  private readonly onTick = (): void => {
    this.isFlushDue = false
    this.flush()
    if (this.channel.heldBytes > 0) this.pump()
  }

  private get mayStart(): boolean {
    const isCongested = this.stream.writableNeedDrain && this.unreadBytes >= CONGESTED_BYTES
    return !this.isClosed && this.holds === 0 && this.plainReads < MAX_PLAIN_READS && !isCongested
  }

  private pump(): void {
    if (this.isPumping) return
    this.isPumping = true
    try {
      for (let frame; this.mayStart && (frame = this.channel.next());) this.start(frame)
    } catch (error) {
      this.announce('refused', errorToWire(error))
      this.close()
    }
    this.isPumping = false
    if (this.isClosed) return
    if (!this.mayStart && this.channel.heldBytes > READ_AHEAD_BYTES) this.stream.pause()
    else if (this.stream.isPaused()) this.stream.resume()
  }

  private start(frame: Frame): void {
    const { message } = frame
    const { 0: id, 1: method, 2: flags } = message
    if (!Number.isSafeInteger(id) || typeof flags !== 'number') throw malformed('it is no request')
    const request = new Request(this, id as number, flags, frame)
    const isOverLimit =
      this.unanswered >= SESSION_LIMITS.unansweredCalls || this.unansweredBytes >= SESSION_LIMITS.unansweredBytes
    this.unanswered++
    this.unansweredBytes += frame.bytes
    try {
      if (isOverLimit && !ENDS_CALLS.has(method)) throw tooManyCalls()
      const result = this.handler.run(request, method, message.slice(3))
      if (request.isAnswered) return
      if (!(result instanceof Promise)) return request.answer(result)
      result.then((value) => request.answer(value)).catch((error: unknown) => request.fail(error))
    } catch (error) {
      request.fail(error)
    }
  }
}

/** The waiting calls may be waiting for one of these, and each object can be ended only once. */
const ENDS_CALLS = new Set<unknown>(['cancel', 'commit', 'abort', 'putLock', 'release'] satisfies Method[])

const tooManyCalls = (): ClowderError =>
  new ClowderError('ENOMEM', 'too many calls of this thread are waiting in the owner. Await some before making more.')
