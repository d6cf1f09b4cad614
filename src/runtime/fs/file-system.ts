/**
 * All that the engine asks of a disk. A file's content, its length and its directory entry are each durable only
 * after a sync. Errors are thrown as Node throws them, with a `code`.
 */
export interface FileSystem {
  /** As on Windows: a removed file keeps its name while anybody has it open, and every use of that name fails. */
  readonly listsRemovedFiles?: boolean
  /** For reading and writing. Without `create`, a missing file is ENOENT. */
  open(path: string, create: boolean): OpenFile
  list(directory: string): string[]
  remove(path: string): void
  rename(from: string, to: string): void
  syncDirectory(directory: string): void
  /** The same, while the thread's event loop goes on. Without it, `syncDirectory` is used. */
  syncDirectoryInBackground?(directory: string): Promise<void>
}

/** Usable only on the thread that opened it. */
export interface OpenFile {
  /** Reads and writes return how many bytes they moved, which may be fewer than asked. */
  read(target: Uint8Array, offset: number, length: number, position: number): number
  write(source: Uint8Array, offset: number, length: number, position: number): number
  sync(): void
  /** The same, while the thread's event loop goes on. */
  syncInBackground(): Promise<void>
  size(): number
  truncate(size: number): void
  close(): void
}

/** Names another file system, which each thread loads for itself: the module exports `createFileSystem(data)`. */
export interface FileSystemSource {
  url: string
  data: unknown
}
