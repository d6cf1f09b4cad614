import { codeOf } from '../../src/common/errors.js'
import { DEFAULT_MAX_RECOVERY_LOG } from '../../src/common/options/limits.js'
import { Serial } from '../../src/common/serial.js'
import { CHANGE_WEIGHT_BYTES, MARK_SHARE, WRITE_BACK_SHARE } from '../../src/regions/log/recovery-limit.js'
import { Frame } from '../../src/regions/buffer/buffer-layout.js'
import { fileSlotOf } from '../../src/regions/buffer/file-id.js'
import { FileState } from '../../src/regions/buffer/file-table.js'
import { holdsOwnPages, listedFileIds } from '../../src/regions/buffer/own-files.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { MetaField, TreeId } from '../../src/storage/btree/meta-layout.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { HoldKind, type Holds } from '../../src/engine/holds.js'
import type { BufferService } from '../../src/engine/protocol.js'
import type { Purge } from './purge.js'
import type { Upkeep } from './upkeep.js'
import type { Caller } from '../../src/engine/rpc.js'

interface Mark {
  checkpoint: Checkpoint
  /** The log's load there, as `RecoveryLimit` measures it. */
  load: number
  /** Files that no database had by then. A recovery from here has no use for their pages. */
  removed: number[]
  /** Resolves once the buffer actor knows which pages were dirty at it. */
  noted: Promise<void>
}

const FILES_PER_CHECKPOINT = 4
const MAX_TRIES_TO_CUT = 8
/** With small log files, these make a checkpoint due sooner than `maxRecoveryLog` does. */
const MAX_FILES_PER_CHECKPOINT = 32
/** A full checkpoint writes every dirty page twice, so it waits until the log has grown by a multiple of that. */
const LOG_PER_DIRTY_BYTE = 4

/**
 * Takes checkpoints while transactions go on. A checkpoint starts as a mark: a position, and the writers that were
 * unfinished there. It is saved once the pages that were dirty at that position are durable. Under load there are
 * several marks and the oldest is saved first, so pages are written steadily, each as late as `maxRecoveryLog` allows.
 */
export class Checkpointer {
  private readonly engine: Engine
  private readonly buffers: Caller<BufferService>
  private readonly purge: Purge
  private readonly upkeep: Upkeep
  private readonly holds: Holds
  /** By file slot: the checkpoint after which the file was last cut. */
  private readonly cutAt = new Map<number, number>()
  /** Oldest first. */
  private readonly marks: Mark[] = []
  private readonly saves = new Serial()
  /**
   * A file is cut to its page count, which a second trim must not lower before the first one's checkpoint has done
   * that.
   */
  private readonly fullRuns = new Serial()
  private latest!: Checkpoint
  private latestLoad = 0
  private limitsWriters = false
  private dirty = { file: -1, bytes: 0 }

  constructor(engine: Engine, buffers: Caller<BufferService>, purge: Purge, upkeep: Upkeep, holds: Holds) {
    this.engine = engine
    this.buffers = buffers
    this.purge = purge
    this.upkeep = upkeep
    this.holds = holds
  }

  get last(): Checkpoint {
    return this.latest
  }

  /** For recovery, which starts the count of changes at the checkpoint. */
  set last(checkpoint: Checkpoint) {
    this.noteSaved(checkpoint, checkpoint.redoFrom)
  }

  private noteSaved(checkpoint: Checkpoint, load: number): void {
    this.latest = checkpoint
    this.latestLoad = load
    this.engine.transactions.table.lastCheckpoint = { lsn: checkpoint.redoFrom, timeMs: checkpoint.timeMs }
    this.limitWriters(this.limitsWriters)
  }

  /** Whether `run` is worth its cost. */
  get isDue(): boolean {
    const { group, settings } = this.engine
    const { logFileSize, maxRecoveryLog } = settings
    const logged = group.appliedEnd - this.latest.redoFrom
    if (!this.fullRuns.isIdle) return false
    if (this.followsTrim) return true
    if (logged < FILES_PER_CHECKPOINT * logFileSize) return false
    // Whoever allows a longer recovery than usual wants fewer checkpoints, and has room for their log.
    const mostBytes = MAX_FILES_PER_CHECKPOINT * logFileSize * Math.max(1, maxRecoveryLog / DEFAULT_MAX_RECOVERY_LOG)
    return logged >= mostBytes || logged >= LOG_PER_DIRTY_BYTE * this.recentDirtyBytes
  }

