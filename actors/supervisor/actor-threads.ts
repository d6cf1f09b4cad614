import type { MessagePort, Worker } from 'node:worker_threads'
import type { ActorEnd, ActorName, ActorOrder, ActorStart } from '../../src/engine/protocol.js'
import { setTimeout } from '../../src/runtime/clock.js'
import { isForWantOfDescriptors } from '../../src/runtime/fs/descriptors.js'
import { Polls } from '../../src/runtime/memory/pacing.js'

/** An actor that has been started. */
export interface ActorHandle {
  threadId: number
  /** When this resolves, the actor touches no file or region any more. */
  stop(): Promise<void>
}

/** Where actors run. */
export interface ActorLauncher {
  /** `onEnd` is called once, whether the actor was stopped or has crashed. */
  launch(start: ActorStart, onEnd: (cause: unknown) => void): ActorHandle
}

export const portsOf = (start: ActorStart): MessagePort[] => [...start.serves, ...Object.values(start.calls)]

interface ActorThread {
  worker: Worker
  /** Resolves once the thread has made its reservations and loaded its code, or has ended. */
  online: Promise<unknown>
  onEnds: Map<number, (cause: unknown) => void>
  /** Until the thread is ready. An order hands over ports, so it cannot be sent to a second thread. */
  heldOrders: ActorOrder[] | undefined
}

/**
 * One thread for each kind of actor, shared by all environments. One that has died is replaced when it is next needed.
 */
export class ActorThreads implements ActorLauncher {
  private readonly spawn: (actor: ActorName) => Worker
  private readonly threads = new Map<ActorName, ActorThread>()
  private lastId = 0

  constructor(spawn: (actor: ActorName) => Worker) {
    this.spawn = spawn
  }

  /** Starts these threads ahead of their use. */
  prepare(actors: readonly ActorName[]): Promise<unknown> {
    return Promise.all(actors.map((actor) => this.threadOf(actor).online))
  }

  launch(start: ActorStart, onEnd: (cause: unknown) => void): ActorHandle {
    const thread = this.threadOf(start.actor)
    const { worker, onEnds } = thread
    const id = ++this.lastId
    const ended = new Promise((resolve) => onEnds.set(id, resolve)).then(onEnd)
    send(thread, { id, start })
    return {
      threadId: worker.threadId,
      stop() {
        const held = thread.heldOrders?.find((order) => order.id === id)
        if (held) giveUp(thread, held, 'it was stopped')
        else if (onEnds.has(id)) send(thread, { id })
        return ended
      },
    }
  }

  private threadOf(actor: ActorName): ActorThread {
    const known = this.threads.get(actor)
    if (known) return known
    let onOnline!: () => void
    const online = new Promise<void>((resolve) => (onOnline = resolve))
    const thread: ActorThread = { worker: this.spawn(actor), online, onEnds: new Map(), heldOrders: [] }
    this.follow(actor, thread, onOnline)
    this.threads.set(actor, thread)
    return thread
  }

  private follow(actor: ActorName, thread: ActorThread, onOnline: () => void): void {
    const { worker, onEnds } = thread
    let cause: unknown = 'its thread ended'
    worker.on('error', (error) => (cause = error))
    worker.on('message', (message: ActorEnd | 'ready') => {
      if (message !== 'ready') return end(thread, message.id, message.crash)
      const orders = thread.heldOrders ?? []
      thread.heldOrders = undefined
      for (const order of orders) send(thread, order)
      onOnline()
    })
    worker.on('exit', () => {
      // `open` returns before the lock actor's thread has started, and the program may then use up its descriptors.
      if (actor === 'lock' && thread.heldOrders && isForWantOfDescriptors(cause)) {
        const again = (): void => this.follow(actor, Object.assign(thread, { worker: this.spawn(actor) }), onOnline)
        return void setTimeout(again, Polls.SpawnMs)
      }
      this.threads.delete(actor)
      for (const order of thread.heldOrders ?? []) giveUp(thread, order, cause)
      for (const id of onEnds.keys()) end(thread, id, cause)
      onOnline()
    })
  }
}

function end({ onEnds }: ActorThread, id: number, cause: unknown): void {
  onEnds.get(id)?.(cause)
  onEnds.delete(id)
}

/** For an actor whose order to start has not reached its thread. */
function giveUp(thread: ActorThread, { id, start }: ActorOrder, cause: unknown): void {
  thread.heldOrders = thread.heldOrders?.filter((order) => order.id !== id)
  for (const port of start ? portsOf(start) : []) port.close()
  end(thread, id, cause)
}

function send(thread: ActorThread, order: ActorOrder): void {
  if (thread.heldOrders) return void thread.heldOrders.push(order)
  try {
    thread.worker.postMessage(order, order.start ? portsOf(order.start) : [])
  } catch (error) {
    // A port is closed once the actor at its other end has crashed, and can then not be handed over.
    giveUp(thread, order, error)
  }
}
