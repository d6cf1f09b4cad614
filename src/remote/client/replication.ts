import { ReplicationEvents } from '../../api/replication-events.js'
import type { JoinOptions, Position, Replication, SiteStat, WaitOptions } from '../../api/types/index.js'
import { invalid } from '../../common/errors.js'
import { decodePosition } from '../../common/position.js'
import { checkReadyOptions, checkWaitForOptions } from '../../replication/options.js'
import { queueMicrotask } from '../../runtime/clock.js'
import type { SessionClient } from './client.js'
import { query } from './session.js'

const byHand = (call: string): Promise<never> =>
  Promise.reject(
    invalid(`${call} is for carrying messages by hand, which a process that shares the environment cannot. Use join.`),
  )

/** Replication as a process sees it that does not run the site. */
export class RemoteReplication extends ReplicationEvents implements Replication {
  readonly #client: SessionClient
  #hasJoined = false

  constructor(client: SessionClient, onClose: Array<() => void>) {
    super(() => client.scope.checkOpen())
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

  async ready(options?: WaitOptions): Promise<void> {
    await this.#wait(undefined, checkReadyOptions(options))
  }

  async waitFor(position: Position, options?: WaitOptions): Promise<void> {
    decodePosition(position, "waitFor's argument")
    await this.#wait(position, checkWaitForOptions(options))
  }

  sites(): SiteStat[] {
    return this.#callSync('sites')
  }

  addSite(envId: number, address?: string): Promise<void> {
    return this.#call('addSite', envId, address)
  }

  removeSite(envId: number): Promise<void> {
    return this.#call('removeSite', envId)
  }

  handOver(envId?: number): Promise<void> {
    return this.#call('handOver', envId)
  }

  /** `close` does not wait for it. It ends when the owner closes the handle. */
  async #wait(position: Position | undefined, { signal }: WaitOptions): Promise<void> {
    const client = this.#client
    client.scope.checkOpen()
    signal?.throwIfAborted()
    await client.ask(query('awaitSite', client.handle, position).until(signal))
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
    if (!this.#client.scope.isClosed) this.emit(event, ...(envId === undefined ? [] : [envId]))
  }

  /** A site that has joined keeps its process alive. */
  #setJoined(hasJoined: boolean): void {
    if (hasJoined !== this.#hasJoined) this.#client.session.hold(hasJoined ? 1 : -1)
    this.#hasJoined = hasJoined
  }
}
