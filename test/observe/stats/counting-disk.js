import path from 'node:path'
import { fileIdOfName, pageBytesOf } from '../../../dist/src/regions/buffer/file-id.js'
import { nodeFileSystem } from '../../../dist/src/runtime/fs/node-file-system.js'

/** The real disk, which adds the pages read from and written to data files to two shared counters. */
export function createFileSystem(buffer) {
  const pages = new Int32Array(buffer)
  function open(name, create) {
    const file = nodeFileSystem.open(name, create)
    const fileId = fileIdOfName(path.basename(name))
    if (fileId === undefined) return file
    for (const [index, method] of ['read', 'write'].entries()) {
      const real = file[method].bind(file)
      file[method] = (...args) => {
        const moved = real(...args)
        Atomics.add(pages, index, moved / pageBytesOf(fileId))
        return moved
      }
    }
    return file
  }
  return { ...nodeFileSystem, open }
}