  get isMarkDue(): boolean {
    const marksAt = (load: number): number => Math.floor(load / (this.engine.settings.maxRecoveryLog * MARK_SHARE))
    return marksAt(this.load) > marksAt(this.marks.at(-1)?.load ?? this.latestLoad)
  }

  /** The files that the catalog does not name, and that are on the disk or have pages in the cache. */
  get strays(): number[] {
    const { directory, pool } = this.engine
    const { words } = pool.frames.region
    const isStray = (fileId: number): boolean => fileId !== 0 && pool.files.stateOf(fileId) === FileState.Unused
    // The cache first: the buffer actor may move a page from there to the disk meanwhile.
    const frames = pool.frames.select((frame) => isStray(words[frame + Frame.File]))
    const cached = new Set(frames.map((frame) => words[frame + Frame.File]).filter(isStray))
    const stored = listedFileIds(directory).filter((id) => isStray(id) && holdsOwnPages(directory, id))
    return [...new Set([...cached, ...stored])]
  }

  /** Writers are held back only while something calls `keepUp`. Otherwise they would wait for ever. */
  limitWriters(limits: boolean): void {
    const { log, settings } = this.engine
    this.limitsWriters = limits
    const changeWeight = settings.weighsChanges ? CHANGE_WEIGHT_BYTES : 0
    log.recoveryLimit.set(this.latestLoad, limits ? settings.maxRecoveryLog : 0, changeWeight)
  }

  /** Purges, writes every page that is dirty then, and gives up the files and ends of files that nothing needs. */
  run(): Promise<void> {
    return this.fullRuns.run(async () => {
      try {
        await this.runOnce()
      } catch (error) {
        if (codeOf(error) !== 'ENOSPC' || !(await this.makeRoom())) throw error
        await this.runOnce()
      }
    })
  }

  /** Sets a mark if one is due, and saves the oldest ones while a recovery would have too much to redo. */
  async keepUp(): Promise<void> {
    const { settings } = this.engine
    if (this.isMarkDue) await this.addMark()
    if (!this.saves.isIdle) return
    const isBehind = (): boolean =>
      this.limitsWriters &&
      this.marks.length > 0 &&
      this.load - this.latestLoad >= settings.maxRecoveryLog * WRITE_BACK_SHARE
    while (isBehind()) {
      await this.saves.run(async () => {
        if (isBehind()) await this.save(this.marks[0], performance.now())
      })
    }
  }

  /** For a copy, which must not start while files are being cut or deleted. */
  lastWhenTidy(): Promise<Checkpoint> {
    return this.fullRuns.run(async () => this.latest)
  }

  async drained(): Promise<void> {
    await this.fullRuns.drained()
    await this.saves.drained()
  }

  /** A replica's files shrink soon after its master's, however little is logged. */
  private get followsTrim(): boolean {
    const { group, pool } = this.engine
    if (group.role !== Role.Client || this.holds.has(HoldKind.Copy)) return false
    return this.uncutFiles.some((fileId) => pool.files.isLive(fileId))
  }

  private get load(): number {
    return this.engine.log.recoveryLimit.loadAt(this.engine.group.appliedEnd)
  }

  /** Counting them walks the whole cache, so it is done again only after the log has grown by a file. */
  private get recentDirtyBytes(): number {
    const { group, pool, settings } = this.engine
    const file = Math.floor(group.appliedEnd / settings.logFileSize)
    if (file !== this.dirty.file) this.dirty = { file, bytes: pool.frames.dirtyBytes }
    return this.dirty.bytes
  }

  private async runOnce(): Promise<void> {
    const { settings } = this.engine
    const startMs = performance.now()
    await this.upkeep.removeTombstones()
    const isCopied = this.holds.has(HoldKind.Copy)
    if (!isCopied) await this.upkeep.trimFiles()
    const removed = isCopied ? [] : this.strays
    const mark = await this.addMark(removed)
    // One long write of all pages would let writers reach their limit, so the pages are written one mark at a time.
    const isShort = this.engine.pool.frames.dirtyBytes < settings.maxRecoveryLog / 2
    try {
      while (this.marks.includes(mark)) {
        await this.saves.run(async () => {
          if (this.marks.includes(mark)) await this.save(isShort ? mark : this.marks[0], startMs)
        })
      }
    } catch (error) {
      // Otherwise each new try would leave one more.
      await this.saves.run(async () => this.marks.includes(mark) && this.marks.splice(this.marks.indexOf(mark), 1))
      throw error
    }
    if (removed.length > 0) await this.buffers.call('removeFiles', removed)
    if (!isCopied) await this.cutFiles(mark.checkpoint.redoFrom)
  }

