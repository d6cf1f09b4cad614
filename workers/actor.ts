import { parentPort, workerData } from 'node:worker_threads'
import { ActorHost } from '../actors/actor-host.js'
import { FaultScope } from '../actors/fault-scope.js'
import type { CreateActor } from '../actors/running-actor.js'
import type { ActorName } from '../src/engine/protocol.js'

/** Each thread loads its own actor only. */
const ACTORS: Record<ActorName, () => Promise<CreateActor>> = {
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

void ACTORS[workerData as ActorName]().then((create) => {
  new ActorHost(parentPort!, create)
  process.on('uncaughtException', FaultScope.report).on('unhandledRejection', FaultScope.report)
})
