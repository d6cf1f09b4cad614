import path from 'node:path'
import { ClowderError, codeOf, isStackOverflow, messageOf, type ErrorCode } from '../../common/errors.js'
import type { FileSystem, OpenFile } from './file-system.js'
import { withBlockingSyncs, type Syncing } from './syncing.js'

const CODES: Record<string, ErrorCode> = {
  ENOSPC: 'ENOSPC',
  EDQUOT: 'ENOSPC',
  EFBIG: 'ENOSPC',
  ENOENT: 'ENOENT',
  EACCES: 'EACCES',
  EPERM: 'EACCES',
  EROFS: 'EACCES',
  ERR_ACCESS_DENIED: 'EACCES',
  EMFILE: 'ENOMEM',
  ENFILE: 'ENOMEM',
}

/** The name that a file has for a moment before it is removed, where the system would otherwise keep its own taken. */
const DISCARDED = /^\.clowderdb-removed-[0-9a-z]+$/
const discardedName = (): string => `.clowderdb-removed-${Math.floor(Math.random() * 2 ** 52).toString(36)}`

/** A call that the disk refused for want of room. Unlike a failed sync it has lost nothing, and may be made again. */
export class NoRoomError extends ClowderError {}

export function ioError(action: string, file: string, cause: unknown): ClowderError {
  if (isStackOverflow(cause)) throw cause
  const code = CODES[codeOf(cause) ?? ''] ?? 'EIO'
  const Kind = code === 'ENOSPC' && action !== 'sync' ? NoRoomError : ClowderError
  return new Kind(code, `could not ${action} ${file} (${messageOf(cause)})`, { cause })
}

function guarded<T>(action: string, file: string, call: () => T): T {
  try {
    return call()
  } catch (error) {
    throw ioError(action, file, error)
  }
}

/** An open file whose reads and writes are whole, and whose errors are coded and name it. */
export class File {
  readonly path: string
  private readonly file: OpenFile

  constructor(filePath: string, file: OpenFile) {
    this.path = filePath
    this.file = file
  }

  /** Returns fewer than `length` only at the end of the file. */
  read(target: Uint8Array, offset: number, length: number, position: number): number {
    let done = 0
    try {
      for (let moved = -1; done < length && moved !== 0; done += moved) {
        moved = this.file.read(target, offset + done, length - done, position + done)
      }
    } catch (error) {
      throw ioError('read', this.path, error)
    }
    return done
  }

  write(source: Uint8Array, offset: number, length: number, position: number): void {
    try {
      for (let done = 0; done < length;) {
        const moved = this.file.write(source, offset + done, length - done, position + done)
        if (moved === 0) throw new Error('the disk took no bytes')
        done += moved
      }
    } catch (error) {
      throw ioError('write', this.path, error)
    }
  }

  sync(): void {
    guarded('sync', this.path, () => this.file.sync())
  }

  async syncInBackground(): Promise<void> {
    try {
      await this.file.syncInBackground()
    } catch (error) {
      throw ioError('sync', this.path, error)
    }
  }

  size(): number {
    return guarded('measure', this.path, () => this.file.size())
  }

  truncate(size: number): void {
    guarded('truncate', this.path, () => this.file.truncate(size))
  }

  close(): void {
    guarded('close', this.path, () => this.file.close())
  }
}

/** The environment's directory. Files are named relative to it. */
export class Directory {
  readonly path: string
  private readonly fileSystem: FileSystem
  private readonly prefix: string
  /** Throws if the path no longer leads to the directory that was opened. It comes before every use of a name. */
  readonly checkPlace: () => void

  constructor(directory: string, fileSystem: FileSystem, checkPlace = (): void => {}, prefix = '') {
    this.path = directory
    this.checkPlace = checkPlace
    this.prefix = prefix
    this.fileSystem = fileSystem
  }

  pathOf(name: string): string {
    return path.join(this.path, this.prefix + name)
  }

  /** The same directory, where every name that is given has this put before it. */
  withPrefix(prefix: string): Directory {
    return new Directory(this.path, this.fileSystem, this.checkPlace, prefix)
  }

  open(name: string, create: boolean): File {
    const file = this.pathOf(name)
    return this.inPlace('open', file, () => new File(file, this.fileSystem.open(file, create)))
  }

  openIfPresent(name: string): File | undefined {
    try {
      return this.open(name, false)
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined
      throw error
    }
  }

  list(): string[] {
    return this.inPlace('list', this.path, () => this.fileSystem.list(this.path))
  }

  remove(name: string): void {
    const file = this.pathOf(name)
    if (!this.fileSystem.listsRemovedFiles) return this.inPlace('remove', file, () => this.fileSystem.remove(file))
    // Another thread may have it open. Under a new name it is in nobody's way while it lingers.
    this.inPlace('remove', file, () => this.fileSystem.rename(file, path.join(this.path, discardedName())))
    for (const discarded of this.list().filter((other) => DISCARDED.test(other))) {
      try {
        this.fileSystem.remove(path.join(this.path, discarded))
      } catch {
        // It has been removed before and is still open, or else the next removal tries again.
      }
    }
  }

  rename(from: string, to: string): void {
    this.inPlace('replace', this.pathOf(to), () => this.fileSystem.rename(this.pathOf(from), this.pathOf(to)))
  }

  sync(): void {
    this.inPlace('sync', this.path, () => this.fileSystem.syncDirectory(this.path))
  }

  async syncInBackground(): Promise<void> {
    if (!this.fileSystem.syncDirectoryInBackground) return this.sync()
    this.checkPlace()
    try {
      await this.fileSystem.syncDirectoryInBackground(this.path)
    } catch (error) {
      throw ioError('sync', this.path, error)
    }
  }

  readWhole(name: string): Buffer | undefined {
    const file = this.openIfPresent(name)
    if (!file) return undefined
    try {
      const content = Buffer.alloc(file.size())
      return content.subarray(0, file.read(content, 0, content.length, 0))
    } finally {
      file.close()
    }
  }

  /** After a crash the file has its old content or its new one; after the return, the new one. */
  replaceWhole(name: string, content: Uint8Array): void {
    withBlockingSyncs(this.replacing(name, content))
  }

  /** The same, with the syncs left to the caller. */
  *replacing(name: string, content: Uint8Array): Syncing<void> {
    const draft = `${name}.new`
    const file = this.open(draft, true)
    try {
      file.truncate(0)
      file.write(content, 0, content.length, 0)
      yield file
    } finally {
      file.close()
    }
    this.rename(draft, name)
    yield this
  }

  private inPlace<T>(action: string, file: string, call: () => T): T {
    this.checkPlace()
    return guarded(action, file, call)
  }
}
