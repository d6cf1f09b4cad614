import type { LogHolderReason } from '../api/types/index.js'
import type { Copier } from '../regions/log/log-marks.js'
import { nowMs, wallClockMs } from '../runtime/clock.js'
import { Control, Slot, ThreadWord, threadWord } from '../runtime/memory/control-layout.js'
import type { StorageAccess } from '../storage/records/storage-access.js'
import type { Checkpoint } from './control-file.js'
import { Consumers } from './feed/consumers.js'
import type { RequiredFeatures } from './required-features.js'
import type { Settings } from './settings.js'

/** Something that keeps the log from `position` on. */
export interface LogHolder {
  reason: LogHolderReason
  position: number
  threadSlot?: number
  /** Of a transaction, its slot in their table. */
  slot?: number
  /** Of a consumer. */
  name?: string
}

/** How long the feeds of other processes have to come over from the last owner. */
const FEEDS_RETURN_MS = 30_000

const secondsNow = (): number => (wallClockMs() / 1000) | 0

const feedWord = (threadSlot: number): number => (threadWord(threadSlot) + ThreadWord.FeedPosition) >> 1

/**
 * Tracks everything that needs old log, and is the only one to remove log files. Any thread may list the holders.
 * Checkpoints, transactions and backups are never given up. The others keep at most `maxRetainedLog`, and find out when
 * they next read.
 */
export class LogRetention {
  private readonly storage: StorageAccess
  private readonly settings: Settings
  private readonly features: RequiredFeatures
  private readonly createdAtMs = nowMs()
  /** Where each of this thread's open feeds is. */
  private readonly feeds = new Map<object, number>()
  /** Of this run, oldest first, as far back as there is log. Only the transaction actor has any. */
  private checkpoints: Array<Pick<Checkpoint, 'neededFrom' | 'redoFrom'>> = []

  constructor(storage: StorageAccess, settings: Settings, features: RequiredFeatures) {
    this.features = features
    this.storage = storage
    this.settings = settings
  }

  /** For the holders that the transaction actor sets by hand. 0 lets go, and so does a restart. */
  hold(reason: Copier, position: number): void {
    this.storage.log.marks.holdFor(reason, position)
  }

  /** From where the archive needs the log. A run without `logArchive` forgets that once the log has gone. */
  get heldForArchive(): number | undefined {
    const { log } = this.storage
    const position = log.marks.heldFor('archive')
    return position !== 0 && (position >= log.start || this.settings.logArchive !== undefined) ? position : undefined
  }

  get archiveLagBytes(): number {
    const { end, marks } = this.storage.log
    const archived = marks.archived || this.heldForArchive
    return this.settings.logArchive === undefined ? 0 : end - (archived ?? end)
  }

  /** 0 lets go. It outlives a restart, and needs no step. */
  holdForFeed(feed: object, position: number): void {
    const { control, slot } = this.storage.thread
    if (position === 0) this.feeds.delete(feed)
    else this.feeds.set(feed, position)
    let oldest = 0
    for (const each of this.feeds.values()) oldest = Math.min(oldest || each, each)
    control.doubles[feedWord(slot)] = oldest
  }

  /** For a thread that has ended. */
  releaseFeedsOf(threadSlot: number): void {
    this.storage.thread.control.doubles[feedWord(threadSlot)] = 0
  }

  /** A step. It includes those whose log is gone, which hold nothing. */
  consumers(): Array<{ name: string; place: number }> {
    return this.features.has('changeFeed') ? new Consumers(this.storage).list() : []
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
    const readers = this.consumers().map(({ name, place }): LogHolder => ({
      reason: 'consumer',
      position: place,
      name,
    }))
    for (let threadSlot = Slot.FirstCaller; threadSlot < thread.slotsUsed; threadSlot++) {
      readers.push({ reason: 'feed', position: thread.control.doubles[feedWord(threadSlot)], threadSlot })
    }
    for (const reader of readers) if (reader.position >= log.start) holders.push(reader)
    const forReplicas = group.neededFrom(maxRetainedLog)
    if (forReplicas !== Infinity) {
      holders.push({ reason: 'replica', position: Math.max(1, forReplicas), threadSlot: Slot.Replication })
    }
    for (const reason of ['backup', 'archive'] as const) {
      holders.push({ reason, position: log.marks.heldFor(reason) })
    }
    // The others hold a checkpoint back, so it comes after those that are as old.
    holders.push({ reason: 'checkpoint', position: table.lastCheckpoint.lsn })
    return holders.filter(({ position }) => position !== 0).sort((a, b) => a.position - b.position)
  }

  /** For an engine that is about to close while other processes use it. */
  keepForNextOwner(): void {
    Atomics.store(this.storage.thread.control.words, Control.SessionsCutAt, secondsNow())
  }

  /** Their feeds hold no log between the end of one owner and their first call to the next. */
  private get isKeptForOtherProcesses(): boolean {
    const isNew = this.settings.isShared && nowMs() - this.createdAtMs < FEEDS_RETURN_MS
    // It may not close after all, if a thread has opened it again meanwhile.
    const cutAt = Atomics.load(this.storage.thread.control.words, Control.SessionsCutAt)
    const isClosing = cutAt !== 0 && (secondsNow() - cutAt) * 1000 <= FEEDS_RETURN_MS
    return (isNew || isClosing) && this.features.has('changeFeed')
  }

  /** A step, for the transaction actor when the checkpoint is on disk. */
  removeUnneeded(checkpoint: Checkpoint): void {
    const { log, transactions } = this.storage
    const { logAutoRemove, logFileSize } = this.settings
    if (!logAutoRemove) return
    const { neededFrom, redoFrom } = checkpoint
    const older = this.checkpoints.filter((each) => each.redoFrom >= log.start && each.neededFrom < neededFrom)
    const same = this.checkpoints.find((each) => each.neededFrom === neededFrom)
    this.checkpoints = [...older, same ?? { neededFrom, redoFrom }]
    // These two positions cover all transactions and snapshots, including those that have ended or begun since.
    const forEngine = Math.min(checkpoint.neededFrom, transactions.table.versions.oldestVisible)
    // The archive may have gone on since, but the next run knows only what the checkpoint says.
    const forArchive = this.keptFor({ reason: 'archive', position: checkpoint.archivedTo ?? Infinity })
    const forOthers = this.isKeptForOtherProcesses ? this.keptFor({ reason: 'feed', position: 0 }) : Infinity
    const needed = this.holders().reduce(
      (lsn, holder) => Math.min(lsn, this.keptFor(holder)),
      Math.min(forEngine, forArchive, forOthers),
    )
    if (needed - log.start > logFileSize) log.removeBefore(needed)
  }

  /** A step: where the log of a copy must start, if the consumers are to go on in it. A record starts there. */
  neededByConsumers(): number {
    const { log } = this.storage
    const places = this.consumers().map(({ place }) => place)
    const starts = [...places, ...places.map((place) => this.neededAfter(place))]
    return starts.reduce((oldest, lsn) => (lsn > log.start ? Math.min(oldest, lsn) : oldest), Infinity)
  }

  /**
   * A transaction that commits after the position may have begun long before it. An earlier checkpoint says how long.
   */
  private neededAfter(position: number): number {
    return this.checkpoints.findLast(({ redoFrom }) => redoFrom <= position)?.neededFrom ?? 0
  }

  private keptFor({ reason, position }: LogHolder): number {
    const limit = this.storage.log.end - this.settings.maxRetainedLog
    if (reason === 'archive') return Math.max(position, limit)
    return reason === 'feed' || reason === 'consumer' ? Math.max(this.neededAfter(position), limit) : position
  }
}
