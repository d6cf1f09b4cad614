import { IndexedMethod } from '../indexes/indexed-method.js'
import { canBeIndexed, type Descriptor } from '../records/descriptor.js'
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
