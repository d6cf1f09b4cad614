import { FrameState, Frame } from '../../src/regions/buffer/buffer-layout.js'
import { fileIdOfName, pageBytesOf } from '../../src/regions/buffer/file-id.js'
import { FileState } from '../../src/regions/buffer/file-table.js'
import { perform } from '../../src/runtime/memory/wait.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { HoldKind, type Holds } from '../../src/engine/holds.js'
import type { BufferService } from '../../src/engine/protocol.js'
import type { Purge } from './purge.js'
import type { Caller } from '../../src/engine/rpc.js'

const FILES_PER_CHECKPOINT = 4
/** About what recovery redoes in a second. It must also redo what is logged while two checkpoints run. */
const MAX_LOG_BETWEEN_CHECKPOINTS = 96 * 1024 * 1024

/** Takes checkpoints while transactions go on, and removes the log that nothing needs. One call at a time. */
export class Checkpointer {
  private readonly engine: Engine
  private readonly buffers: Caller<BufferService>
  private readonly purge: Purge
  private readonly holds: Holds
  private latest!: Checkpoint

  constructor(engine: Engine, buffers: Caller<BufferService>, purge: Purge, holds: Holds) {
    this.engine = engine
    this.buffers = buffers
    this.purge = purge
    this.holds = holds
  }

  get last(): Checkpoint {
    return this.latest
  }

  set last(checkpoint: Checkpoint) {
    const { table } = this.engine.transactions
    this.latest = checkpoint
    table.lastCheckpoint = { lsn: checkpoint.redoFrom, timeMs: checkpoint.timeMs }
  }

  /** A checkpoint writes every dirty page twice, so within bounds it waits until the log has grown by as much. */
  get isDue(): boolean {
    const { group, pool, settings } = this.engine
    const logged = group.appliedEnd - this.latest.redoFrom
    if (logged >= MAX_LOG_BETWEEN_CHECKPOINTS) return true
    if (logged < FILES_PER_CHECKPOINT * settings.logFileSize) return false
    const { words } = pool.frames.region
    const dirty = pool.frames.select((frame) => words[frame + Frame.State] === FrameState.Dirty)
    const dirtyBytes = dirty.reduce((bytes, frame) => bytes + pageBytesOf(words[frame + Frame.File]), 0)
    return logged >= Math.min(dirtyBytes, 3 * FILES_PER_CHECKPOINT * settings.logFileSize)
  }

  /** Whether a file that the catalog does not name is on the disk, or has pages in the cache. */
  get hasStrays(): boolean {
    const { files, frames } = this.engine.pool
    const { words } = frames.region
    const isStray = (fileId: number): boolean => fileId !== 0 && files.stateOf(fileId) === FileState.Unused
    // The cache first: the buffer actor may move a page from there to the disk meanwhile.
    return frames.select((frame) => isStray(words[frame + Frame.File])).length > 0 || this.strayFiles([]).length > 0
  }

  async run(): Promise<void> {
    const { driver, features, log, pool } = this.engine
    const startMs = performance.now()
    await driver.run(this.purge.run())
    // Files shrink only here, before the point from which recovery redoes, so redo never meets a page that was cut off.
    const isCopied = this.holds.has(HoldKind.Copy)
    const trimmed = isCopied ? [] : await driver.run(this.purge.trimFiles())
    const files = pool.files.ids()
    const checkpoint = await driver.run(perform(() => this.capture()))
    await this.buffers.call('flush')
    await driver.run(perform(() => log.makeDurable(checkpoint.durableTo)))
    // The statistics give the time at which a checkpoint finished.
    checkpoint.timeMs = Date.now()
    await driver.run(perform(() => features.saveCheckpoint(checkpoint)))
    const logBytes = checkpoint.redoFrom - this.latest.redoFrom
    this.last = checkpoint
    this.engine.events.post('checkpoint', { durationMs: performance.now() - startMs, logBytes })
    if (isCopied) return
    const removed = this.strayFiles(files)
    if (removed.length + trimmed.length > 0) await this.buffers.call('tidy', removed, trimmed)
    this.removeLog()
  }

  removeLog(): void {
    if (this.holds.has(HoldKind.Copy)) return
    const { group, log, settings, transactions } = this.engine
    const { oldestVisible } = transactions.table.versions
    const needed = Math.min(this.latest.neededFrom, oldestVisible, group.neededFrom(settings.maxRetainedLog))
    if (settings.logAutoRemove && needed - log.start > settings.logFileSize) log.removeBefore(needed)
  }

  /** The data files that the catalog does not name, and did not when `kept` was noted. */
  private strayFiles(kept: number[]): number[] {
    const { directory, pool } = this.engine
    const named = new Set([...kept, ...pool.files.ids()])
    return directory
      .list()
      .flatMap((name) => fileIdOfName(name) ?? [])
      .filter((fileId) => !named.has(fileId))
  }

  private capture(): Checkpoint {
    const { group, log, transactions } = this.engine
    const { table } = transactions
    table.lock()
    const redoFrom = Math.min(log.stableEnd(), group.appliedEnd)
    const writers = table.writers
      .list()
      .map((writer) => ({ writer, first: table.writers.firstOf(writer), last: table.writers.lastOf(writer) }))
      .filter(({ last }) => last !== 0)
    const { lastId } = table
    table.unlock()
    const purgeFrom = this.purge.position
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
    }
  }
}
