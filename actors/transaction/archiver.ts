import { errorToData } from '../../src/common/errors.js'
import { Serial } from '../../src/common/serial.js'
import { ArchiveWriter } from '../../src/engine/archive/archive-writer.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import { leavesEngineRunning } from '../../src/regions/txn/atomically.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import { nextTurn, nowMs } from '../../src/runtime/clock.js'
import { Directory } from '../../src/runtime/fs/directory.js'
import { makeDirectory } from '../../src/runtime/fs/make-directory.js'
import { Counter } from '../../src/runtime/memory/control-layout.js'
import { Polls } from '../../src/runtime/memory/pacing.js'
import { perform } from '../../src/runtime/memory/wait.js'

/** An event has room for a few times this. */
const MAX_PROBLEM_CHARACTERS = 2000

/** Copies the log that nothing can take back to `logArchive`. A failure there is reported, and stops nothing else. */
export class Archiver {
  private readonly engine: Engine
  private readonly rounds = new Serial()
  private directory: Directory | undefined = undefined
  private writer: ArchiveWriter | undefined = undefined
  /** Whether an archive that ends before the log starts may be this environment's. */
  private hasArchived = false
  private nextRoundMs = 0
  /** What was last reported, until a round succeeds. */
  private problem: string | undefined = undefined

  constructor(engine: Engine) {
    this.engine = engine
  }

  /**
   * Before any log is removed. A run without `logArchive`, as the command's is, keeps the log for the next one with it.
   */
  start({ archivedTo }: Checkpoint): void {
    const { log, retention, settings } = this.engine
    this.hasArchived = archivedTo !== undefined
    if (settings.logArchive !== undefined) retention.hold('archive', Math.max(archivedTo ?? 1, log.start))
    else if (archivedTo !== undefined && archivedTo >= log.start) retention.hold('archive', archivedTo)
  }

  tick(): void {
    if (this.engine.settings.logArchive === undefined || !this.rounds.isIdle || nowMs() < this.nextRoundMs) return
    if (!this.writer || this.writer.end < this.finalEnd(this.engine.log.end)) void this.catchUp()
  }

  /** Resolves when the archive has what is final by now, or that has failed. */
  async catchUp(): Promise<void> {
    const { logArchive } = this.engine.settings
    if (logArchive !== undefined) await this.rounds.run(() => this.round(logArchive))
  }

  stop(): void {
    this.dropWriter()
  }

  private dropWriter(): void {
    const { writer } = this
    this.writer = undefined
    try {
      writer?.close()
    } catch {
      // Whatever it had not synced is written again.
    }
  }

  private finalEnd(end: number): number {
    const { group } = this.engine
    return group.role === Role.None ? end : Math.min(end, group.acknowledged)
  }

  private async round(path: string): Promise<void> {
    const { driver, log } = this.engine
    const target = await driver.run(perform(() => this.finalEnd(log.stableEnd())))
    // On a full disk the rest of the log cannot be written, and a sync would stop the environment.
    if (await driver.run(perform(() => log.writeIfRoom() ?? log.makeDurable(target)))) return
    try {
      await this.copy(path, target)
      if (this.problem !== undefined) this.report(`the log archive ${path} is being written again`, false)
      this.problem = undefined
      this.nextRoundMs = nowMs() + Polls.ArchiveMs
    } catch (error) {
      if (!leavesEngineRunning(error)) throw error
      await this.noteFailure(path, errorToData(error).detail)
    }
  }

  private async copy(path: string, target: number): Promise<void> {
    const { driver, log, retention } = this.engine
    if (this.writer && this.writer.end < log.start) this.dropWriter()
    const writer = this.writer ?? (await this.attach(path))
    if (writer.end < target) {
      for (; writer.end < target; await nextTurn()) await writer.copyToward(target)
      await writer.commit()
    }
    this.hasArchived = true
    await driver.run(
      perform(() => {
        retention.hold('archive', writer.neededFrom)
        log.marks.archived = writer.end
      }),
    )
  }

  private async attach(path: string): Promise<ArchiveWriter> {
    const { group, log, thread } = this.engine
    // Only once: if the directory goes later, its disk may have been unmounted.
    if (!this.directory) makeDirectory(path)
    this.directory ??= new Directory(path, this.engine.fileSystem)
    const writer = new ArchiveWriter(this.directory, log, this.hasArchived || group.role !== Role.None)
    const isEmptied = log.marks.archived > writer.end
    if (writer.lost || isEmptied) {
      thread.counters[Counter.ArchiveGaps]++
      const what = writer.lost ? `lacks the log from ${writer.lost.from} to ${writer.lost.to}` : 'has lost files'
      this.report(
        `the log archive ${path} ${what}. Earlier backups cannot be restored past there: take a new one.`,
        true,
      )
    }
    return (this.writer = writer)
  }

  private async noteFailure(path: string, cause: string): Promise<void> {
    const { driver, thread } = this.engine
    this.dropWriter()
    this.nextRoundMs = nowMs() + Polls.FailedDiskMs
    await driver.run(perform(() => thread.counters[Counter.ArchiveFailures]++))
    if (this.problem === undefined) {
      const kept = 'The log is kept for it, up to maxRetainedLog.'
      this.report(`the log archive ${path} cannot be written: ${cause.replace(/\.$/, '')}. ${kept}`, true)
    }
    this.problem = cause
  }

  private report(message: string, isWarning: boolean): void {
    this.engine.events.post('archive', { message: message.slice(0, MAX_PROBLEM_CHARACTERS), isWarning })
  }
}
