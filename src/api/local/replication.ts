import { isDeepStrictEqual } from 'node:util'
import { BroadcastChannel, receiveMessageOnPort, type MessagePort } from 'node:worker_threads'
import { invalid } from '../../common/errors.js'
import { describeValue } from '../../common/printable.js'
import { is } from '../../common/options/options.js'
import { decodePosition } from '../../common/position.js'
import type { Engine } from '../../engine/engine.js'
import { Finality } from '../../engine/feed/finality.js'
import type { ArgumentsOf, MethodOf, ResultOf } from '../../engine/rpc.js'
import type { RequestWait } from '../../regions/txn/group-status.js'
import { queueMicrotask } from '../../runtime/clock.js'
import { Bell, Slot, Topic } from '../../runtime/memory/control-layout.js'
import { Procedure, repeatable, until, Wait, type Steps } from '../../runtime/memory/wait.js'
import { isBytes } from '../../common/codecs/shapes.js'
import { configuredElection, configuredJoin, configuredStart, type SiteConfig } from '../../replication/configured.js'
import { checkReadyOptions, checkSiteId, checkWaitForOptions, parseAddress } from '../../replication/options.js'
import { MAX_BODY_BYTES } from '../../replication/protocol/messages.js'
import { noticeChannelOf, type Delivery, type Notice, type ReplicationService } from '../../replication/service.js'
import type { StatusBoard } from '../../replication/status-board.js'
import type {
  ElectOptions,
  JoinOptions,
  OutgoingMessage,
  Position,
  ProcessResult,
  Replication,
  SiteStat,
  StartOptions,
  WaitOptions,
} from '../types/index.js'
import { ReplicationEvents } from '../replication-events.js'
import { newToken } from '../../runtime/ownership/index.js'
import type { EngineClient } from './engine-client.js'

type Send = (message: OutgoingMessage) => void | Promise<void>

const DEFAULT_ELECTION_MS = 5000
const microseconds = is.integer(1)

/** Those with which the site has joined its group, if it has. */
export function joinOptionsOf({ group }: Engine): JoinOptions | undefined {
  const { call } = (group.entry ?? {}) as { call?: { method: string; args: unknown[] } }
  return call?.method === 'join' ? (call.args[0] as JoinOptions) : undefined
}

/** A BroadcastChannel that keeps no event loop alive, and whose waiting messages can be handled at once. */
class Inbox<T> {
  readonly channel: BroadcastChannel
  readonly #handle: (message: T) => void
  #isClosed = false

  constructor(name: string, handle: (message: T) => void) {
    this.channel = new BroadcastChannel(name)
    this.#handle = handle
    this.channel.onmessage = (event) => handle((event as { data: T }).data)
    this.channel.unref()
  }

  drain(): void {
    // Deno cannot take a message from a BroadcastChannel early, so there each one waits for its event.
    if (process.versions.deno) return
    for (let next; !this.#isClosed && (next = receiveMessageOnPort(this.channel as unknown as MessagePort));) {
      this.#handle(next.message as T)
    }
  }

  reply(message: unknown): void {
    if (!this.#isClosed) this.channel.postMessage(message)
  }

  close(): void {
    this.#isClosed = true
    this.channel.close()
  }
}

/** What callers hold of replication. It checks their input and runs their callbacks; the actor does the rest. */
export class ReplicationHandle extends ReplicationEvents implements Replication {
  readonly #client: EngineClient
  readonly #board: StatusBoard
  /** The calls that `close` does not wait for. */
  readonly #longCalls = new Set<(error: Error) => void>()
  #notices: Inbox<Notice> | undefined
  #transport: Inbox<Delivery> | undefined
  #send: Send = () => {}
  #hasJoined = false

