import { readIndexKey } from '../../common/codecs/index-key.js'
import { databaseNameOf, descriptorOf, type Descriptor } from '../records/descriptor.js'
import type { FileTable } from '../../regions/buffer/file-table.js'
import type { LockNaming } from '../../regions/lock/lock-describer.js'
import { KeyFormat } from './key-format.js'
import { NUMBERING_LOCK } from './numbering-lock.js'
import { isTallyKey } from './tally.js'

/** These stand in the place of a key for the locks that guard counts. */
const RECORD_NUMBERS = '(the record numbers)'
const RECORD_COUNT = '(the record count)'

function keyOf(descriptor: Descriptor, name: Buffer): unknown {
  if (descriptor.index) return readIndexKey(name, 0, name.length)
  const isRecno = descriptor.type === 'recno'
  if ((isRecno || descriptor.recordNumbers) && name.equals(NUMBERING_LOCK.content())) return RECORD_NUMBERS
  if (isRecno && isTallyKey(name)) return RECORD_COUNT
  return new KeyFormat(descriptor).codec.decode(name, 0, name.length)
}

/** Names locks from the file table alone, so that it works while lock mutexes are held. */
export const lockNaming = (files: FileTable): LockNaming => ({
  databaseName: (fileId) => databaseNameOf(files, fileId) ?? '(catalog)',

  isOrdered: (fileId) => descriptorOf(files, fileId)?.type !== 'hash',

  nameLength(fileId, key) {
    const descriptor = descriptorOf(files, fileId)
    return descriptor?.duplicates ? new KeyFormat(descriptor).keyPrefixEnd(key, 0, key.length) : key.length
  },

  key(fileId, name) {
    try {
      const descriptor = descriptorOf(files, fileId)
      return descriptor ? keyOf(descriptor, name) : name.toString()
    } catch {
      return name
    }
  },
})
