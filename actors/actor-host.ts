import type { MessagePort } from 'node:worker_threads'
import { messageOf } from '../src/common/errors.js'
import { Serial } from '../src/common/serial.js'
import type { ActorEnd, ActorOrder, ActorStart } from '../src/engine/protocol.js'
import { reclaimSharedMemory } from '../src/engine/shared-memory.js'
import { loadOwnFileSystem } from '../src/engine/own-file-system.js'
import { RunningActor, type CreateActor } from './running-actor.js'

/** Runs one kind of actor for every environment, on the supervisor's orders. */
export class ActorHost {
  private readonly port: MessagePort
  private readonly create: CreateActor
  private readonly running = new Map<number, RunningActor>()
  /** Loading a file system takes a turn, and an order to stop must not overtake the start. */
  private readonly orders = new Serial()

  constructor(port: MessagePort, create: CreateActor) {
    this.port = port
    this.create = create
    port.on('message', ({ id, start }: ActorOrder) => {
      void this.orders.run(async () => (start ? this.start(id, start) : void this.stop(id)))
    })
    port.postMessage('ready')
  }

  private async start(id: number, start: ActorStart): Promise<void> {
    try {
      const fileSystem = await loadOwnFileSystem(start.settings)
      const onCrash = (error: unknown): void => void this.stop(id, messageOf(error))
      this.running.set(id, new RunningActor(start, fileSystem, this.create, onCrash))
      this.tellIfShared()
    } catch (error) {
      this.report({ id, crash: messageOf(error) })
    }
  }

  private async stop(id: number, crash?: string): Promise<void> {
    const actor = this.running.get(id)
    if (!actor) return
    this.running.delete(id)
    this.tellIfShared()
    await actor.stop()
    reclaimSharedMemory(actor.engine.memory)
    this.report({ id, crash })
  }

  private tellIfShared(): void {
    for (const { engine } of this.running.values()) engine.thread.isShared = this.running.size > 1
  }

  private report(end: ActorEnd): void {
    this.port.postMessage(end)
  }
}
