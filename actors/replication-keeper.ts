import { setTimeout as sleep } from 'node:timers/promises'
import { MessageChannel, type MessagePort, type Worker } from 'node:worker_threads'
import { codeOf } from '../src/base/errors.js'
import type { Membership } from '../src/engine/engine.js'
import { Peer, serve } from '../src/engine/rpc.js'
import { Slot } from '../src/memory/control-layout.js'
import { restarted } from '../src/memory/thread.js'
import type { StartOptions } from '../src/types/index.js'

type AnyService = Record<string, (...args: unknown[]) => unknown>

/** The first message to the replication actor's thread. */
export interface ReplicationStart extends Membership {
  serves: MessagePort
  /** Leads to the transaction actor of whichever epoch is running. */
  transactions: MessagePort
}

export interface KeeperParts {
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
export class ReplicationKeeper {
  readonly #parts: KeeperParts
  #actor: { worker: Worker; peer: Peer<AnyService> } | undefined
  #transport: unknown[] | undefined
  #entry: { method: string; args: unknown[] } | undefined
  #revival: Promise<unknown> | undefined
  #stoppedFor: Error | undefined

  constructor(parts: KeeperParts) {
    this.#parts = parts
  }

  get isRunning(): boolean {
    return this.#actor !== undefined
  }

  async call(method: string, args: unknown[]): Promise<unknown> {
    for (;;) {
      await this.#revival
      try {
        const result = await this.#send(method, args)
        this.#remember(method, args)
        return result
      } catch (error) {
        if (codeOf(error) !== 'DB_RESTARTED' || this.#stoppedFor) throw error
      }
    }
  }

  /** It gives up once `mayWait` is false, since the actor may then be waiting for a restart that will not come. */
  async shutDown(mayWait: () => boolean): Promise<void> {
    let isDone = !this.#actor
    void this.#actor?.peer
      .call('shutDown')
      .catch(() => undefined)
      .then(() => (isDone = true))
    while (!isDone && mayWait()) await sleep(1)
  }

  async stop(error: Error): Promise<void> {
    this.#stoppedFor = error
    this.#actor?.peer.abandon(error)
    await this.#actor?.worker.terminate()
    this.#actor = undefined
  }

  #send(method: string, args: unknown[]): Promise<unknown> {
    if (this.#stoppedFor) return Promise.reject(this.#stoppedFor)
    return (this.#actor ??= this.#start()).peer.call(method, ...args)
  }

  #remember(method: string, args: unknown[]): void {
    if (method === 'setTransport') this.#transport = args
    if (method === 'start') this.#entry = { method, args: [{ ...(args[0] as StartOptions), role: 'client' }] }
    if (method === 'join') [this.#entry, this.#transport] = [{ method, args }, undefined]
    if (method === 'leave') this.#entry = undefined
  }

  #start(): { worker: Worker; peer: Peer<AnyService> } {
    const { shared, spawn, askTransactions } = this.#parts
    const worker = spawn()
    const [calls, asks] = [new MessageChannel(), new MessageChannel()]
    const ask = (method: string) => (): Promise<unknown> => askTransactions(method, [])
    serve({ promote: ask('promote'), followCatalog: ask('followCatalog') }, asks.port1)
    const start: ReplicationStart = { ...shared, slot: Slot.Replication, serves: calls.port2, transactions: asks.port2 }
    worker.postMessage(start, [calls.port2, asks.port2])
    let cause: unknown = 'its thread ended'
    worker.on('error', (error) => (cause = error))
    worker.on('exit', () => this.#stoppedFor ?? this.#revive(cause))
    return { worker, peer: new Peer(calls.port1) }
  }

  #revive(cause: unknown): void {
    const { peer } = this.#actor!
    const [transport, entry] = [this.#transport, this.#entry]
    this.#actor = undefined
    this.#parts.onCrash(cause)
    const tellAgain = async (): Promise<void> => {
      if (transport) await this.#send('setTransport', transport)
      if (entry) await this.#send(entry.method, entry.args)
    }
    this.#revival = tellAgain().catch((error: unknown) => {
      if (codeOf(error) !== 'DB_RESTARTED') this.#parts.onLost(error)
    })
    peer.abandon(restarted())
  }
}
