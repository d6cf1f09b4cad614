import type { Socket } from 'node:net'
import { BroadcastChannel, threadId } from 'node:worker_threads'
import { ClowderError, errorFromData, invalid } from '../common/errors.js'
import type { Attachment, Hello, MemberService, SupervisorReport } from '../engine/protocol.js'
import { Peer, type ArgumentsOf, type Caller, type MethodOf, type ResultOf } from '../engine/rpc.js'
import { acrossRestarts } from '../runtime/memory/restarts.js'
import { connectToOwner, newToken } from '../runtime/ownership/index.js'
import { SupervisorTask } from './supervisor-thread.js'

const gone = (): ClowderError => new ClowderError('DB_RESTARTED', 'the supervisor has gone')

/** Calls to one supervisor. It keeps the event loop alive only while one is unanswered. */
class Line extends Peer<MemberService> {
  readonly channel: BroadcastChannel

  constructor(name: string) {
    const channel = new BroadcastChannel(name)
    super(channel, (isBusy) => (isBusy ? channel.ref() : channel.unref()))
    this.channel = channel
    channel.unref()
  }

  override close(): void {
    super.close(gone())
    this.channel.close()
  }
}

/** A member's way to its supervisor and, if it has a standby, to each that takes over from that one. */
export class SupervisorLink implements Caller<MemberService> {
  /** Called when there is no supervisor any more, and there will be none. */
  onLost: () => void = () => this.abandon(gone())
  readonly #socket: Socket
  #line = new Line(`clowderdb-${newToken()}`)
  #standby: SupervisorTask | undefined
  /** Resolves when the standby has released the directory. */
  #retirement: Promise<void> | undefined
  #onReport: (report: SupervisorReport) => void = () => {}
  #isStandingBy = false
  #isClosed = false

  private constructor(socket: Socket) {
    this.#socket = socket
    socket.on('close', () => this.#isStandingBy || this.onLost())
  }

  /** Undefined if the directory has no owner. */
  static async connect(home: string): Promise<SupervisorLink | undefined> {
    const socket = await connectToOwner(home)
    return socket && new SupervisorLink(socket)
  }

  get isLost(): boolean {
    return this.#socket.destroyed && !this.#isStandingBy
  }

  /** Rejects with DB_RESTARTED if the supervisor has gone or is going. */
  async attach(isGuest: boolean): Promise<Attachment> {
    await greet(this.#socket, { join: this.#line.channel.name, isGuest })
    const attachment = await this.call('attach', threadId)
    if (attachment.ticket !== undefined) {
      await this.#startStandby(attachment)
      await this.#line.call('watchStandby')
      this.#isStandingBy = true
    }
    this.#socket.unref()
    return attachment
  }

  /** If the supervisor dies before it answers, the call is sent again to its successor. */
  async call<M extends MethodOf<MemberService>>(
    method: M,
    ...args: ArgumentsOf<MemberService, M>
  ): Promise<ResultOf<MemberService, M>> {
    let line: Line
    return acrossRestarts(
      () => (line = this.#line).call(method, ...args),
      () => line !== this.#line,
    )
  }

  /**
   * Sends a call whose answer comes by other means, since this thread is about to block. Calling the result sends it
   * again if a successor has taken over meanwhile.
   */
  post<M extends MethodOf<MemberService>>(method: M, ...args: ArgumentsOf<MemberService, M>): () => void {
    // Deno cannot take a message early, so a blocked thread would never hear of a successor.
    if (process.versions.deno && this.#standby) {
      throw invalid(
        'on Deno this call cannot block, since another worker has opened the environment first. Use the async call.',
      )
    }
    let line: Line | undefined
    const send = (): void => {
      for (let report; (report = this.#standby?.takeReport());) this.#onReport(report)
      if (line === this.#line) return
      line = this.#line
      line.call(method, ...args).catch(() => undefined)
    }
    send()
    return send
  }

  abandon(error: Error): void {
    this.#line.abandon(error)
  }

  /** The member has detached, or the environment has failed, or the member never got as far as using it. */
  async close(): Promise<void> {
    this.#isClosed = true
    this.#line.close()
    this.#socket.destroy()
    if (!this.#standby) return
    if (!this.#isStandingBy) this.#standby.cancel()
    this.#standby.ref()
    await this.#retirement
  }

  async #startStandby(attachment: Attachment): Promise<void> {
    let retired: () => void
    const retirement = new Promise<void>((resolve) => (retired = resolve))
    await new Promise<void>((standing, failed) => {
      this.#onReport = (report) => {
        if ('standing' in report) return standing()
        if ('channel' in report) return this.#switchTo(report.channel)
        // When an owner dies, the folder of sockets may be removed with it.
        if ('error' in report) failed(this.#socket.destroyed ? gone() : errorFromData(report.error))
        retired()
      }
      SupervisorTask.start({ standBy: attachment }, this.#onReport).then((standby) => {
        this.#standby = standby
        this.#retirement = retirement.then(() => {
          standby.close()
          this.onLost()
        })
      }, failed)
    })
    this.#standby!.unref()
  }

  #switchTo(channel: string): void {
    if (this.#isClosed || !this.#isStandingBy) return this.abandon(gone())
    const old = this.#line
    this.#line = new Line(channel)
    old.close()
  }
}

/** Ends when the supervisor answers or hangs up. */
function greet(socket: Socket, hello: Hello): Promise<unknown> {
  return new Promise((resolve) => {
    socket.once('data', resolve).once('close', resolve)
    socket.write(`${JSON.stringify(hello)}\n`)
  })
}
