import type { FileSystem, FileSystemSource } from './file-system.js'

/** It is kept out of the core, which the engine's threads load in a way that allows no `import()`. */
export async function importFileSystem(source: FileSystemSource): Promise<FileSystem> {
  const module = (await import(source.url)) as { createFileSystem(data: unknown): FileSystem }
  return module.createFileSystem(source.data)
}
