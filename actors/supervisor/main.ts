import type { Worker } from 'node:worker_threads'
import type { ActorName } from '../../src/engine/protocol.js'
import type { SupervisorAddress } from '../../src/engine/supervisor-lease.js'
import { spawnActorThread, spawnThread } from '../../src/runtime/threads/spawn.js'
import { FaultScope } from '../fault-scope.js'
import { RECOVERERS } from './actor-group.js'
import { ActorThreads } from './actor-threads.js'
import { SupervisorHost } from './supervisor-host.js'

/**
 * Makes this thread the supervisors'. `early` is the transaction actor's thread, if that has been started and given the
 * cache.
 */
export function runSupervisors(address: SupervisorAddress, codeCache: unknown, early: Worker | undefined): void {
  const actors = new ActorThreads((actor: ActorName) => {
    const worker = early ?? spawnActorThread(actor)
    if (!early) worker.postMessage(codeCache)
    early = undefined
    return worker
  })
  if (early) void actors.prepare(RECOVERERS)
  new SupervisorHost({
    address,
    actors,
    spawnServer: (home, isCommand) =>
      isCommand ? spawnThread('tool', 'tool', home) : spawnThread('sessions', 'sessions', home),
    spawnReplication: () => spawnThread('replication', 'replication'),
    exit: () => process.exit(),
  })
  process.on('uncaughtException', FaultScope.report).on('unhandledRejection', FaultScope.report)
}
