import type { FileTable } from '../buffer/file-table.js'
import { keyCodecs } from '../codec/index.js'
import type { LockNaming } from '../lock/lock-describer.js'
import { descriptorOf } from './descriptor.js'

/** Names locks from the file table alone, so that it works while lock mutexes are held. */
export const lockNaming = (files: FileTable): LockNaming => ({
  databaseName: (fileId) => descriptorOf(files, fileId)?.name ?? '(catalog)',

  key(fileId, name) {
    try {
      return keyCodecs[descriptorOf(files, fileId)?.keyEncoding ?? 'utf8'].decode(name, 0, name.length)
    } catch {
      return name
    }
  },
})
