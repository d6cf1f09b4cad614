import type { Bytes } from '../../common/bytes.js'
import { Wait } from '../../runtime/memory/wait.js'
import { Entry, Mode, partitionOf } from './lock-layout.js'
import { REFUSED } from './lock-table.js'
import type { Locks } from './locks.js'
import type { RecordRequester } from './locking-history.js'

/** What `tryLock` returns for a key that the requester had locked already. */
export const HELD_BEFORE = -1

/**
 * A step: takes a key's write lock if nobody is in the way. It returns `REFUSED` if somebody is, and the entry of a
 * new lock, which the caller may release if it makes no use of it. It waits only for a zone that covers the key.
 */
export function tryLock({ table, zones }: Locks, requester: RecordRequester, fileId: number, key: Bytes): number {
  const isCovered = (): boolean => zones.exist(fileId) && zones.pass(requester, fileId, key, key.length, Mode.Write)
  if (isCovered()) return HELD_BEFORE
  table.name.set(fileId, key.view, 0, key.length)
  const entry = table.request(
    { slot: requester.slot, noWait: true, lockTimeoutMs: 0, deadlineMs: Infinity },
    Mode.Write,
  )
  if (entry === REFUSED) return REFUSED
  const isNew = table.region.words[entry + Entry.References] === 1
  if (isNew) requester.history.locks++
  try {
    isCovered()
  } catch (error) {
    // The caller's next try may want another key.
    if (isNew && error instanceof Wait) table.release(entry, true)
    throw error
  }
  return isNew ? entry : HELD_BEFORE
}

/** After a refusal: the lockers that are in the way by now. */
export function lockersInTheWay({ table, waits }: Locks, slot: number): number[] {
  const partition = partitionOf(table.name.hash)
  table.mutexes.lock(partition)
  const lockers = waits.inTheWayOfName(slot, Mode.Write).map((entry) => table.region.words[entry + Entry.Locker])
  table.mutexes.unlock(partition)
  return lockers
}
