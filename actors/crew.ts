import { MessageChannel, type MessagePort, type Worker } from 'node:worker_threads'
import type { Membership } from '../src/engine/engine.js'
import type { ActorName, ActorStart, Services } from '../src/engine/protocol.js'
import { Peer } from '../src/engine/rpc.js'
import { Slot } from '../src/memory/control-layout.js'
import { restarted } from '../src/memory/thread.js'

export const ACTOR_SLOTS: Record<ActorName, Slot> = {
  transaction: Slot.Transactions,
  buffer: Slot.Buffers,
  lock: Slot.Locks,
}
const NAMES = Object.keys(ACTOR_SLOTS) as ActorName[]

/** Whom each actor asks. Each pair has a channel of its own. */
const CALLS: Record<ActorName, ActorName[]> = {
  buffer: ['transaction'],
  lock: ['transaction'],
  transaction: ['buffer'],
}

/** The actors' threads of one epoch. They start loading their code at once, and get the regions later. */
export class Crew {
  readonly #workers = new Map<ActorName, Worker>()
  readonly #peers = new Map<ActorName, Peer<unknown>>()
  #stoppedFor: Error | undefined

  constructor(spawn: (actor: ActorName) => Worker, onCrash: (actor: ActorName, error: unknown) => void) {
    for (const actor of NAMES) {
      const worker = spawn(actor)
      let cause: unknown = 'its thread ended'
      worker.on('error', (error) => (cause = error))
      worker.on('exit', () => this.#stoppedFor ?? onCrash(actor, cause))
      this.#workers.set(actor, worker)
    }
  }

  get isStarted(): boolean {
    return this.#peers.size > 0
  }

  start(shared: Omit<Membership, 'slot'>): void {
    if (this.#stoppedFor) throw this.#stoppedFor
    const starts = new Map<ActorName, ActorStart>()
    for (const actor of NAMES) starts.set(actor, { ...shared, slot: ACTOR_SLOTS[actor], actor, serves: [], calls: {} })
    const portTo = (actor: ActorName): MessagePort => {
      const { port1, port2 } = new MessageChannel()
      starts.get(actor)!.serves.push(port2)
      return port1
    }
    for (const [actor, start] of starts) {
      this.#peers.set(actor, new Peer(portTo(actor)))
      for (const callee of CALLS[actor]) start.calls[callee] = portTo(callee)
    }
    for (const [actor, start] of starts) {
      this.#workers.get(actor)!.postMessage(start, [...start.serves, ...Object.values(start.calls)])
    }
  }

  peer<A extends ActorName>(actor: A): Peer<Services[A]> {
    return this.#peers.get(actor) as Peer<Services[A]>
  }

  /** When this resolves, none of their I/O is under way. */
  async stop(error: Error = restarted()): Promise<void> {
    this.#stoppedFor ??= error
    for (const peer of this.#peers.values()) peer.abandon(error)
    await Promise.all([...this.#workers.values()].map((worker) => worker.terminate()))
  }
}
