import { once } from 'node:events'
import { parentPort, workerData } from 'node:worker_threads'
import { loadBundles, type CodeCache } from '../actors/boot/code-cache.js'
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
    const { onOwnThread } = await import('../actors/transaction/archive-link.js')
    return (engine, peer) => new TransactionManager(engine, peer('buffer'), onOwnThread)
  },
}

async function main(): Promise<void> {
  const [codeCache] = (await once(parentPort!, 'message')) as [CodeCache | undefined]
  if (codeCache) loadBundles(codeCache)
  const { ActorHost } = await import('../actors/actor-host.js')
  const { FaultScope } = await import('../actors/fault-scope.js')
  new ActorHost(parentPort!, await ACTORS[workerData as ActorName]())
  process.on('uncaughtException', FaultScope.report).on('unhandledRejection', FaultScope.report)
}

void main()
