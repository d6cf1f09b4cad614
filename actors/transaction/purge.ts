import { descriptorOf } from '../../src/storage/records/descriptor.js'
import type { StorageAccess } from '../../src/storage/records/storage-access.js'
import { OverflowPurge } from '../../src/storage/records/overflow-purge.js'
import { Bytes } from '../../src/common/bytes.js'
import { codeOf } from '../../src/common/errors.js'
import { Direction, LogReader } from '../../src/regions/log/log-reader.js'
import { RecordType } from '../../src/regions/log/record-layout.js'
import type { LogRecord } from '../../src/regions/log/record.js'
import { perform, type Steps } from '../../src/runtime/memory/wait.js'
import { ChangeField, changeField, fileOfRecord } from '../../src/storage/btree/change-record.js'
import { moveLastPage } from '../../src/storage/btree/relocate.js'
import { purgeAround } from '../../src/storage/btree/merge.js'
import { Tag } from '../../src/storage/btree/node-layout.js'
import { search } from '../../src/storage/btree/node-search.js'
import { trimFreePages } from '../../src/storage/btree/space-map.js'
import { MetaField, TreeId } from '../../src/storage/btree/meta-layout.js'
import { Role } from '../../src/regions/txn/group-layout.js'

const RECORDS_PER_STEP = 32
/** Past this much the purge writes the log itself, and so finds out that the disk is full before the ring is. */
const MAX_UNWRITTEN_BYTES = 64 * 1024
/** After this many runs have failed to read the same tombstone's page, it is left, like one on a damaged page. */
const MAX_FAILED_READS = 8

/** A read that failed, for now or for good, or a file that could not be opened. Nothing has been changed by it. */
export const isFailedRead = (error: unknown): boolean => ['EIO', 'ENOMEM', 'EACCES'].includes(codeOf(error) ?? '')

/**
 * Removes the tombstones that no snapshot needs. It finds them by following the log, and merges the pages it empties.
 */
export class Purge {
  /** Tombstones made before this position are gone. */
  position = 0
  private readonly storage: StorageAccess
  private readonly maxRetainedLog: number
  private readonly reader: LogReader
  private readonly largeValues: OverflowPurge
  private hasBeenMaster = false
  private readonly key = new Bytes()
  private readonly purgedFiles = new Set<number>()
  /** The record whose purge has begun. If that has to wait, its tombstone may be gone while merges are still due. */
  private begun = 0
  /** The last oldest visible position that the replication group was told. */
  private announced = 0
  private failedReads = 0

  constructor(storage: StorageAccess, maxRetainedLog: number) {
    this.storage = storage
    this.maxRetainedLog = maxRetainedLog
    this.largeValues = new OverflowPurge(storage)
    this.reader = new LogReader(storage.log, Direction.Forward)
  }

  /** Where a recovery must go on. It is behind `position` while marked values are still to be freed. */
  get resumeFrom(): number {
    return Math.min(this.position, this.largeValues.firstNoted)
  }

  get hasWork(): boolean {
    return this.storage.group.mayTidy && this.position < this.storage.transactions.table.versions.tombstonesUntil
  }

  *run(): Steps<void> {
    const { oldestWriter, oldestVisible, tombstonesUntil } = this.advanceOldestVisible()
    // A client does not purge. Its master's log records remove its tombstones.
    if (this.storage.group.role === Role.Client) this.position = oldestWriter
    if (!this.storage.group.mayTidy) return
    const end = Math.min(oldestVisible, tombstonesUntil)
    const purgeSome = (): void => {
      this.storage.log.recoveryLimit.admit()
      for (let count = 0; count < RECORDS_PER_STEP && this.position < end; count++) {
        const record = this.reader.read(this.position)
        this.purgeTombstoneOf(record, oldestVisible)
        this.largeValues.note(record)
        this.position += record.length
        this.failedReads = 0
      }
    }
    try {
      for (; this.position < end; yield) {
        if (!(yield* perform(() => this.hasRoom()))) return
        yield* perform(purgeSome)
      }
      if (!this.hasBeenMaster && this.storage.group.role === Role.Master) {
        this.hasBeenMaster = true
        this.largeValues.noteAllFiles()
      }
      for (const wait of this.largeValues.run(oldestVisible, this.purgedFiles)) {
        yield wait
        if (!(yield* perform(() => this.hasRoom()))) return
      }
    } catch (error) {
      if (!isFailedRead(error)) throw error
      // The next run takes up the same record.
      this.failedReads++
      return
    }
    if (this.position >= tombstonesUntil) this.position = Math.max(this.position, oldestWriter)
  }

