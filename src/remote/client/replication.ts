import { EventEmitter } from 'node:events'
import { checkListener } from '../../api/local/replication.js'
import type { JoinOptions, Replication } from '../../api/types/index.js'
import { invalid } from '../../common/errors.js'
import { queueMicrotask } from '../../runtime/clock.js'
import type { SessionClient } from './client.js'
import { query } from './session.js'

const byHand = (call: string): Promise<never> =>
  Promise.reject(
    invalid(`${call} is for carrying messages by hand, which a process that shares the environment cannot. Use join.`),
  )

/** Replication as a process sees it that does not run the site. */
export class RemoteReplication implements Replication {
  readonly #client: SessionClient
  readonly #events = new EventEmitter()
  #hasJoined = false

  constructor(client: SessionClient, onClose: Array<() => void>) {
    const hear = (name: string, data: unknown): void => {
      // In a microtask, since the event may come in the middle of a blocking call.
      if (name === 'replication') queueMicrotask(() => this.#announce(...(data as [string, number])))
    }
    this.#client = client
    client.session.onEvent.add(hear)
    onClose.push(() => {
      client.session.onEvent.delete(hear)
      this.#setJoined(false)
    })
  }

  setTransport = (): Promise<never> => byHand('setTransport')
  start = (): Promise<never> => byHand('start')
  elect = (): Promise<never> => byHand('elect')
  processMessage = (): Promise<never> => byHand('processMessage')

  setRequest(minMicroseconds: number, maxMicroseconds: number): void {
    this.#callSync('setRequest', minMicroseconds, maxMicroseconds)
  }

  getRequest(): { minMicroseconds: number; maxMicroseconds: number } {
    return this.#callSync('getRequest')
  }

  async join(options: JoinOptions): Promise<void> {
    await this.#call('join', options)
    this.#setJoined(true)
  }

  async leave(): Promise<void> {
    await this.#call('leave')
    this.#setJoined(false)
  }

  on(event: string, listener: (envId: number) => void): this {
    this.#client.scope.checkOpen()
    checkListener(event, listener)
    this.#events.on(event, listener)
    return this
  }

  off(event: string, listener: (envId: number) => void): this {
    checkListener(event, listener)
    this.#events.off(event, listener)
    return this
  }

  async #call<T>(name: string, ...args: unknown[]): Promise<T> {
    const client = this.#client
    client.scope.checkOpen()
    return client.scope.track(client.ask<T>(query('replication', client.handle, name, args)))
  }

  #callSync<T>(name: string, ...args: unknown[]): T {
    return this.#client.askSync(query('replication', this.#client.handle, name, args))
  }

  #announce(event: string, envId: number): void {
    if (!this.#client.scope.isClosed) this.#events.emit(event, ...(envId === undefined ? [] : [envId]))
  }

  /** A site that has joined keeps its process alive. */
  #setJoined(hasJoined: boolean): void {
    if (hasJoined !== this.#hasJoined) this.#client.session.hold(hasJoined ? 1 : -1)
    this.#hasJoined = hasJoined
  }
}
