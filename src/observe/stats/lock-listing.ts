import { describeKey } from '../../common/codecs/index.js'
import type { Engine } from '../../engine/engine.js'
import { Entry, LockLimit, partitionOf, Status } from '../../regions/lock/lock-layout.js'

export interface ListedLocker {
  id: number
  /** 0 for a locker that has no parent. */
  parentId: number
  name?: string
  threadId: number
  locks: number
  writeLocks: number
}

export interface ListedLock {
  locker: number
  mode: string
  count: number
  status: 'held' | 'waiting'
  /** Left out for the application's own locks. */
  database?: string
  /** The lock's name as text. */
  object: string
}

export interface LockListing {
  lockers: ListedLocker[]
  locks: ListedLock[]
}

/** A step: every locker and lock. Each partition is read at a moment of its own, so that no caller waits long. */
export function listLocks({ locks: { table, describer }, thread, transactions }: Engine): LockListing {
  const { words } = table.region
  const { lockers, modes } = table
  const listed = new Map<number, ListedLocker>()
  const lockerAt = (slot: number): ListedLocker => {
    const id = lockers.idOf(slot)
    if (!listed.has(id)) {
      const parentId = lockers.parentOf(slot) === 0 ? 0 : lockers.idOf(lockers.parentOf(slot))
      const threadId = thread.nodeThreadId(lockers.threadOf(slot) || lockers.creatorOf(slot))
      listed.set(id, { id, parentId, name: lockers.nameOf(slot), threadId, locks: 0, writeLocks: 0 })
    }
    return listed.get(id)!
  }
  for (const slot of [...transactions.table.slots(), ...lockers.plainSlots()]) lockerAt(slot)
  listed.delete(0)

  const locks: ListedLock[] = []
  for (let hash = 0; hash < LockLimit.Partitions; hash++) {
    table.mutexes.uncounted(() => table.mutexes.lock(partitionOf(hash)))
    for (const entry of table.chains.entriesOf(partitionOf(hash))) {
      const locker = lockerAt(words[entry + Entry.Locker])
      const space = words[entry + Entry.Space]
      const mode = describer.modeOf(entry)
      const isHeld = words[entry + Entry.Status] === Status.Held
      const { database, key } = describer.objectOf(entry)
      if (isHeld) locker.locks++
      if (isHeld && (space < 0 ? mode === 'write' : modes.isWrite(space, words[entry + Entry.Mode])))
        locker.writeLocks++
      locks.push({
        locker: locker.id,
        mode: String(mode),
        count: words[entry + Entry.References],
        status: isHeld ? 'held' : 'waiting',
        database,
        object: describer.boundsOf(entry) ?? (typeof key === 'string' ? key : describeKey(key)),
      })
    }
    table.mutexes.unlock(partitionOf(hash))
  }
  return { lockers: [...listed.values()].sort((a, b) => a.id - b.id), locks }
}
