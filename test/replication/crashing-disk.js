import { nodeFileSystem } from '../../dist/src/runtime/fs/node-file-system.js'

/** The real disk, except that while `words[0]` is 1, the next thread to save a site's state ends on the spot. */
export const createFileSystem = (words) =>
  Object.assign(Object.create(nodeFileSystem), {
    open(path, create) {
      if (path.endsWith('site.new') && Atomics.exchange(words, 0, 0) === 1) process.exit(1)
      return nodeFileSystem.open(path, create)
    },
  })
