import type { MessagePort, Worker } from 'node:worker_threads'
import type { ActorEnd, ActorName, ActorOrder, ActorStart } from '../../src/engine/protocol.js'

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
  /** Resolves once the thread has made its reservations, or has ended. */
  online: Promise<unknown>
  onEnds: Map<number, (cause: unknown) => void>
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
    const { worker, onEnds } = this.threadOf(start.actor)
    const id = ++this.lastId
    const ended = new Promise((resolve) => onEnds.set(id, resolve)).then(onEnd)
    worker.postMessage({ id, start } satisfies ActorOrder, portsOf(start))
    return {
      threadId: worker.threadId,
      stop() {
        if (onEnds.has(id)) worker.postMessage({ id } satisfies ActorOrder)
        return ended
      },
    }
  }

  private threadOf(actor: ActorName): ActorThread {
    const known = this.threads.get(actor)
    if (known) return known
    const worker = this.spawn(actor)
    const online = new Promise((resolve) => worker.once('online', resolve).once('exit', resolve))
    const thread: ActorThread = { worker, online, onEnds: new Map() }
    const end = (id: number, cause: unknown): void => {
      thread.onEnds.get(id)?.(cause)
      thread.onEnds.delete(id)
    }
    let cause: unknown = 'its thread ended'
    worker.on('message', ({ id, crash }: ActorEnd) => end(id, crash))
    worker.on('error', (error) => (cause = error))
    worker.on('exit', () => {
      this.threads.delete(actor)
      for (const id of thread.onEnds.keys()) end(id, cause)
    })
    this.threads.set(actor, thread)
    return thread
  }
}
