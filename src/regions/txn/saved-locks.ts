import { Bytes } from '../../common/bytes.js'
import { Entry, Locker, Status } from '../lock/lock-layout.js'
import type { Requester } from '../lock/lock-table.js'
import type { Locks } from '../lock/locks.js'

/** A lock as a `Locks` record stores it, with its bytes in base64. */
export type SavedLock =
  { space: number; mode: number; name: string } | { fileId: number; kind: number; low: string; high?: string }

/** With the longest name added, a group still fits in one record. */
const GROUP_CHARS = 256 * 1024

const toText = (bytes: Bytes | undefined): string | undefined => bytes?.content().toString('base64')
const fromText = (text: string): Bytes => Bytes.from(Buffer.from(text, 'base64'))

/** All that a transaction holds, in groups of a record each. */
export function saveLocks({ table, ranges }: Locks, slot: number): SavedLock[][] {
  const { words, bytes } = table.region
  const groups: SavedLock[][] = []
  let room = 0
  table.lockers.lock(slot)
  for (const entry of [Locker.RecordLocks, Locker.OwnLocks].flatMap((l) =>
    table.lockers.entries(slot, l as Locker.OwnLocks),
  )) {
    if (words[entry + Entry.Status] !== Status.Held) continue
    const space = words[entry + Entry.Space]
    const start = words[entry + Entry.Name] * 4
    const range = ranges.ofEntry(entry)
    const lock: SavedLock =
      range === 0
        ? {
            space,
            mode: words[entry + Entry.Mode],
            name: bytes.toString('base64', start, start + words[entry + Entry.NameBytes]),
          }
        : {
            fileId: -space,
            kind: ranges.kindOf(range),
            low: toText(ranges.trees.low(range))!,
            high: toText(ranges.trees.high(range)),
          }
    if (room <= 0) {
      groups.push([])
      room = GROUP_CHARS
    }
    groups[groups.length - 1].push(lock)
    room -= JSON.stringify(lock).length + 1
  }
  table.lockers.unlock(slot)
  return groups
}

/** For recovery, when the only other locks are those of other prepared transactions, which cannot conflict. */
export function restoreLocks({ table, ranges }: Locks, slot: number, saved: SavedLock[]): void {
  const requester: Requester = { slot, noWait: true, lockTimeoutMs: 0, deadlineMs: Infinity }
  table.ignoresLimits = true
  for (const lock of saved) {
    if ('name' in lock) {
      const name = fromText(lock.name)
      table.name.set(lock.space, name.view, 0, name.length)
      table.request(requester, lock.mode)
    } else {
      const high = lock.high === undefined ? undefined : fromText(lock.high)
      ranges.guarded(lock.fileId, () => ranges.add(slot, lock.fileId, lock.kind, fromText(lock.low), high))
    }
  }
  table.ignoresLimits = false
}
