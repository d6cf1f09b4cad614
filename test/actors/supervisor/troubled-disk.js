// The real disk, for real threads, with trouble that a test switches on through shared words.
import { nodeFileSystem } from '../../../dist/src/runtime/fs/node-file-system.js'

const [SYNCS_LEFT, IS_STALLED, FAULT] = [0, 1, 2]
const FAULTS = ['none', 'sync', 'list', 'exit']

export function troubledDisk() {
  const words = new Int32Array(new SharedArrayBuffer(12))
  return {
    source: { url: import.meta.url, data: words },
    /** The `count`th sync from now waits for `resume`. */
    stallSync: (count) => Atomics.store(words, SYNCS_LEFT, count),
    isStalled: () => Atomics.load(words, IS_STALLED) === 1,
    resume() {
      Atomics.store(words, SYNCS_LEFT, 0)
      Atomics.store(words, IS_STALLED, 0)
      Atomics.notify(words, IS_STALLED)
    },
    /** Once: a sync fails, a listing throws a bug's error where nobody catches it, or a listing ends its thread. */
    arm: (fault) => Atomics.store(words, FAULT, FAULTS.indexOf(fault)),
  }
}

export function createFileSystem(words) {
  const strikes = (fault) => Atomics.compareExchange(words, FAULT, FAULTS.indexOf(fault), 0) === FAULTS.indexOf(fault)
  function stalls() {
    if (strikes('sync')) throw Object.assign(new Error('EIO: on purpose'), { code: 'EIO' })
    return Atomics.sub(words, SYNCS_LEFT, 1) === 1 && Atomics.store(words, IS_STALLED, 1) === 1
  }
  const sync = () => void (stalls() && Atomics.wait(words, IS_STALLED, 1))
  const syncInBackground = async () => void (stalls() && (await Atomics.waitAsync(words, IS_STALLED, 1).value))
  return {
    ...nodeFileSystem,
    syncDirectory: sync,
    syncDirectoryInBackground: syncInBackground,
    open: (...args) => Object.assign(nodeFileSystem.open(...args), { sync, syncInBackground }),
    list(directory) {
      if (strikes('exit')) process.exit(1)
      if (strikes('list')) setImmediate(() => undefined.member)
      return nodeFileSystem.list(directory)
    },
  }
}
