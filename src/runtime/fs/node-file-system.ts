import fs from 'node:fs'
import type { FileSystem, FileSystemSource, OpenFile } from './file-system.js'

class NodeFile implements OpenFile {
  private readonly fd: number

  constructor(fd: number) {
    this.fd = fd
  }

  read(target: Uint8Array, offset: number, length: number, position: number): number {
    return fs.readSync(this.fd, target, offset, length, position)
  }

  write(source: Uint8Array, offset: number, length: number, position: number): number {
    return fs.writeSync(this.fd, source, offset, length, position)
  }

  sync(): void {
    fs.fdatasyncSync(this.fd)
  }

  syncInBackground(): Promise<void> {
    return new Promise((resolve, reject) => fs.fdatasync(this.fd, (error) => (error ? reject(error) : resolve())))
  }

  size(): number {
    return fs.fstatSync(this.fd).size
  }

  truncate(size: number): void {
    fs.ftruncateSync(this.fd, size)
  }

  close(): void {
    fs.closeSync(this.fd)
  }
}

export const nodeFileSystem: FileSystem = {
  open: (path, create) => new NodeFile(fs.openSync(path, fs.constants.O_RDWR | (create ? fs.constants.O_CREAT : 0))),
  list: (directory) => fs.readdirSync(directory),
  remove: (path) => fs.unlinkSync(path),
  rename: (from, to) => fs.renameSync(from, to),

  syncDirectory(directory) {
    // Windows refuses, and NTFS journals directory entries by itself.
    if (process.platform === 'win32') return
    const fd = fs.openSync(directory, 'r')
    try {
      fs.fsyncSync(fd)
    } finally {
      fs.closeSync(fd)
    }
  },

  async syncDirectoryInBackground(directory) {
    if (process.platform === 'win32') return
    const fd = fs.openSync(directory, 'r')
    try {
      await new Promise<void>((resolve, reject) => fs.fsync(fd, (error) => (error ? reject(error) : resolve())))
    } finally {
      fs.closeSync(fd)
    }
  },
}

export async function loadFileSystem(source: FileSystemSource | undefined): Promise<FileSystem> {
  if (!source) return nodeFileSystem
  const module = (await import(source.url)) as { createFileSystem(data: unknown): FileSystem }
  return module.createFileSystem(source.data)
}
