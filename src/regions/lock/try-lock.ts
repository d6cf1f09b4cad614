import type { Bytes } from '../../common/bytes.js'
import { Entry, Mode, partitionOf } from './lock-layout.js'
import { REFUSED } from './lock-table.js'
import type { Locks } from './locks.js'
import type { RecordRequester } from './locking-history.js'

/** What `tryLock` returns for a key that the requester had locked already. */
export const HELD_BEFORE = -1

/**
 * A step: takes a key's write lock if nobody is in the way. It returns `REFUSED` if somebody is, and the entry of a
 * new lock, which the caller may release if it makes no use of it. It waits only for a lock on the whole database.
 */
export function tryLock({ table, ranges }: Locks, requester: RecordRequester, fileId: number, key: Bytes): number {
  if (ranges.hasWholeLocks(fileId) && ranges.passWholeLocks(requester, fileId, key, Mode.Write)) return HELD_BEFORE
  table.name.set(fileId, key.view, 0, key.length)
  const entry = table.request(
    { slot: requester.slot, noWait: true, lockTimeoutMs: 0, deadlineMs: Infinity },
    Mode.Write,
  )
  if (entry === REFUSED) return REFUSED
  if (table.region.words[entry + Entry.References] > 1) return HELD_BEFORE
  requester.history.keyLocks++
  return entry
}

/** After a refusal: the lockers that are in the way by now. */
export function lockersInTheWay({ table }: Locks, slot: number): number[] {
  const { words } = table.region
  const partition = partitionOf(table.name.hash)
  const lockers = []
  table.mutexes.lock(partition)
  for (let entry = words[table.bucketOf(table.name.hash)]; entry !== 0; entry = words[entry + Entry.Next]) {
    if (table.name.matches(words, entry) && table.conflicts(entry, slot, Mode.Write))
      lockers.push(words[entry + Entry.Locker])
  }
  table.mutexes.unlock(partition)
  return lockers
}
