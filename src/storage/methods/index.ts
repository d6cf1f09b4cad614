import type { Descriptor } from '../records/descriptor.js'
import type { StorageAccess } from '../records/storage-access.js'
import { Btree } from './btree.js'
import { CountedBtree } from './counted-btree.js'
import { Queue } from './queue.js'
import { Recno } from './recno.js'
import { Renumbered } from './renumbered.js'
import { SortedDuplicates } from './sorted-duplicates.js'
import { UnsortedDuplicates } from './unsorted-duplicates.js'

function classOf({ type, duplicates, recordNumbers, renumber }: Descriptor): typeof Btree {
  if (type === 'queue') return Queue
  if (type === 'recno') return renumber ? Renumbered : Recno
  if (duplicates) return duplicates === 'sorted' ? SortedDuplicates : UnsortedDuplicates
  return recordNumbers ? CountedBtree : Btree
}

/** The access method for a database. It reads nothing, so it may be called outside a step. */
export const openKind = (storage: StorageAccess, descriptor: Descriptor): Btree =>
  new (classOf(descriptor))(storage, descriptor)
