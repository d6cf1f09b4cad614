import type { Thread } from '../memory/thread.js'
import { Wait, type Steps } from '../memory/wait.js'

/** A file or a directory. */
export interface Syncable {
  sync(): void
  syncInBackground(): Promise<void>
}

/** File work that yields whatever must be synced before it goes on, or nothing to let other work run. */
export type Syncing<T> = Generator<Syncable | undefined, T, void>

export function withBlockingSyncs<T>(work: Syncing<T>): T {
  let progress = work.next()
  while (!progress.done) {
    try {
      progress.value?.sync()
    } catch (error) {
      progress = work.throw(error)
      continue
    }
    progress = work.next()
  }
  return progress.value
}

/** For an actor, whose thread serves other environments while a slow disk syncs. */
export function* withBackgroundSyncs<T>(thread: Thread, work: Syncing<T>): Steps<T> {
  let progress = work.next()
  while (!progress.done) {
    const failure = progress.value ? yield* awaitSync(thread, progress.value) : void (yield)
    progress = failure ? work.throw(failure.error) : work.next()
  }
  return progress.value
}

function* awaitSync(thread: Thread, target: Syncable): Steps<{ error: unknown } | undefined> {
  let failure: { error: unknown } | undefined
  let isDone = false
  void target
    .syncInBackground()
    .catch((error: unknown) => (failure = { error }))
    .then(() => {
      isDone = true
      thread.wake(thread.slot)
    })
  while (!isDone) yield new Wait(() => isDone)
  return failure
}
