import { handleClosed, type HandleScope } from '../../api/handle-scope.js'
import { AbortListeners } from '../../common/abort-listeners.js'
import { ClowderError, errorFromData } from '../../common/errors.js'
import { nextTick, nowMs, wallClockMs } from '../../runtime/clock.js'
import { Channel } from '../channel.js'
import { FrameReader, type Frame, type Part, type Parts } from '../frames.js'
import {
  ANSWER_LIMITS,
  CANCELLED,
  errorFromWire,
  newSessionName,
  RECEIPTS_KEPT_MS,
  REQUEST_LIMITS,
  RequestFlag,
  type ArgumentsOf,
  type Method,
  type WireError,
} from '../protocol.js'
import { CallSites } from './call-sites.js'
import { Link, type LinkNews, type LinkTarget } from './link.js'
import { ShortcutDialler } from './shortcut.js'

/** Requests go out after this many, so that the server works on some while the caller makes the next. */
const REQUESTS_PER_WRITE = 32
const BYTES_PER_WRITE = 256 * 1024

/** A request before it is sent. Its parts must stay as they are until it is answered. */
export class Query {
  readonly method: Method
  readonly args: unknown[]
  parts: readonly Part[] | undefined = undefined
  /** If set, it makes sense on that connection only, and is DB_RESTARTED when that is lost. Else it is sent again. */
  generation = 0
  /** For one that depends on a receipt: the time of day at which that may have been written. */
  writtenAtMs = 0
  signal: AbortSignal | undefined = undefined
  /** What the server knows the signal by, if not by the request's own id. */
  signalNumber = 0
  /** Set if this handle's `close` ends the request, and does not let it finish. */
  endsWith: HandleScope | undefined = undefined
  /** Whether a profile gets the caller's stack with it. */
  isSampled = false
  /** Hears of an error before the caller does. `txnFlags` are the server's, if it has answered. */
  onFailure: ((error: unknown, txnFlags: number | undefined) => void) | undefined = undefined

  constructor(method: Method, args: unknown[]) {
    this.method = method
    this.args = args
  }

  with(parts: readonly Part[]): this {
    this.parts = parts
    return this
  }

  on(generation: number): this {
    this.generation = generation
    return this
  }

  sampled(isSampled: boolean): this {
    this.isSampled = isSampled
    return this
  }

  until(signal: AbortSignal | undefined, endsWith = this.endsWith): this {
    this.signal = signal
    this.endsWith = endsWith
    return this
  }
}

export const query = <M extends Method>(method: M, ...args: ArgumentsOf<M>): Query => new Query(method, args)

export interface Answer {
  readonly result: unknown
  readonly parts: Parts
  /** Of the connection on which it came. */
  readonly generation: number
  /** For another site: a place in the log that is past every commit which had been answered by then. */
  readonly position: number
}

/** Work of several requests, written once for async and blocking callers. An error is thrown in at its `yield`. */
export type Exchange<T> = Generator<Query, T, Answer>

interface Pending {
  readonly query: Query
  readonly flags: number
  resolve(answer: Answer): void
  reject(error: unknown): void
  stopListening: (() => void) | undefined
  /** When a connection was first lost under it. */
  lostAtMs?: number
}

const COMMITTING = new Set<Method>([
  ...(['commit', 'findDatabase', 'removeDatabase', 'renameDatabase', 'createIndex', 'dropIndex'] as const),
  ...(['turnFeed', 'acknowledge', 'removeConsumer'] as const),
])

const mayCommit = ({ method, writtenAtMs }: Query): boolean => writtenAtMs !== 0 || COMMITTING.has(method)

/** An outcome that the client has made up, since the server is gone. */
const losses = new WeakSet<object>()

export const isLoss = (error: unknown): boolean => losses.has(error as object)

/** One thread's requests to the process that runs the engine, whichever that is from time to time. */
export class Session {
  /** Counts connections. What was made on the server under an earlier one is gone. */
  generation = 1
  isConnected = false
  /** Otherwise to the directory's owner. */
  readonly leadsToMaster: boolean
  readonly callSites = new CallSites()
  readonly signals = new AbortListeners()
  /** Called outside any request's turn, perhaps inside a blocking call. */
  readonly onEvent = new Set<(event: string, data: unknown) => void>()
  /** For a caller that reads from a copy: waits until that has the server's log up to a position. */
  catchingUp: { run(position: number): Promise<void>; runSync(position: number): void } | undefined = undefined
  private readonly link: Link
  private readonly patienceMs: number
  private readonly name = newSessionName()
  private readonly shortcuts: ShortcutDialler
  private channel = this.newChannel()
  /** Whether a blocking call is under way, so that only the link can bring answers. */
  private isBlocked = false
  private hasHeardServer = false
  private readonly pending = new Map<number, Pending>()
  /** Sent after the greeting on each connection, in their order. */
  private readonly standing = new Map<unknown, Query>()
  private lastNumber = 0
  private holds = 0
  private isFlushDue = false
  private failure: ClowderError | undefined = undefined
  private onEnd: (() => void) | undefined = undefined

