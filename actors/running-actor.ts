import type { MessagePort } from 'node:worker_threads'
import { codeOf } from '../src/common/errors.js'
import { Engine } from '../src/engine/engine.js'
import type { ActorName, ActorStart, Services } from '../src/engine/protocol.js'
import { Peer, serve } from '../src/engine/rpc.js'
import { nextTurn } from '../src/runtime/clock.js'
import type { FileSystem } from '../src/runtime/fs/file-system.js'
import { Counter } from '../src/runtime/memory/control-layout.js'
import { restarted } from '../src/runtime/memory/thread.js'
import type { Actor } from './actor.js'
import { FaultScope } from './fault-scope.js'
import { RevocableFileSystem } from './revocable-file-system.js'

export type CreateActor = (engine: Engine, peer: <A extends ActorName>(actor: A) => Peer<Services[A]>) => Actor

/** These two mean that the supervisor is about to stop the actor. Any other error is a crash. */
const isExpected = (error: unknown): boolean => codeOf(error) === 'DB_RESTARTED' || codeOf(error) === 'DB_RUNRECOVERY'

/** One environment's actor for one epoch, on a thread that it may share. It can be stopped wherever it waits. */
export class RunningActor {
  readonly engine: Engine
  readonly actor: Actor
  private readonly disk: RevocableFileSystem
  private readonly scope: FaultScope
  private readonly peers: Array<Peer<unknown>> = []
  private readonly ports: MessagePort[]
  private stopping: Promise<void> | undefined = undefined

  constructor(start: ActorStart, fileSystem: FileSystem, create: CreateActor, onCrash: (error: unknown) => void) {
    this.disk = new RevocableFileSystem(fileSystem)
    this.engine = new Engine(start, this.disk.fileSystem)
    this.ports = [...start.serves, ...Object.values(start.calls)]
    this.scope = new FaultScope((error) => isExpected(error) || onCrash(error))
    const { thread } = this.engine
    thread.epoch = thread.state
    const peer = <A extends ActorName>(callee: A): Peer<Services[A]> => {
      const made = new Peer<Services[A]>(start.calls[callee]!)
      this.peers.push(made)
      return made
    }
    const actor = (this.actor = this.scope.run(() => create(this.engine, peer)))
    const count = (): unknown => thread.counters[Counter.Messages]++
    for (const port of start.serves) serve(actor, port, count, (call) => this.scope.run(call))
    void this.scope.run(() => thread.answerBell((bells) => void actor.answer(bells)))
  }

  /**
   * It takes no step from now on. When this resolves it touches no file or region any more, as if its thread had ended.
   */
  stop(): Promise<void> {
    return (this.stopping ??= this.unwind())
  }

  private async unwind(): Promise<void> {
    const { engine } = this
    this.scope.close()
    engine.thread.retire()
    engine.driver.sleeper.abandon()
    for (const peer of this.peers) peer.close(restarted())
    for (const port of this.ports) port.close()
    await Promise.allSettled([this.disk.revoke(), (async () => this.actor.close())()])
    await nextTurn()
    engine.close()
  }
}