  /** Gives up the free pages at the end of each file that has been purged. */
  *trimFiles(): Steps<void> {
    const { forest, pool } = this.storage
    for (const fileId of this.storage.group.mayTidy ? this.purgedFiles : []) {
      const trim = (): boolean => pool.files.isLive(fileId) && forest.tree(fileId, TreeId.Records).act(trimFreePages)
      const trees = [TreeId.Queue, TreeId.Overflow].map((id) => forest.tree(fileId, id))
      const move = (): boolean => pool.files.isLive(fileId) && this.hasRoom() && moveLastPage(trees)
      try {
        const mayMove = yield* perform(() => this.hasFreeExtent(fileId))
        do while (yield* perform(trim)) yield
        while (mayMove && (yield* perform(move)))
      } catch (error) {
        if (!isFailedRead(error) && codeOf(error) !== 'DB_CORRUPT') throw error
        continue
      }
      this.purgedFiles.delete(fileId)
    }
  }

  private hasRoom(): boolean {
    const { log } = this.storage
    return log.end - log.written < MAX_UNWRITTEN_BYTES || log.writeIfRoom() === undefined
  }

  /** A queue's free pages are at its start, so its last pages must move there before the file can shrink. */
  private hasFreeExtent(fileId: number): boolean {
    const { forest, pool } = this.storage
    const descriptor = descriptorOf(pool.files, fileId)
    if (descriptor?.type !== 'queue' || !pool.files.isLive(fileId)) return false
    return forest.tree(fileId, TreeId.Queue).metaWord(MetaField.FreeCount) >= (descriptor.extentSize ?? 0)
  }

  private advanceOldestVisible(): { oldestWriter: number; oldestVisible: number; tombstonesUntil: number } {
    const { group, log, transactions } = this.storage
    const { table } = transactions
    table.lock()
    const oldestWriter = table.writers.oldest(group.appliedEnd)
    const oldestVisible = table.versions.measureWithin(group.appliedEnd, log.end - this.maxRetainedLog)
    const { tombstonesUntil } = table.versions
    if (
      group.role === Role.Master &&
      this.storage.group.mayTidy &&
      this.announced < Math.min(oldestVisible, tombstonesUntil)
    ) {
      group.announce((this.announced = oldestVisible))
    }
    if (group.role !== Role.Opening) table.versions.publish(oldestVisible)
    table.unlock()
    return { oldestWriter, oldestVisible, tombstonesUntil }
  }

  private purgeTombstoneOf(record: LogRecord, oldestVisible: number): void {
    const { forest, pool } = this.storage
    if (record.type !== RecordType.Change && record.type !== RecordType.Restore) return
    if (changeField(record, ChangeField.NewTag) !== Tag.Tombstone || !pool.files.isLive(fileOfRecord(record))) return
    try {
      const tree = forest.treeOf(record, this.key)
      const { path } = tree
      // Purging a leaf's first tombstone removes its others too.
      if (!tree.descend(this.key, false)) return
      if (this.begun !== record.lsn && search(path.view, path.offset, this.key) < 0 && path.isLeafUnchanged()) return
      this.begun = record.lsn
      this.purgedFiles.add(tree.fileId)
      purgeAround(tree, this.key, oldestVisible)
    } catch (error) {
      // A damaged page does not stop the purge. Its readers and `verify` report it.
      const isUnreadable = isFailedRead(error) && this.failedReads >= MAX_FAILED_READS
      if (codeOf(error) !== 'DB_CORRUPT' && !isUnreadable) throw error
    }
  }
}
