import type { Descriptor } from '../records/descriptor.js'
import type { StorageAccess } from '../records/storage-access.js'
import type { AccessMethod } from './access-method.js'
import { CountedBtree } from './counted-btree.js'
import { DatabaseFile } from './database-file.js'
import { Plain } from './plain.js'
import { Queue } from './queue.js'
import { Recno } from './recno.js'
import { Renumbered } from './renumbered.js'
import { SortedDuplicates } from './sorted-duplicates.js'
import { UnsortedDuplicates } from './unsorted-duplicates.js'

function classOf({ type, duplicates, recordNumbers, renumber }: Descriptor): new (file: DatabaseFile) => AccessMethod {
  if (type === 'queue') return Queue
  if (type === 'recno') return renumber ? Renumbered : Recno
  if (duplicates) return duplicates === 'sorted' ? SortedDuplicates : UnsortedDuplicates
  return recordNumbers ? CountedBtree : Plain
}

/** The access method for a database. It reads nothing, so it may be called outside a step. */
export const openMethod = (storage: StorageAccess, descriptor: Descriptor): AccessMethod =>
  new (classOf(descriptor))(new DatabaseFile(storage, descriptor))
