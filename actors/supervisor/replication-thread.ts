import { setTimeout as sleep } from 'node:timers/promises'
import { MessageChannel, type MessagePort, type Worker } from 'node:worker_threads'
import type { Membership } from '../../src/engine/engine.js'
import { Peer, serve } from '../../src/engine/rpc.js'
import { Slot } from '../../src/runtime/memory/control-layout.js'
import { Region } from '../../src/runtime/memory/region.js'
import { acrossRestarts, isRestart } from '../../src/runtime/memory/restarts.js'
import { restarted } from '../../src/runtime/memory/thread.js'
import type { TransportAddress } from '../../src/replication/service.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import { GroupState } from '../../src/regions/txn/group-state.js'
import type { StartOptions } from '../../src/api/types/index.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

type AnyService = Record<string, (...args: unknown[]) => unknown>

const TRANSACTION_CALLS = ['promote', 'followCatalog', 'checkpoint', 'holdForCopy', 'release']

/** The first message to the replication actor's thread. */
export interface ReplicationStart extends Membership {
  serves: MessagePort
  /** Leads to the transaction actor of whichever epoch is running. */
  transactions: MessagePort
}

/** The calls with which the site reached its group. They are repeated for a new actor. */
interface Entry {
  transport?: TransportAddress
  call?: { method: string; args: unknown[] }
}

export interface ReplicationThreadParts {
  shared: Omit<Membership, 'slot'>
  spawn: () => Worker
  askTransactions: (method: string, args: unknown[]) => Promise<unknown>
  onCrash: (cause: unknown) => void
  /** The successor could not reach the group again. */
  onLost: (cause: unknown) => void
}

/**
 * Starts the replication actor on first use. Unlike the other actors it outlives a restart of the engine, with its
 * connections and its role. If it crashes itself, its successor is told again how to reach the group, as a client.
 */
export class ReplicationThread {
  private readonly parts: ReplicationThreadParts
  private readonly group: GroupState
  private actor: { worker: Worker; peer: Peer<AnyService> } | undefined = undefined
  private revival: Promise<unknown> | undefined = undefined
  private stoppedFor: Error | undefined = undefined

  constructor(parts: ReplicationThreadParts) {
    this.parts = parts
    this.group = new GroupState(new Region(parts.shared.memory.replication))
  }

  get isRunning(): boolean {
    return this.actor !== undefined
  }

  get isClient(): boolean {
    return this.group.role === Role.Client
  }

  /** The token of a socket whose connections lead to the master, if this site forwards its writes. */
  async forwardingAddress(): Promise<string | undefined> {
    return this.group.forwardsWrites ? ((await this.call('forwardingAddress', [])) as string | undefined) : undefined
  }

  call(method: string, args: unknown[]): Promise<unknown> {
    const send = async (): Promise<unknown> => {
      await this.revival
      const result = await this.send(method, args)
      this.remember(method, args)
      return result
    }
    return acrossRestarts(send, () => !this.stoppedFor)
  }

  /** Replaces an actor that has died, if it had been told how to reach a group. */
  resume(): void {
    const { transport, call } = this.entry
    const tellAgain = async (): Promise<void> => {
      if (transport) await this.send('setTransport', [transport])
      if (call) await this.send(call.method, call.args)
    }
    this.revival = tellAgain().catch((error: unknown) => {
      if (!isRestart(error)) this.parts.onLost(error)
    })
  }

  /** The thread has ended, and any `send` that it had set is gone. */
  async forgetThread(slot: number): Promise<void> {
    const { transport } = this.entry
    if (transport?.slot === slot) await this.call('dropTransport', [transport.channel]).catch(() => undefined)
  }

  /** It gives up once `mayWait` is false, since the actor may then be waiting for a restart that will not come. */
  async shutDown(mayWait: () => boolean): Promise<void> {
    let isDone = !this.actor
    void this.actor?.peer
      .call('shutDown')
      .catch(() => undefined)
      .then(() => (isDone = true))
    while (!isDone && mayWait()) await sleep(Polls.UnannouncedMs)
  }

  async stop(error: Error): Promise<void> {
    this.stoppedFor = error
    this.actor?.peer.close(error)
    await this.actor?.worker.terminate()
    this.actor = undefined
  }

  private send(method: string, args: unknown[]): Promise<unknown> {
    if (this.stoppedFor) return Promise.reject(this.stoppedFor)
    return (this.actor ??= this.start()).peer.call(method, ...args)
  }

  /** It is kept in the region, where a supervisor that takes over from this one finds it. */
  private get entry(): Entry {
    return (this.group.entry as Entry | undefined) ?? {}
  }

  private set entry(entry: Entry) {
    this.group.entry = entry
  }

  private remember(method: string, args: unknown[]): void {
    if (method === 'setTransport') this.entry = { ...this.entry, transport: args[0] as TransportAddress }
    if (method === 'dropTransport' && this.entry.transport?.channel === args[0]) {
      // A successor still needs the site's id, but has no thread to send on.
      this.entry = { ...this.entry, transport: { ...this.entry.transport!, slot: 0 } }
    }
    if (method === 'start') {
      this.entry = { ...this.entry, call: { method, args: [{ ...(args[0] as StartOptions), role: 'client' }] } }
    }
    if (method === 'join') this.entry = { call: { method, args } }
    if (method === 'leave') this.entry = { transport: this.entry.transport }
  }

  private start(): { worker: Worker; peer: Peer<AnyService> } {
    const { shared, spawn, askTransactions } = this.parts
    const worker = spawn()
    const [calls, asks] = [new MessageChannel(), new MessageChannel()]
    const ask =
      (method: string) =>
      (...args: unknown[]): Promise<unknown> =>
        askTransactions(method, args)
    serve(Object.fromEntries(TRANSACTION_CALLS.map((method) => [method, ask(method)])), asks.port1)
    const start: ReplicationStart = { ...shared, slot: Slot.Replication, serves: calls.port2, transactions: asks.port2 }
    worker.postMessage(start, [calls.port2, asks.port2])
    let cause: unknown = 'its thread ended'
    worker.on('error', (error) => (cause = error))
    worker.on('exit', () => this.stoppedFor ?? this.revive(cause))
    return { worker, peer: new Peer(calls.port1) }
  }

  private revive(cause: unknown): void {
    const { peer } = this.actor!
    this.actor = undefined
    this.parts.onCrash(cause)
    this.resume()
    peer.close(restarted())
  }
}
