// The real disk, for real threads. It can fail its syncs, and can keep a journal from which `replay.js` rebuilds what a
// power cut at any moment might have left.
import fs from 'node:fs'
import path from 'node:path'
import v8 from 'node:v8'
import { threadId } from 'node:worker_threads'
import { nodeFileSystem } from '../../../dist/src/runtime/fs/node-file-system.js'

/** One append, so that the entries of several threads never mix. */
export function appendEntry(journal, entry) {
  const body = v8.serialize(entry)
  const length = Buffer.alloc(4)
  length.writeUInt32LE(body.length)
  fs.appendFileSync(journal, Buffer.concat([length, body]))
}

export function* entriesOf(journal) {
  const content = fs.readFileSync(journal)
  for (let at = 0; at < content.length; at += 4 + content.readUInt32LE(at)) {
    yield v8.deserialize(content.subarray(at + 4, at + 4 + content.readUInt32LE(at)))
  }
}

/** While `failing[0]` is set, syncs fail. */
export const watchedDisk = ({ journal, failing }) => ({ url: import.meta.url, data: { journal, failing } })

let opens = 0

/** A sync is noted as it starts, and so never gets credit for a write that it may have missed. */
export function createFileSystem({ journal, failing }) {
  const note = (...entry) => journal && appendEntry(journal, entry)
  const noted =
    (method) =>
    (...files) => {
      nodeFileSystem[method](...files)
      note(method, ...files)
    }
  return {
    list: nodeFileSystem.list,
    remove: noted('remove'),
    rename: noted('rename'),
    syncDirectory(directory) {
      note('syncDirectory', directory)
      nodeFileSystem.syncDirectory(directory)
    },
    open(name, create) {
      const file = nodeFileSystem.open(name, create)
      const id = `${threadId}.${++opens}`
      note('open', id, name, create)
      const sync = () => {
        if (failing?.[0]) throw Object.assign(new Error(`EIO: ${path.basename(name)}`), { code: 'EIO' })
        note('sync', id)
      }
      return {
        read: (...args) => file.read(...args),
        write(source, offset, length, position) {
          const moved = file.write(source, offset, length, position)
          note('write', id, Buffer.from(source.subarray(offset, offset + moved)), 0, moved, position)
          return moved
        },
        // The real disk need not be troubled: only the journal is ever cut.
        sync,
        syncInBackground: async () => sync(),
        size: () => file.size(),
        truncate(size) {
          file.truncate(size)
          note('truncate', id, size)
        },
        close: () => file.close(),
      }
    },
  }
}
