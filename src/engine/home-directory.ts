import { Directory } from '../runtime/fs/directory.js'
import type { FileSystem } from '../runtime/fs/file-system.js'
import { directoryLoss } from '../runtime/fs/identity.js'
import type { Thread } from '../runtime/memory/thread.js'
import type { Settings } from './settings.js'

/** The environment's directory. It stops the environment rather than touch another that has come to have its path. */
export function homeDirectory(settings: Settings, fileSystem: FileSystem, thread: Thread): Directory {
  return new Directory(settings.home, fileSystem, () => {
    if (stopIfHomeIsLost(settings, thread)) throw thread.failure()
  })
}

export function stopIfHomeIsLost({ home, homeIdentity }: Settings, thread: Thread): boolean {
  const loss = homeIdentity === undefined ? undefined : directoryLoss(home, homeIdentity)
  if (loss !== undefined) thread.fail(loss)
  return loss !== undefined
}
