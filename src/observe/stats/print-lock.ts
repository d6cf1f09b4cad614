import { groupBy } from '../../common/lists.js'
import { printable, quote } from '../../common/printable.js'
import type { LockStat } from '../../api/types/index.js'
import type { ListedLock, ListedLocker, LockListing } from './lock-listing.js'
import { countLine, hex, regionLines, threadText } from './print-format.js'

/** The lines of `db_stat -c`, which gives timeouts in microseconds. */
export const lockStatLines = (stat: LockStat): string[] => [
  countLine(stat.lastLockerId, 'Last allocated locker ID'),
  `${hex(stat.maxLockerId)}\tCurrent maximum unused locker ID`,
  countLine(stat.modes, 'Number of lock modes'),
  countLine(stat.maxLocks, 'Maximum number of locks possible'),
  countLine(stat.maxLockers, 'Maximum number of lockers possible'),
  countLine(stat.maxObjects, 'Maximum number of lock objects possible'),
  countLine(stat.locks, 'Number of current locks'),
  countLine(stat.peakLocks, 'Maximum number of locks at any one time'),
  countLine(stat.lockers, 'Number of current lockers'),
  countLine(stat.peakLockers, 'Maximum number of lockers at any one time'),
  countLine(stat.objects, 'Number of current lock objects'),
  countLine(stat.peakObjects, 'Maximum number of lock objects at any one time'),
  countLine(stat.requests, 'Total number of locks requested'),
  countLine(stat.releases, 'Total number of locks released'),
  countLine(stat.conflicts, 'Lock requests not available due to conflicts, for which we waited'),
  countLine(stat.noWaits, 'Lock requests not available due to conflicts, for which we did not wait'),
  countLine(stat.deadlocks, 'Number of deadlocks'),
  countLine(Math.round(stat.lockTimeoutMs * 1000), 'Lock timeout value'),
  countLine(stat.lockTimeouts, 'Number of locks that have timed out'),
  countLine(Math.round(stat.txnTimeoutMs * 1000), 'Transaction timeout value'),
  countLine(stat.txnTimeouts, 'Number of transactions that have timed out'),
  ...regionLines(stat),
]

const heading = (title: string): string[] => [
  `${'=-'.repeat(24)}=`,
  title,
  'Locker   Mode      Count Status  ----------------- Object ---------------',
]

/** The tables of `db_stat -C A`. Each object's locks keep their order in `locks`. Pass `pid` for another process's. */
export function lockTableLines({ lockers, locks }: LockListing, pid = process.pid): string[] {
  const byLocker = groupBy(locks, (lock) => lock.locker)
  const byObject = groupBy(locks, (lock) => JSON.stringify([lock.database, lock.object]))
  return [
    ...heading('Locks grouped by lockers:'),
    ...lockers.flatMap((locker) => [lockerLine(locker, pid), ...(byLocker.get(locker.id) ?? []).map(lockLine)]),
    ...heading('Locks grouped by object:'),
    ...[...byObject.values()].flatMap((group) => [...group.map(lockLine), '']),
  ]
}

const idColumn = (id: number): string => id.toString(16).padStart(8)

function lockerLine({ id, parentId, name, threadId, locks, writeLocks }: ListedLocker, pid: number): string {
  const fields = [
    idColumn(id),
    `locks held ${String(locks).padEnd(4)}`,
    `write locks ${String(writeLocks).padEnd(4)}`,
    threadText(pid, threadId),
  ]
  if (parentId !== 0) fields.push(`parent ${parentId.toString(16)}`)
  if (name !== undefined) fields.push(quote(name, Infinity))
  return fields.join(' ')
}

function lockLine({ locker, mode, count, status, database, object }: ListedLock): string {
  const target =
    database === undefined ? `data: ${printable(object)}` : `${printable(database).padEnd(25)} ${printable(object)}`
  const state = status === 'held' ? 'HELD' : 'WAIT'
  return `${idColumn(locker)} ${mode.toUpperCase().padEnd(10)} ${String(count).padStart(4)} ${state.padEnd(7)} ${target}`
}
