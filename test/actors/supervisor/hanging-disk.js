// The real disk, on which the writes in one directory block their thread for as long as a test says.
import { nodeFileSystem } from '../../../dist/src/runtime/fs/node-file-system.js'

const [HANGS, CALLS_HELD] = [0, 1]

export function hangingDisk(directory) {
  const words = new Int32Array(new SharedArrayBuffer(8))
  return {
    source: { url: import.meta.url, data: { words, directory } },
    hang: () => void Atomics.store(words, HANGS, 1),
    isHoldingACall: () => Atomics.load(words, CALLS_HELD) > 0,
    resume() {
      Atomics.store(words, HANGS, 0)
      Atomics.notify(words, HANGS)
    },
  }
}

export function createFileSystem({ words, directory }) {
  function open(name, create) {
    const file = nodeFileSystem.open(name, create)
    if (!name.startsWith(directory)) return file
    const write = file.write.bind(file)
    file.write = (...args) => {
      if (Atomics.load(words, HANGS) === 1) Atomics.add(words, CALLS_HELD, 1)
      Atomics.wait(words, HANGS, 1)
      return write(...args)
    }
    return file
  }
  return { ...nodeFileSystem, open }
}