  constructor(client: EngineClient, board: StatusBoard, onClose: Array<() => Promise<void>>) {
    super(() => {
      client.scope.checkOpen()
      this.#listen()
    })
    this.#client = client
    this.#board = board
    onClose.push(() => this.#close())
  }

  async setTransport(envId: number, send: Send): Promise<void> {
    this.#client.scope.checkOpen()
    checkSiteId(envId)
    if (typeof send !== 'function') throw invalid(`send must be a function, not ${describeValue(send)}`)
    this.#send = send
    this.#transport ??= new Inbox(`clowderdb-${newToken()}`, (delivery) => void this.#deliver(delivery))
    const { slot } = this.#client.engine.thread
    await this.#call('setTransport', { envId, slot, channel: this.#transport.channel.name })
  }

  async start(options: StartOptions): Promise<void> {
    this.#client.scope.checkWritable()
    await this.#call('start', configuredStart(options, this.#config))
  }

  async elect(options: ElectOptions): Promise<number> {
    const { sites, timeoutMs = DEFAULT_ELECTION_MS } = configuredElection(options, this.#config)
    return this.#callAtLength('elect', sites, timeoutMs)
  }

  async processMessage(control: Uint8Array, rec: Uint8Array, envId: number): Promise<ProcessResult> {
    if (!isBytes(control) || !isBytes(rec)) throw invalid('control and rec must each be a Uint8Array, as send got them')
    if (Math.max(control.length, rec.length) > MAX_BODY_BYTES)
      throw invalid('the replication message is damaged: it is too long')
    checkSiteId(envId)
    return this.#call('processMessage', new Uint8Array(control), new Uint8Array(rec), envId)
  }

  setRequest(minMicroseconds: number, maxMicroseconds: number): void {
    if (
      !microseconds.accepts(minMicroseconds) ||
      !microseconds.accepts(maxMicroseconds) ||
      minMicroseconds > maxMicroseconds
    ) {
      const given = `${describeValue(minMicroseconds)} and ${describeValue(maxMicroseconds)}`
      throw invalid(`setRequest needs whole microseconds from 1 up, the minimum first, not ${given}`)
    }
    this.#client.step(() => this.#client.engine.group.status.setRequestWait({ minMicroseconds, maxMicroseconds }))
    this.#client.engine.thread.ring(Slot.Replication, Bell.RequestWaitChanged)
  }

  getRequest(): RequestWait {
    return this.#client.step(() => this.#board.requestWait())
  }

  async join(options: JoinOptions): Promise<void> {
    this.#client.scope.checkOpen()
    this.#client.scope.checkWritable()
    const checked = configuredJoin(options, this.#config)
    const hadJoined = this.#hasJoined
    this.#setJoined(true)
    try {
      await this.#call('join', checked)
    } catch (error) {
      // Every process that shares the environment runs the same program, and only the first joins.
      if (
        this.#client.scope.isShared &&
        isDeepStrictEqual(joinOptionsOf(this.#client.engine), structuredClone(checked))
      )
        return
      this.#setJoined(hadJoined)
      throw error
    }
  }

  async ready(options?: WaitOptions): Promise<void> {
    const { status } = this.#client.engine.group
    await this.#wait(checkReadyOptions(options), function* () {
      const wait = new Wait(() => status.isStartupDone, Topic.Group)
      wait.cancel = () => {}
      while (!status.isStartupDone) yield* until(wait)
    })
  }

  async waitFor(position: Position, options?: WaitOptions): Promise<void> {
    const end = decodePosition(position, "waitFor's argument")
    await this.#wait(checkWaitForOptions(options), () => new Finality(this.#client.engine).awaitVisible(end))
  }

  sites(): SiteStat[] {
    return this.#client.step(() => this.#board.sites())
  }

  async addSite(envId: number, address?: string): Promise<void> {
    this.#client.scope.checkWritable()
    checkSiteId(envId)
    if (address !== undefined) parseAddress(address)
    await this.#callAtLength('addSite', envId, address)
  }

  async removeSite(envId: number): Promise<void> {
    this.#client.scope.checkWritable()
    checkSiteId(envId)
    await this.#callAtLength('removeSite', envId)
  }

  async handOver(envId?: number): Promise<void> {
    this.#client.scope.checkWritable()
    if (envId !== undefined) checkSiteId(envId)
    await this.#callAtLength('handOver', envId)
  }

  async leave(): Promise<void> {
    this.#client.scope.checkWritable()
    await this.#call('leave')
    this.#setJoined(false)
  }

  get #config(): SiteConfig {
    return this.#client.engine.settings.replication
  }

  #call<M extends MethodOf<ReplicationService>>(
    method: M,
    ...args: ArgumentsOf<ReplicationService, M>
  ): Promise<ResultOf<ReplicationService, M>> {
    this.#client.scope.checkOpen()
    return this.#client.scope.track(this.#ask(method, ...args))
  }

  #callAtLength<M extends MethodOf<ReplicationService>>(
    method: M,
    ...args: ArgumentsOf<ReplicationService, M>
  ): Promise<ResultOf<ReplicationService, M>> {
    this.#client.scope.checkOpen()
    return new Promise((resolve, reject) => {
      this.#longCalls.add(reject)
      void this.#ask(method, ...args)
        .then(resolve, reject)
        .finally(() => this.#longCalls.delete(reject))
    })
  }

  /** The steps start over after a restart. */
  #wait({ signal }: WaitOptions, steps: () => Steps<void>): Promise<void> {
    const client = this.#client
    client.scope.checkOpen()
    signal?.throwIfAborted()
    const procedure = repeatable(() => new Procedure(steps()))
    return client.scope.track(client.await(procedure, client.interruptOf(signal), signal))
  }

  /** The messages and events that a call causes reach the application before its result does. */
  async #ask<M extends MethodOf<ReplicationService>>(
    method: M,
    ...args: ArgumentsOf<ReplicationService, M>
  ): Promise<ResultOf<ReplicationService, M>> {
    const result = await this.#client.membership.replicate(method, args)
    this.#transport?.drain()
    this.#notices?.drain()
    return result as ResultOf<ReplicationService, M>
  }

  async #deliver({ id, message }: Delivery): Promise<void> {
    let hasFailed = false
    try {
      await this.#send(message)
    } catch {
      hasFailed = true
    }
    this.#transport?.reply({ id, hasFailed })
  }

  #listen(): Inbox<Notice> {
    // The event is emitted in a microtask, so that a listener's error does not fail the call that caused the event.
    const announce = (notice: Notice): void => queueMicrotask(() => this.#announce(notice))
    return (this.#notices ??= new Inbox(noticeChannelOf(this.#client.engine.settings), announce))
  }

  #announce(notice: Notice): void {
    if (this.#client.scope.isClosed) return
    if (notice.event === 'newMaster') this.emit(notice.event, notice.envId)
    else if (notice.event !== 'warning') this.emit(notice.event)
    else if (this.#hasJoined) process.emitWarning(notice.problem, 'ClowderWarning')
  }

  /** A site that has joined keeps its process alive. */
  #setJoined(hasJoined: boolean): void {
    this.#hasJoined = hasJoined
    if (hasJoined) this.#listen().channel.ref()
    else this.#notices?.channel.unref()
  }

  async #close(): Promise<void> {
    for (const reject of this.#longCalls) reject(invalid('this environment handle has been closed'))
    this.#notices?.close()
    this.#transport?.drain()
    this.#transport?.close()
    if (!this.#transport) return
    await this.#client.membership.replicate('dropTransport', [this.#transport.channel.name]).catch(() => undefined)
  }
}
