import { workerData, type Worker } from 'node:worker_threads'
import { FaultScope } from '../actors/fault-scope.js'
import { RECOVERERS } from '../actors/supervisor/actor-group.js'
import { ActorThreads } from '../actors/supervisor/actor-threads.js'
import { SupervisorHost } from '../actors/supervisor/supervisor-host.js'
import type { ActorName, SupervisorStart } from '../src/engine/protocol.js'
import { spawnThread } from '../src/runtime/threads/spawn.js'

const { address, needsActors } = workerData as SupervisorStart

// An actor's heap is small, and a larger young generation would only add to the resident size.
const spawnActor = (actor: ActorName): Worker => spawnThread('actor', actor, actor, { maxYoungGenerationSizeMb: 4 })

const actors = new ActorThreads(spawnActor)
if (needsActors) void actors.prepare(RECOVERERS)

new SupervisorHost({
  address,
  actors,
  spawnTool: ({ home, isOpenedByTool }) => spawnThread('tool', 'tool', { home, isOpenedByTool }),
  spawnReplication: () => spawnThread('replication', 'replication'),
  exit: () => process.exit(),
})
process.on('uncaughtException', FaultScope.report).on('unhandledRejection', FaultScope.report)
