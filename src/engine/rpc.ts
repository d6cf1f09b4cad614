import { expose, releaseProxy, wrap, type Endpoint, type Remote } from 'comlink'
import { errorFromData, errorToData, type ErrorData } from '../common/errors.js'

type Reply = { value: unknown } | { error: ErrorData }
interface Dispatcher {
  call(method: string, args: unknown[]): Promise<Reply>
}

export type MethodOf<Service> = keyof Service & string
export type ArgumentsOf<Service, M extends keyof Service> = Service[M] extends (...args: infer A) => unknown ? A : never
export type ResultOf<Service, M extends keyof Service> = Service[M] extends (...args: never) => infer R
  ? Awaited<R>
  : never

/** A MessagePort or a BroadcastChannel, used raw: comlink's own adapter for Node leaks ports. */
export type Channel = Pick<EventTarget, 'addEventListener'> & { postMessage(message: never): void }

/** Answers calls on the channel, each inside `within`. Errors travel as data, since comlink would drop their codes. */
export function serve(
  service: object,
  channel: Channel,
  onMessage?: (answered: Promise<unknown>) => void,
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
      onMessage?.(reply)
      return reply
    },
  }
  expose(dispatcher, channel as unknown as Endpoint)
}

/** Calls to a service, wherever it runs. */
export interface Caller<Service> {
  call<M extends MethodOf<Service>>(method: M, ...args: ArgumentsOf<Service, M>): Promise<ResultOf<Service, M>>
}

/** A service on another thread. comlink's calls never settle if that thread dies, so `abandon` settles them. */
export class Peer<Service> implements Caller<Service> {
  private readonly remote: Remote<Dispatcher>
  /** Each use of a proxy's property would make another proxy. */
  private readonly send: Remote<Dispatcher>['call']
  private readonly pending = new Set<(error: Error) => void>()
  private readonly onBusy: ((isBusy: boolean) => void) | undefined
  private abandonedFor: Error | undefined = undefined
  private isClosed = false

  constructor(channel: Channel, onBusy?: (isBusy: boolean) => void) {
    this.remote = wrap<Dispatcher>(channel as unknown as Endpoint)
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
   * Abandons it for good. Call it before closing the channel: comlink would otherwise keep the unanswered calls'
   * memory, and post on the channel when the proxy is collected.
   */
  close(error: Error): void {
    this.abandon(error)
    if (!this.isClosed) this.remote[releaseProxy]()
    this.isClosed = true
  }

  abandon(error: Error): void {
    this.abandonedFor ??= error
    for (const reject of this.pending) reject(error)
    this.pending.clear()
  }
}