  constructor(target: LinkTarget) {
    this.leadsToMaster = 'masterOf' in target
    this.patienceMs = 'owner' in target ? Infinity : target.patienceMs
    this.link = new Link(target, (news) => this.hear(news))
    this.shortcuts = new ShortcutDialler('owner' in target ? target.owner.home : target.masterOf, this.name)
    this.greet()
  }

  get hasFailed(): boolean {
    return this.failure !== undefined
  }

  get hasPending(): boolean {
    return this.pending.size > 0
  }

  /** The first of `count` numbers that no request or object has had. */
  takeNumbers(count = 1): number {
    return (this.lastNumber += count) - count + 1
  }

  ask(query: Query): Promise<Answer> {
    const { catchingUp } = this
    const answered = new Promise<Answer>((resolve, reject) =>
      this.send({ query, flags: 0, resolve, reject, stopListening: undefined }),
    )
    if (!catchingUp || !mayCommit(query)) return answered
    return answered.then((answer) => catchingUp.run(answer.position).then(() => answer))
  }

  /** Answers to async requests are taken in meanwhile, and their callers go on afterwards. */
  askSync(query: Query): Answer {
    let answer: Answer | undefined
    let failure: { error: unknown } | undefined
    const resolve = (given: Answer): unknown => (answer = given)
    const reject = (error: unknown): unknown => (failure = { error })
    const wasBlocked = this.isBlocked
    this.isBlocked = true
    try {
      this.send({ query, flags: RequestFlag.Blocks, resolve, reject, stopListening: undefined })
      while (!answer) {
        if (failure) throw failure.error
        this.flush()
        this.link.receiveSync()
      }
    } finally {
      this.isBlocked = wasBlocked
    }
    if (this.catchingUp && mayCommit(query)) this.catchingUp.runSync(answer.position)
    return answer
  }

  async run<T>(exchange: Exchange<T>): Promise<T> {
    let step = exchange.next()
    while (!step.done) {
      let answer: Answer
      try {
        answer = await this.ask(step.value)
      } catch (error) {
        step = exchange.throw(error)
        continue
      }
      step = exchange.next(answer)
    }
    return step.value
  }

  runSync<T>(exchange: Exchange<T>): T {
    let step = exchange.next()
    while (!step.done) {
      let answer: Answer
      try {
        answer = this.askSync(step.value)
      } catch (error) {
        step = exchange.throw(error)
        continue
      }
      step = exchange.next(answer)
    }
    return step.value
  }

  /** For a request that needs no answer. It is not sent again. */
  tell(query: Query): void {
    if (this.failure || (query.generation !== 0 && query.generation !== this.generation)) return
    this.write(0, query, 0)
  }

  /** Tells it now, and on each later connection until `forget`. With `isForLater`, only on those. */
  keep(key: unknown, query: Query, isForLater = false): void {
    if (!isForLater) this.tell(query)
    this.standing.set(key, query)
  }

  forget(key: unknown): void {
    this.standing.delete(key)
  }

  /** Keeps the event loop alive, as an unanswered request does, until it is called with -1. */
  hold(change: 1 | -1): void {
    this.holds += change
    if (this.holds === (change === 1 ? 1 : 0)) this.link.keepEventLoopAlive(change === 1)
  }

  loss(): ClowderError {
    if (this.failure) return this.failure
    const reason = this.leadsToMaster ? 'the master has gone' : 'the process that owned the environment has ended'
    const error = new ClowderError('DB_RESTARTED', `${reason}, and with it what was under way. Try again.`)
    losses.add(error)
    return error
  }

  /** Resolves when this thread no longer keeps the directory open. */
  async close(): Promise<void> {
    if (this.failure) return
    this.hold(1)
    this.channel.dropShortcut()
    this.channel.flush(false)
    this.link.close()
    await new Promise<void>((resolve) => (this.onEnd = resolve))
  }

  private send(pending: Pending): void {
    const { query } = pending
    if (this.failure || (query.generation !== 0 && query.generation !== this.generation)) {
      return this.fail(pending, this.loss(), undefined)
    }
    const id = this.takeNumbers()
    if (query.isSampled) this.sendCallSite()
    this.write(id, query, pending.flags)
    this.pending.set(id, pending)
    if (pending.flags === 0) this.hold(1)
    if (query.signal) pending.stopListening = this.signals.add(query.signal, () => this.cancel(id, query))
  }

  private sendCallSite(): void {
    const stack = this.callSites.capture()
    if (stack) this.tell(query('callSite', stack.frames, stack.enclosed))
  }

  private cancel(id: number, { signalNumber }: Query): void {
    this.tell(query('cancel', signalNumber || id))
  }

  private write(id: number, { method, args, parts }: Query, flags: number): void {
    const { channel } = this
    channel.add([id, method, flags, ...args], parts)
    if (channel.unsentFrames > REQUESTS_PER_WRITE || channel.unsentBytes >= BYTES_PER_WRITE) return this.flush()
    if (this.isFlushDue) return
    nextTick(this.onTick)
    this.isFlushDue = true
  }

