import type { StorageAccess } from '../../src/storage/records/storage-access.js'
import { ClowderError, corrupt } from '../../src/common/errors.js'
import { holdsOwnPages, listedFileIds } from '../../src/regions/buffer/own-files.js'
import { FileState } from '../../src/regions/buffer/file-table.js'
import { LogFileField } from '../../src/regions/log/log-layout.js'
import { Direction, LogReader } from '../../src/regions/log/log-reader.js'
import { createLog, openLog } from '../../src/regions/log/log-tail.js'
import { LogLimit, RecordType } from '../../src/regions/log/record-layout.js'
import type { Syncing } from '../../src/runtime/fs/syncing.js'
import { Counter } from '../../src/runtime/memory/control-layout.js'
import type { Steps } from '../../src/runtime/memory/wait.js'
import { malformedRecord } from '../../src/storage/btree/record-check.js'
import { restoreLocks, type SavedLock } from '../../src/regions/txn/saved-locks.js'
import type { PrepareBody } from '../../src/regions/txn/transactions.js'
import { MAX_XID_BYTES } from '../../src/regions/txn/txn-layout.js'
import {
  CONTROL_FILE,
  readControl,
  UNFINISHED_BACKUP,
  writingControl,
  type Checkpoint,
} from '../../src/engine/control-file.js'
import { CATALOG_FILE, type Catalog } from '../../src/engine/catalog.js'
import type { Engine } from '../../src/engine/engine.js'
import { Replay } from '../../src/engine/replay.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { ChangedLeaves } from './changed-leaves.js'

const ALL_FILES = ~0
const LONG_LOG_BYTES = 32 * 1024 * 1024

/**
 * Reads the last checkpoint, or starts a new environment, and opens the log at its true end. If the search for that end
 * will take a while, `onLongLog` is called first.
 */
export function* openFiles(
  { features, log, transactions: { table } }: Engine,
  leaves: ChangedLeaves,
  onLongLog: () => void,
): Syncing<Checkpoint> {
  const checkpoint = readControl(log.files.directory) ?? (yield* createEnvironment(log))
  features.load(checkpoint)
  if (log.files.list().some((first) => first > checkpoint.redoFrom + LONG_LOG_BYTES)) onLongLog()
  yield* openLog(log, checkpoint, (record) => leaves.note(record))
  table.lastId = checkpoint.lastId
  table.versions.noteTombstones(log.end)
  return checkpoint
}

function* createEnvironment(log: StorageAccess['log']): Syncing<Checkpoint> {
  const { directory } = log.files
  // A crash in this function can leave a log with no records, which is safe to replace. A log with records holds data,
  // and is not.
  const hasRecords = log.files
    .list()
    .some((first) => log.files.file(first).size() > LogFileField.Records + LogLimit.FirstLsn)
  const isBackup = directory.list().includes(UNFINISHED_BACKUP)
  if (hasRecords || isBackup || listedFileIds(directory).some((fileId) => holdsOwnPages(directory, fileId))) {
    throw corrupt(`${directory.pathOf(CONTROL_FILE)} is missing, although the directory has data`)
  }
  const lsn = LogLimit.FirstLsn
  const checkpoint = {
    neededFrom: lsn,
    redoFrom: lsn,
    durableTo: lsn,
    purgeFrom: lsn,
    writers: [],
    lastId: 0,
    timeMs: 0,
  }
  yield* createLog(log, lsn)
  yield* writingControl(directory, checkpoint)
  return checkpoint
}

/** Repeats history from the checkpoint to the end of the log. Unfinished writers stay in their table. */
export function* redoLog(storage: StorageAccess, catalog: Catalog, checkpoint: Checkpoint): Steps<void> {
  const { group, log, transactions } = storage
  const { writers } = transactions.table
  if (group.role === Role.Client) {
    group.acknowledged = Math.max(group.acknowledged, checkpoint.acknowledged ?? 0)
  }
  for (const { writer, first, last, files = ALL_FILES } of checkpoint.writers) {
    writers.reopen(writer, first)
    writers.setLast(writer, last)
    writers.noteFiles(writer, files)
  }
  const replay = new Replay(storage, { from: checkpoint.redoFrom, mayBeRemoved: (fileId) => fileId !== CATALOG_FILE })
  yield* replay.run(log.end)
  if (replay.passedOver.size === 0) return
  // Only now can the catalog tell a file that was removed from one that is damaged.
  storage.pool.files.put(CATALOG_FILE, FileState.Live, '')
  for (const visibility of [transactions.committed, transactions.everything]) {
    for (const { fileId } of yield* catalog.list(visibility)) {
      if (replay.passedOver.has(fileId)) throw replay.passedOver.get(fileId)
    }
  }
}

export interface Exceptions {
  /** Its commit waits for the group. */
  isUndecided?: (writer: number) => boolean
  /** The caller will roll it back. */
  isLeftForLater?: (writer: number) => boolean
}

/** Decides each unfinished writer by its last record: it is prepared and is restored, or it is rolled back. */
export function* resolveWriters(storage: StorageAccess, { isUndecided, isLeftForLater }: Exceptions): Steps<void> {
  const { log, transactions } = storage
  const { table } = transactions
  const reader = new LogReader(log, Direction.Backward)
  for (const writer of table.writers.list()) {
    if (isUndecided?.(writer)) continue
    const last = table.writers.lastOf(writer)
    const { type } = reader.read(last)
    if (type === RecordType.Prepare) {
      try {
        restorePrepared(storage, reader, writer)
      } catch (error) {
        throw error instanceof ClowderError ? error : malformedRecord(log, last)
      }
    } else if (type === RecordType.Commit || type === RecordType.Abort) closeWriter(storage, writer)
    else if (!isLeftForLater?.(writer)) yield* rollBackWriter(storage, writer)
  }
}

export function* rollBackWriter(storage: StorageAccess, writer: number): Steps<void> {
  yield* storage.transactions.rollBack(writer)
  closeWriter(storage, writer)
}

function closeWriter({ log, transactions: { table } }: StorageAccess, writer: number): void {
  table.lock()
  table.writers.close(writer)
  table.versions.noteTombstones(log.end)
  table.unlock()
}

function restorePrepared(
  { locks, log, thread, transactions: { table } }: StorageAccess,
  reader: LogReader,
  writer: number,
): void {
  let record = reader.read(table.writers.lastOf(writer))
  const { id, xid, name } = record.json() as PrepareBody
  const xidBytes = Buffer.from(xid, 'base64')
  if (!Number.isSafeInteger(id) || id <= 0 || xidBytes.length > MAX_XID_BYTES) throw malformedRecord(log, record.lsn)
  table.lastId = id
  const slot = table.open(0, 0, name, id)
  table.setWriter(slot, writer)
  table.markPrepared(slot, xidBytes)
  locks.table.lockers.handOver(slot, table.ownerBeforeRestart(writer))
  while (record.previous !== 0 && (record = reader.read(record.previous)).type === RecordType.Locks) {
    restoreLocks(locks, slot, record.json() as SavedLock[])
  }
  thread.counters[Counter.Restores]++
}
