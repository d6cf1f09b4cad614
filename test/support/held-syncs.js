// The real disk, whose log syncs wait while a test holds them.
import path from 'node:path'
import { engineClientOf } from '../../dist/src/api/internals.js'
import { isLogFileName } from '../../dist/src/regions/log/log-files.js'
import { nodeFileSystem } from '../../dist/src/runtime/fs/node-file-system.js'

const [HELD, WRITES] = [0, 1]

export function createFileSystem(buffer) {
  const words = new Int32Array(buffer)
  function open(name, create) {
    const file = nodeFileSystem.open(name, create)
    if (!isLogFileName(path.basename(name))) return file
    const [write, sync, syncInBackground] = ['write', 'sync', 'syncInBackground'].map((each) => file[each].bind(file))
    file.write = (...args) => (Atomics.add(words, WRITES, 1), write(...args))
    file.sync = () => (Atomics.wait(words, HELD, 1), sync())
    file.syncInBackground = async () => (await Atomics.waitAsync(words, HELD, 1).value, syncInBackground())
    return file
  }
  return { ...nodeFileSystem, open }
}

export function heldSyncs() {
  const words = new Int32Array(new SharedArrayBuffer(8))
  return {
    source: { url: import.meta.url, data: words.buffer },
    hold: () => void Atomics.store(words, HELD, 1),
    release() {
      Atomics.store(words, HELD, 0)
      Atomics.notify(words, HELD)
    },
    logWrites: () => Atomics.load(words, WRITES),
    /** How many transactions have logged their commit and are not final. */
    waitingCommits(env) {
      const { commits } = engineClientOf(env).engine.transactions
      let ticket = commits.lastTicket
      while (!commits.isFinal(ticket)) ticket--
      return commits.lastTicket - ticket
    },
  }
}