  private readonly onTick = (): void => {
    this.isFlushDue = false
    this.flush()
  }

  private flush(): void {
    const { channel, isBlocked } = this
    if (channel.unsentBytes === 0 || this.failure) return
    channel.flush(!isBlocked)
    if (isBlocked || !this.hasHeardServer || !this.shortcuts.countWrite()) return
    this.shortcuts.dial(this.generation, (socket) => {
      if (channel !== this.channel || this.failure) socket.destroy()
      else channel.takeShortcut(socket, new FrameReader(ANSWER_LIMITS), () => this.receive())
    })
  }

  private newChannel(): Channel {
    const { generation } = this
    return new Channel(REQUEST_LIMITS, ANSWER_LIMITS, (bytes) => this.link.send(generation, bytes))
  }

  private greet(): void {
    this.tell(query('hello', this.name, process.pid, this.generation))
  }

  private hear(news: LinkNews): void {
    if (this.failure) return
    if (!('type' in news)) {
      this.hasHeardServer = true
      this.channel.push(news)
      return this.receive()
    }
    this.hasHeardServer = false
    this.isConnected = news.type === 'connected'
    this.shortcuts.noteConnection(news.type === 'connected' ? news.token : undefined)
    if (news.type === 'connected') this.announce('connected', news.isOwnProcess)
    else if (news.type === 'lost') this.startOver()
    else if (news.type === 'failed') this.end(errorFromData(news.error))
    else this.end(new ClowderError('EINVAL', 'this environment handle has been closed'))
  }

  private receive(): void {
    for (let frame; !this.failure && (frame = this.channel.next());) this.dispatch(frame)
  }

  private dispatch({ message, parts }: Frame): void {
    const {
      0: id,
      1: result,
      2: error,
      3: position = 0,
    } = message as [number, unknown, WireError | undefined, number | undefined]
    if (id === 0) return result === 'refused' ? this.end(errorFromWire(error!)) : this.announce(result as string, error)
    const pending = this.take(id)
    if (!pending) return
    if (!error) return pending.resolve({ result, parts, generation: this.generation, position })
    const { signal } = pending.query
    this.fail(pending, error.code === CANCELLED && signal ? signal.reason : errorFromWire(error), error.txnFlags ?? 0)
  }

  private take(id: number): Pending | undefined {
    const pending = this.pending.get(id)
    if (!pending) return undefined
    this.pending.delete(id)
    pending.stopListening?.()
    if (pending.flags === 0) this.hold(-1)
    return pending
  }

  private fail(pending: Pending, error: unknown, txnFlags: number | undefined): void {
    pending.query.onFailure?.(error, txnFlags)
    pending.reject(error)
  }

  /** Requests keep their order, so writes with no transaction take their locks in the order of the calls. */
  private startOver(): void {
    this.generation++
    this.channel.dropShortcut()
    this.channel = this.newChannel()
    this.greet()
    for (const query of this.standing.values()) this.write(0, query, 0)
    for (const [id, pending] of [...this.pending]) {
      const { query, flags } = pending
      const givesUp = nowMs() - (pending.lostAtMs ??= nowMs()) > this.patienceMs
      if (givesUp || query.generation !== 0 || mayHaveLostReceipt(query)) {
        this.fail(this.take(id)!, query.generation !== 0 ? this.loss() : unanswered(query), undefined)
        continue
      }
      // There may be no next server to cancel it. One that may have committed must still hear its outcome.
      if (!mayCommit(query) && (query.signal?.aborted || query.endsWith?.isClosed)) {
        this.fail(this.take(id)!, query.signal?.aborted ? query.signal.reason : handleClosed(), undefined)
        continue
      }
      this.write(id, query, flags | RequestFlag.IsRepeat)
      if (query.signal?.aborted) this.cancel(id, query)
    }
    this.announce('lost', undefined)
  }

  private announce(event: string, data: unknown): void {
    if (event === 'stacks' || event === 'lost') this.callSites.isWanted = data === true
    for (const listener of this.onEvent) listener(event, data)
  }

  private end(failure: ClowderError): void {
    this.failure = failure
    this.generation++
    for (const id of [...this.pending.keys()]) this.fail(this.take(id)!, failure, undefined)
    this.channel.dropShortcut()
    this.link.dispose()
    this.onEnd?.()
  }
}

/** Only a process that was stopped for days in the middle of a commit comes to this. */
export const mayHaveLostReceipt = ({ writtenAtMs }: Query): boolean =>
  writtenAtMs !== 0 && wallClockMs() - writtenAtMs > RECEIPTS_KEPT_MS / 2

export const unanswered = ({ writtenAtMs }: Query): ClowderError =>
  writtenAtMs === 0
    ? new ClowderError('DB_REP_UNAVAIL', 'no master has answered in time. Try again when a majority of sites is up.')
    : new ClowderError(
        'DB_REP_UNKNOWN_OUTCOME',
        'the process that ran this commit has gone, and no other has said in time whether it happened. Read it back.',
      )
