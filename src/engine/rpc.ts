import { MessagePort } from 'node:worker_threads'
import { expose, releaseProxy, wrap, type Endpoint, type Remote } from 'comlink'
import { errorFromData, errorToData, type ErrorData } from '../common/errors.js'
import { onMessage, type Channel } from '../runtime/threads/messages.js'

type Listener = (event: { data: unknown }) => void
type Reply = { value: unknown } | { error: ErrorData }
interface Dispatcher {
  call(method: string, args: unknown[]): Promise<Reply>
}

export type MethodOf<Service> = keyof Service & string
export type ArgumentsOf<Service, M extends keyof Service> = Service[M] extends (...args: infer A) => unknown ? A : never
export type ResultOf<Service, M extends keyof Service> = Service[M] extends (...args: never) => infer R
  ? Awaited<R>
  : never

function endpointOf(channel: Channel): Endpoint {
  let stop: (() => void) | undefined
  return {
    postMessage: (message: unknown) => channel.postMessage(message),
    // comlink adds one listener, and takes only the data from an event.
    addEventListener: (_, listener) => (stop = onMessage(channel, (data) => (listener as Listener)({ data }))),
    removeEventListener: () => stop?.(),
  }
}

/** Answers calls on the channel, each inside `within`. Errors travel as data, since comlink would drop their codes. */
export function serve(
  service: object,
  channel: Channel,
  onCall?: (answered: Promise<unknown>) => void,
  within = (call: () => Promise<Reply>) => call(),
): void {
  async function answer(method: string, args: unknown[]): Promise<Reply> {
    try {
      return { value: await (service as Record<string, (...args: unknown[]) => unknown>)[method](...args) }
    } catch (error) {
      return { error: errorToData(error) }
    }
  }
  const dispatcher: Dispatcher = {
    call(method, args) {
      const reply = within(() => answer(method, args))
      onCall?.(reply)
      return reply
    },
  }
  expose(dispatcher, endpointOf(channel))
}

/** Calls to a service, wherever it runs. */
export interface Caller<Service> {
  call<M extends MethodOf<Service>>(method: M, ...args: ArgumentsOf<Service, M>): Promise<ResultOf<Service, M>>
}

/** A service on another thread. comlink's calls never settle if that thread dies, so `abandon` settles them. */
export class Peer<Service> implements Caller<Service> {
  private readonly port: MessagePort | undefined
  private readonly remote: Remote<Dispatcher>
  /** Each use of a proxy's property would make another proxy. */
  private readonly send: Remote<Dispatcher>['call']
  private readonly pending = new Set<(error: Error) => void>()
  private readonly onBusy: ((isBusy: boolean) => void) | undefined
  private abandonedFor: Error | undefined = undefined
  private isClosed = false

  constructor(channel: Channel, onBusy?: (isBusy: boolean) => void) {
    this.port = channel instanceof MessagePort ? channel : undefined
    this.remote = wrap<Dispatcher>(endpointOf(channel))
    this.send = this.remote.call
    this.onBusy = onBusy
  }

  call<M extends MethodOf<Service>>(method: M, ...args: ArgumentsOf<Service, M>): Promise<ResultOf<Service, M>> {
    return new Promise((resolve, reject) => {
      if (this.abandonedFor) throw this.abandonedFor
      if (this.pending.add(reject).size === 1) this.onBusy?.(true)
      const answer = (reply: Reply): void => {
        if (this.pending.delete(reject) && this.pending.size === 0) this.onBusy?.(false)
        if ('error' in reply) reject(errorFromData(reply.error))
        else resolve(reply.value as ResultOf<Service, M>)
      }
      this.send(method, args).then(answer, (error: unknown) => answer({ error: errorToData(error) }))
    })
  }

  /**
   * Abandons it for good, and closes a port. Call it before closing a BroadcastChannel: comlink would otherwise keep the unanswered calls'
   * memory, and post on the channel when the proxy is collected.
   */
  close(error: Error): void {
    this.abandon(error)
    if (!this.isClosed) this.remote[releaseProxy]()
    this.port?.close()
    this.isClosed = true
  }

  abandon(error: Error): void {
    this.abandonedFor ??= error
    for (const reject of this.pending) reject(error)
    this.pending.clear()
  }
}
