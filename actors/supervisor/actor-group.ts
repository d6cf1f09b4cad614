import { MessageChannel, type MessagePort } from 'node:worker_threads'
import type { Membership } from '../../src/engine/engine.js'
import type { ActorName, ActorStart, Services } from '../../src/engine/protocol.js'
import { Peer } from '../../src/engine/rpc.js'
import { Slot, ThreadWord, threadWord } from '../../src/runtime/memory/control-layout.js'
import { restarted } from '../../src/runtime/memory/thread.js'
import { portsOf, type ActorHandle, type ActorLauncher } from './actor-threads.js'

export const ACTOR_SLOTS: Record<ActorName, Slot> = {
  transaction: Slot.Transactions,
  buffer: Slot.Buffers,
  commit: Slot.Commits,
  lock: Slot.Locks,
}
export const ACTOR_NAMES = Object.keys(ACTOR_SLOTS) as ActorName[]

/** The actors that each actor calls. Each pair has a channel of its own. */
const CALLS: Record<ActorName, ActorName[]> = {
  buffer: ['commit'],
  commit: [],
  lock: ['transaction'],
  transaction: ['buffer'],
}

/** Recovery does not need the lock actor, whose start would take a core from those that `open` waits for. */
export const RECOVERERS: ActorName[] = ['transaction', 'buffer', 'commit']

/** One environment's actors of one epoch. */
export class ActorGroup {
  private readonly handles: ActorHandle[] = []
  private readonly peers = new Map<ActorName, Peer<unknown>>()
  /** For the actors that have not been given theirs yet. */
  private readonly starts = new Map<ActorName, ActorStart>()
  private readonly launcher: ActorLauncher
  private readonly onCrash: (actor: ActorName, error: unknown) => void
  private stoppedFor: Error | undefined = undefined

  constructor(launcher: ActorLauncher, onCrash: (actor: ActorName, error: unknown) => void) {
    this.launcher = launcher
    this.onCrash = onCrash
  }

  /** Starts every actor, and resolves when they have recovered. */
  async recover(shared: Omit<Membership, 'slot'>): Promise<void> {
    if (this.stoppedFor) throw this.stoppedFor
    const starts = this.starts
    for (const actor of ACTOR_NAMES) {
      starts.set(actor, { ...shared, slot: ACTOR_SLOTS[actor], actor, serves: [], calls: {} })
    }
    const portTo = (actor: ActorName): MessagePort => {
      const { port1, port2 } = new MessageChannel()
      starts.get(actor)!.serves.push(port2)
      return port1
    }
    for (const [actor, start] of starts) {
      this.peers.set(actor, new Peer(portTo(actor)))
      for (const callee of CALLS[actor]) start.calls[callee] = portTo(callee)
    }
    for (const actor of RECOVERERS) this.start(actor)
    await this.peer('transaction').call('recover')
    for (const actor of starts.keys()) this.start(actor)
  }

  peer<A extends ActorName>(actor: A): Peer<Services[A]> {
    return this.peers.get(actor) as Peer<Services[A]>
  }

  /** When this resolves, no actor has any I/O under way. */
  async stop(error: Error = restarted()): Promise<void> {
    this.stoppedFor ??= error
    const stops = this.handles.map((handle) => handle.stop())
    for (const peer of this.peers.values()) peer.close(error)
    for (const port of [...this.starts.values()].flatMap(portsOf)) port.close()
    this.starts.clear()
    await Promise.all(stops)
  }

  private start(actor: ActorName): void {
    const start = this.starts.get(actor)!
    const handle = this.launcher.launch(start, (cause) => this.stoppedFor ?? this.onCrash(actor, cause))
    new Int32Array(start.memory.control)[threadWord(start.slot) + ThreadWord.NodeThreadId] = handle.threadId
    this.handles.push(handle)
    this.starts.delete(actor)
  }
}
