// The command's operations, as calls of a session. A job runs on the server, and its client follows it: each
// `followJob` is answered with the next thing that the job has to say or ask.
import { EnvironmentHandle } from '../../api/environment.js'
import { LocalBackend } from '../../api/local/backend.js'
import { invalid } from '../../common/errors.js'
import { Fifo } from '../../common/fifo.js'
import { cached } from '../../common/lists.js'
import { malformed } from '../../remote/frames.js'
import type { Request } from '../../remote/server/connection.js'
import type { Calls, ServedSession } from '../../remote/server/session.js'
import type { OperationName } from '../operations/index.js'
import type { CallStreams, JobNews } from './connection.js'
import { LocalConnection } from './local-connection.js'

interface Queued {
  news: JobNews
  bytes?: Buffer
  /** Called when the client asks for the next. */
  onTaken?: () => void
  error?: unknown
}

/** The jobs of one session, which take turns. */
class Jobs {
  private readonly connection: LocalConnection
  private readonly queue = new Fifo<Queued>()
  private follower: { request: Request; done: () => void } | undefined = undefined
  private lastSent: Queued | undefined = undefined
  private onInput: ((bytes: Buffer) => void) | undefined = undefined
  private isBusy = false

  constructor(session: ServedSession) {
    const { membership, engine } = session.host.backend.client
    const backend = new LocalBackend(membership, engine.settings.timeouts, async () => {})
    this.connection = new LocalConnection(new EnvironmentHandle(backend, engine.settings.home))
    session.onEnd.push(() => this.connection.close())
  }

  start(name: string, args: unknown): void {
    if (this.isBusy) throw invalid("a tool's calls must take turns")
    this.isBusy = true
    void this.connection
      .call(name as OperationName, args as never, this.streams())
      .then(
        (result: unknown): Queued => ({ news: { result } }),
        (error: unknown): Queued => ({ news: { result: undefined }, error }),
      )
      .then((last) => {
        this.isBusy = false
        this.say(last)
      })
  }

  follow(request: Request): Promise<void> {
    if (this.follower) throw malformed('a job is followed twice at once')
    this.lastSent?.onTaken?.()
    return new Promise((done) => {
      this.follower = { request, done }
      this.deliver()
    })
  }

  /** No bytes mean the end of the input. */
  feed(bytes: Buffer): void {
    const { onInput } = this
    if (!onInput) throw malformed('input has come that no job asked for')
    this.onInput = undefined
    onInput(bytes)
  }

  private streams(): CallStreams {
    const next = (): Promise<IteratorResult<Buffer>> =>
      new Promise((resolve) => {
        this.onInput = (value) => resolve(value.length > 0 ? { value } : { done: true, value: undefined })
        this.say({ news: 'wantsInput' })
      })
    return {
      input: { next },
      output: (bytes) => new Promise((onTaken) => this.say({ news: 'output', bytes, onTaken })),
      progress: (progress) => this.queue.length > 0 || this.say({ news: { progress } }),
    }
  }

  private say(queued: Queued): void {
    this.queue.push(queued)
    this.deliver()
  }

  private deliver(): void {
    if (!this.follower || this.queue.length === 0) return
    const { request, done } = this.follower
    const queued = (this.lastSent = this.queue.shift()!)
    this.follower = undefined
    try {
      if ('error' in queued) throw queued.error
      request.answer(queued.news, [queued.bytes])
    } catch (error) {
      request.fail(error)
    }
    done()
  }
}

const jobsBySession = new WeakMap<ServedSession, Jobs>()
const jobsOf = (session: ServedSession): Jobs => cached(jobsBySession, session, () => new Jobs(session))

export const JOB_CALLS: Calls = {
  startJob: (session, _, name, args) => jobsOf(session).start(name, args),
  followJob: (session, request) => jobsOf(session).follow(request),
  feedJob: (session, request) => jobsOf(session).feed(request.part(0)),
}
