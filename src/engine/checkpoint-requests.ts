import { ClowderError } from '../common/errors.js'
import { CheckpointTickets } from '../regions/buffer/checkpoint-tickets.js'
import { Bell, Slot, Topic } from '../runtime/memory/control-layout.js'
import { until, Wait, type Steps } from '../runtime/memory/wait.js'
import type { StorageAccess } from '../storage/records/storage-access.js'

// Checkpoints on request, through shared memory, so that a blocked thread can ask too. A restart forgets the requests.

/** Has the transaction actor purge and take a checkpoint, and waits for that. */
export function* requestCheckpoint({ pool, thread }: StorageAccess): Steps<void> {
  const tickets = new CheckpointTickets(pool.frames.region.words)
  const ticket = tickets.take()
  thread.ring(Slot.Transactions, Bell.Checkpoint)
  yield* until(new Wait(() => tickets.wasTried(ticket), Topic.Pages))
  if (tickets.hasSucceeded(ticket)) return
  throw new ClowderError(
    'ENOSPC',
    `a checkpoint of ${pool.dataFiles.directory.path} found no room, or could not read a file. env.checkpoint() says which.`,
  )
}

/** For the transaction actor. `checkpoint` says whether it succeeded. */
export async function serveCheckpointRequests(
  storage: StorageAccess,
  checkpoint: () => Promise<boolean>,
): Promise<void> {
  const { pool, thread } = storage
  const tickets = new CheckpointTickets(pool.frames.region.words)
  const { last } = tickets
  tickets.answer(last, await checkpoint())
  thread.broadcast(Topic.Pages)
}