  /** The files whose page count has fallen since they were last cut to it. */
  private get uncutFiles(): number[] {
    const { files } = this.engine.pool
    return files.ids().filter((fileId) => files.trimmedAt(fileId) >= (this.cutAt.get(fileSlotOf(fileId)) ?? 1))
  }

  /** Only a trim before the point from which recovery redoes counts, so redo never meets a page that was cut off. */
  private async cutFiles(redoFrom: number): Promise<void> {
    const { driver, forest, pool } = this.engine
    for (const fileId of this.uncutFiles.filter((id) => pool.files.isLive(id) && pool.files.trimmedAt(id) < redoFrom)) {
      // The buffer actor needs the meta page in the cache, and unlatched.
      const fetch = (): number => forest.tree(fileId, TreeId.Records).metaWord(MetaField.PageCount)
      for (let tries = 0; tries < MAX_TRIES_TO_CUT; tries++) {
        await driver.run(perform(fetch)).catch(() => undefined)
        if (await this.buffers.call('cutFile', fileId, redoFrom)) break
      }
      this.cutAt.set(fileSlotOf(fileId), redoFrom)
    }
  }

  /** Deletes the files of removed databases ahead of their checkpoint. Recovery passes over a file that is gone. */
  private async makeRoom(): Promise<boolean> {
    const { driver, group, log } = this.engine
    const removed = this.holds.has(HoldKind.Copy) || group.role === Role.Client ? [] : this.strays
    if (removed.length === 0 || (await driver.run(perform(() => log.writeIfRoom())))) return false
    const { written } = log
    await driver.run(perform(() => log.makeDurable(written)))
    await this.buffers.call('removeFiles', removed)
    return true
  }

  private async addMark(removed: number[] = []): Promise<Mark> {
    const add = (): Mark => {
      const checkpoint = this.capture()
      const noted = this.buffers.call('markDirtyPages', checkpoint.redoFrom)
      const mark = { checkpoint, load: this.engine.log.recoveryLimit.loadAt(checkpoint.redoFrom), removed, noted }
      // If this fails, `save` gets the error when it awaits the promise.
      mark.noted.catch(() => undefined)
      this.marks.push(mark)
      return mark
    }
    return this.engine.driver.run(perform(add))
  }

  /** The older marks are of no use afterwards. */
  private async save(mark: Mark, startMs: number): Promise<void> {
    const { driver, events, features, log, retention } = this.engine
    const { checkpoint } = mark
    await mark.noted
    const noRoom = await driver.run(perform(() => log.writeIfRoom()))
    if (noRoom) throw noRoom
    await this.buffers.call('flush', checkpoint.redoFrom, mark.removed)
    await driver.run(perform(() => log.makeDurable(checkpoint.durableTo)))
    // The statistics give the time at which a checkpoint finished.
    checkpoint.timeMs = Date.now()
    await driver.run(features.saveCheckpoint(checkpoint))
    this.marks.splice(0, this.marks.indexOf(mark) + 1)
    const logBytes = checkpoint.redoFrom - this.latest.redoFrom
    this.noteSaved(checkpoint, mark.load)
    events.post('checkpoint', { durationMs: performance.now() - startMs, logBytes })
    await driver.run(perform(() => retention.removeUnneeded(checkpoint)))
  }

  private capture(): Checkpoint {
    const { group, log, transactions } = this.engine
    const { table } = transactions
    table.lock()
    const redoFrom = Math.min(log.stableEnd(), group.appliedEnd)
    const writers = table.writers
      .list()
      .map((writer) => ({
        writer,
        first: table.writers.firstOf(writer),
        last: table.writers.lastOf(writer),
        files: table.writers.filesOf(writer),
      }))
      .filter(({ last }) => last !== 0)
    const { lastId } = table
    table.unlock()
    const purgeFrom = this.purge.resumeFrom
    const neededFrom = writers.reduce((lsn, { first }) => Math.min(lsn, first), Math.min(redoFrom, purgeFrom))
    // A writer's last position may be later than `redoFrom`, and recovery must find that record.
    const durableTo = log.stableEnd()
    const acknowledged = group.role === Role.None ? undefined : group.acknowledged
    const isFollowing = group.role === Role.Client || undefined
    return {
      neededFrom,
      redoFrom,
      durableTo,
      isFollowing,
      purgeFrom,
      writers,
      lastId,
      timeMs: Date.now(),
      acknowledged,
      archivedTo: this.engine.retention.heldForArchive,
    }
  }
}
