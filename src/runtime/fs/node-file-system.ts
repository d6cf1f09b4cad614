import fs from 'node:fs'
import { codeOf } from '../../common/errors.js'
import { lenders, refillSpares, withDescriptor, type Lender } from './descriptors.js'
import type { FileSystem, FileSystemSource, OpenFile } from './file-system.js'
import { identityFrom } from './identity.js'
import { syncByName, syncByNameBlocking, syncsByName } from './sync-by-name.js'

const GIVEN_UP = -1

const openDescriptor = (path: string, flags: number): number => withDescriptor(() => fs.openSync(path, flags))
const identityBehind = (descriptor: number): string => identityFrom(fs.fstatSync(descriptor, { bigint: true }))

function closeDescriptor(descriptor: number): void {
  fs.closeSync(descriptor)
  refillSpares()
}

class NodeFile implements OpenFile, Lender {
  private readonly path: string
  private descriptor: number
  /** Noted when the descriptor is given up, so that no other file is taken for this one later. */
  private identity = ''
  private callsInBackground = 0

  constructor(path: string, create: boolean) {
    this.path = path
    this.descriptor = openDescriptor(path, fs.constants.O_RDWR | (create ? fs.constants.O_CREAT : 0))
    lenders.add(this)
  }

  read(target: Uint8Array, offset: number, length: number, position: number): number {
    return fs.readSync(this.fd, target, offset, length, position)
  }

  write(source: Uint8Array, offset: number, length: number, position: number): number {
    return fs.writeSync(this.fd, source, offset, length, position)
  }

  sync(): void {
    if (!syncsByName()) return fs.fdatasyncSync(this.fd)
    try {
      syncByNameBlocking(this.path, identityBehind(this.fd))
    } catch (error) {
      this.unlessRemoved(error)
    }
  }

  syncInBackground(): Promise<void> {
    if (syncsByName()) return syncByName(this.path, identityBehind(this.fd)).catch((error) => this.unlessRemoved(error))
    return new Promise((resolve, reject) => {
      fs.fdatasync(this.fd, (error) => {
        this.callsInBackground--
        if (error) reject(error)
        else resolve()
      })
      this.callsInBackground++
    })
  }

  size(): number {
    return fs.fstatSync(this.fd).size
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.fd, size)
  }

  close(): void {
    if (lenders.delete(this)) closeDescriptor(this.descriptor)
    this.descriptor = GIVEN_UP
    this.identity = ''
  }

  giveUpDescriptor(): boolean {
    if (this.callsInBackground > 0) return false
    this.identity = identityBehind(this.descriptor)
    lenders.delete(this)
    fs.closeSync(this.descriptor)
    this.descriptor = GIVEN_UP
    return true
  }

  /** Another thread may have removed the file, which then needs no sync. */
  private unlessRemoved(error: unknown): void {
    if (codeOf(error) !== 'ENOENT' || fs.fstatSync(this.fd).nlink > 0) throw error
  }

  private get fd(): number {
    return this.descriptor === GIVEN_UP ? this.reopen() : this.descriptor
  }

  private reopen(): number {
    const descriptor = openDescriptor(this.path, fs.constants.O_RDWR)
    if (identityBehind(descriptor) !== this.identity) {
      closeDescriptor(descriptor)
      throw Object.assign(new Error('the file has been closed or replaced'), { code: 'EBADF' })
    }
    lenders.add(this)
    return (this.descriptor = descriptor)
  }
}

export const nodeFileSystem: FileSystem = {
  listsRemovedFiles: process.platform === 'win32',
  open: (path, create) => new NodeFile(path, create),
  remove: (path) => fs.unlinkSync(path),
  rename: (from, to) => fs.renameSync(from, to),

  list(directory) {
    const names = withDescriptor(() => fs.readdirSync(directory))
    refillSpares()
    return names
  },

  syncDirectory(directory) {
    // Windows refuses, and NTFS journals directory entries by itself.
    if (process.platform === 'win32') return
    if (syncsByName()) return syncByNameBlocking(directory)
    const fd = openDescriptor(directory, fs.constants.O_RDONLY)
    try {
      fs.fsyncSync(fd)
    } finally {
      closeDescriptor(fd)
    }
  },

  async syncDirectoryInBackground(directory) {
    if (process.platform === 'win32') return
    if (syncsByName()) return syncByName(directory)
    const fd = openDescriptor(directory, fs.constants.O_RDONLY)
    try {
      await new Promise<void>((resolve, reject) => fs.fsync(fd, (error) => (error ? reject(error) : resolve())))
    } finally {
      closeDescriptor(fd)
    }
  },
}

export async function loadFileSystem(source: FileSystemSource | undefined): Promise<FileSystem> {
  return source ? (await import('./import-file-system.js')).importFileSystem(source) : nodeFileSystem
}
