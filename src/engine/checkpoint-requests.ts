import { ClowderError } from '../common/errors.js'
import { BufferWord } from '../regions/buffer/buffer-layout.js'
import { Bell, Slot, Topic } from '../runtime/memory/control-layout.js'
import { until, Wait, type Steps } from '../runtime/memory/wait.js'
import type { StorageAccess } from '../storage/records/storage-access.js'

// Checkpoints on request, through shared memory, so that a blocked thread can ask too. A restart forgets the requests.

/** Has the transaction actor purge and take a checkpoint, and waits for that. */
export function* requestCheckpoint({ pool, thread }: StorageAccess): Steps<void> {
  const { words } = pool.frames.region
  const ticket = Atomics.add(words, BufferWord.CheckpointsAsked, 1) + 1
  thread.ring(Slot.Transactions, Bell.Checkpoint)
  yield* until(new Wait(() => Atomics.load(words, BufferWord.CheckpointsTried) >= ticket, Topic.Pages))
  if (Atomics.load(words, BufferWord.CheckpointsTaken) >= ticket) return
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
  const { words } = pool.frames.region
  const asked = Atomics.load(words, BufferWord.CheckpointsAsked)
  const raise = (word: BufferWord): unknown => Atomics.store(words, word, Math.max(asked, words[word]))
  if (await checkpoint()) raise(BufferWord.CheckpointsTaken)
  raise(BufferWord.CheckpointsTried)
  thread.broadcast(Topic.Pages)
}
