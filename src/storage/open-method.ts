import { IndexedMethod } from './indexes/indexed-method.js'
import { canBeIndexed, type Descriptor } from './records/descriptor.js'
import type { StorageAccess } from './records/storage-access.js'
import type { AccessMethod } from './methods/access-method.js'
import { CountedBtree } from './methods/counted-btree.js'
import { DatabaseFile } from './methods/database-file.js'
import { Plain } from './methods/plain.js'
import { Queue } from './methods/queue.js'
import { Recno } from './methods/recno.js'
import { Renumbered } from './methods/renumbered.js'
import { SortedDuplicates } from './methods/sorted-duplicates.js'
import { UnsortedDuplicates } from './methods/unsorted-duplicates.js'

/** For a database that `canBeIndexed`. */
export function openIndexedMethod(storage: StorageAccess, descriptor: Descriptor): IndexedMethod {
  const Kind = descriptor.type === 'recno' ? Recno : descriptor.recordNumbers ? CountedBtree : Plain
  return new IndexedMethod(new Kind(new DatabaseFile(storage, descriptor)))
}

/** The access method for a database. It reads nothing, so it may be called outside a step. */
export function openMethod(storage: StorageAccess, descriptor: Descriptor): AccessMethod {
  if (canBeIndexed(descriptor)) return openIndexedMethod(storage, descriptor)
  const { type, duplicates } = descriptor
  const file = new DatabaseFile(storage, descriptor)
  if (duplicates) return duplicates === 'sorted' ? new SortedDuplicates(file) : new UnsortedDuplicates(file)
  return type === 'queue' ? new Queue(file) : new Renumbered(file)
}
