import type { LogHolderReason } from '../api/types/index.js'
import { LogWord } from '../regions/log/log-layout.js'
import { Slot } from '../runtime/memory/control-layout.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import type { Checkpoint } from './control-file.js'
import type { Settings } from './settings.js'

/** Something that keeps the log from `position` on. */
export interface LogHolder {
  reason: LogHolderReason
  position: number
  threadSlot?: number
  /** Of a transaction, its slot in their table. */
  slot?: number
}

/** The holders that the transaction actor sets by hand. A restart forgets them. */
const WORD_OF = { backup: LogWord.HeldForBackup, archive: LogWord.HeldForArchive } as const

/**
 * Tracks everything that needs old log, and is the only one to remove log files. Any thread may list the holders.
 * Checkpoints, transactions and backups are never given up. The others keep at most `maxRetainedLog`, and find out when
 * they next read.
 */
export class LogRetention {
  private readonly storage: StorageAccess
  private readonly settings: Settings

  constructor(storage: StorageAccess, settings: Settings) {
    this.storage = storage
    this.settings = settings
  }

  /** 0 lets go. */
  hold(reason: keyof typeof WORD_OF, position: number): void {
    this.storage.log.region.doubles[WORD_OF[reason] >> 1] = position
  }

  /** From where the archive needs the log. A run without `logArchive` forgets that once the log has gone. */
  get heldForArchive(): number | undefined {
    const { log } = this.storage
    const position = log.region.doubles[LogWord.HeldForArchive >> 1]
    return position !== 0 && (position >= log.start || this.settings.logArchive !== undefined) ? position : undefined
  }

  get archiveLagBytes(): number {
    const { end, region } = this.storage.log
    const archived = region.doubles[LogWord.Archived >> 1] || this.heldForArchive
    return this.settings.logArchive === undefined ? 0 : end - (archived ?? end)
  }

  /** A step. The oldest comes first. */
  holders(): LogHolder[] {
    const { group, log, thread, transactions } = this.storage
    const { table } = transactions
    const { maxRetainedLog } = this.settings
    const holders: LogHolder[] = table
      .slots()
      .map((slot) => ({ reason: 'transaction', position: table.writers.firstOf(table.writerOf(slot)), slot }))
    for (let threadSlot = 1; threadSlot < thread.slotsUsed; threadSlot++) {
      const reason = threadSlot === Slot.Replication ? 'replica' : 'snapshot'
      holders.push({ reason, position: table.versions.pinOf(threadSlot), threadSlot })
    }
    const forReplicas = group.neededFrom(maxRetainedLog)
    if (forReplicas !== Infinity) {
      holders.push({ reason: 'replica', position: Math.max(1, forReplicas), threadSlot: Slot.Replication })
    }
    for (const reason of ['backup', 'archive'] as const) {
      holders.push({ reason, position: log.region.doubles[WORD_OF[reason] >> 1] })
    }
    // The others hold a checkpoint back, so it comes after those that are as old.
    holders.push({ reason: 'checkpoint', position: table.lastCheckpoint.lsn })
    return holders.filter(({ position }) => position !== 0).sort((a, b) => a.position - b.position)
  }

  /** A step, for the transaction actor when the checkpoint is on disk. */
  removeUnneeded(checkpoint: Checkpoint): void {
    const { log, transactions } = this.storage
    const { logAutoRemove, logFileSize } = this.settings
    if (!logAutoRemove) return
    // These two positions cover all transactions and snapshots, including those that have ended or begun since.
    const forEngine = Math.min(checkpoint.neededFrom, transactions.table.versions.oldestVisible)
    // The archive may have gone on since, but the next run knows only what the checkpoint says.
    const forArchive = this.keptFor({ reason: 'archive', position: checkpoint.archivedTo ?? Infinity })
    const needed = this.holders().reduce(
      (lsn, holder) => Math.min(lsn, this.keptFor(holder)),
      Math.min(forEngine, forArchive),
    )
    if (needed - log.start > logFileSize) log.removeBefore(needed)
  }

  private keptFor({ reason, position }: LogHolder): number {
    const limit = this.storage.log.end - this.settings.maxRetainedLog
    return reason === 'archive' ? Math.max(position, limit) : position
  }
}
