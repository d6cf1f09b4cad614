import { once } from 'node:events'
import { parentPort, workerData } from 'node:worker_threads'
import type { Actor } from '../actors/actor.js'
import { codeOf } from '../src/common/errors.js'
import { Engine } from '../src/engine/engine.js'
import type { ActorName, ActorStart, Services } from '../src/engine/protocol.js'
import { Peer, serve } from '../src/engine/rpc.js'
import { loadFileSystem } from '../src/runtime/fs/node-file-system.js'
import { Counter } from '../src/runtime/memory/control-layout.js'

type Create = (engine: Engine, peer: <A extends ActorName>(actor: A) => Peer<Services[A]>) => Actor

/** Each thread loads its own actor only. */
const ACTORS: Record<ActorName, () => Promise<Create>> = {
  async buffer() {
    const { BufferManager } = await import('../actors/buffer/buffer-manager.js')
    return (engine, peer) => new BufferManager(engine, peer('commit'))
  },
  async commit() {
    const { GroupCommit } = await import('../actors/transaction/group-commit.js')
    return (engine) => new GroupCommit(engine)
  },
  async lock() {
    const { LockManager } = await import('../actors/lock/lock-manager.js')
    return (engine, peer) => new LockManager(engine, peer('transaction'))
  },
  async transaction() {
    const { TransactionManager } = await import('../actors/transaction/transaction-manager.js')
    return (engine, peer) => new TransactionManager(engine, peer('buffer'))
  },
}

// These two mean that the supervisor is about to end this thread. Any other error is a crash.
process.on('unhandledRejection', (error) => {
  if (codeOf(error) !== 'DB_RESTARTED' && codeOf(error) !== 'DB_RUNRECOVERY') throw error
})

async function main(): Promise<void> {
  const create = await ACTORS[workerData as ActorName]()
  const [start] = (await once(parentPort!, 'message')) as [ActorStart]
  const engine = new Engine(start, await loadFileSystem(start.settings.fileSystem))
  const { thread } = engine
  thread.epoch = thread.state
  const actor = create(engine, (callee) => new Peer(start.calls[callee]!))
  for (const port of start.serves) serve(actor, port, () => thread.counters[Counter.Messages]++)
  void thread.answerBell((bells) => void actor.answer(bells))
}

void main()
