import type { FileSystem } from '../runtime/fs/file-system.js'
import { loadFileSystem } from '../runtime/fs/node-file-system.js'
import type { Settings } from './settings.js'

const skip = (): void => {}
const skipInBackground = (): Promise<void> => Promise.resolve()

const withoutSyncs = (real: FileSystem): FileSystem => ({
  ...real,
  open: (...args) => Object.assign(real.open(...args), { sync: skip, syncInBackground: skipInBackground }),
  syncDirectory: skip,
  syncDirectoryInBackground: skipInBackground,
})

/** For the environment's own files. A temporary one's are never synced, but a backup of it is. */
export async function loadOwnFileSystem({ fileSystem, isTemporary }: Settings): Promise<FileSystem> {
  const real = await loadFileSystem(fileSystem)
  return isTemporary ? withoutSyncs(real) : real
}
