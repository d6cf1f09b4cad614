import { errorToData } from '../../src/common/errors.js'
import { Serial } from '../../src/common/serial.js'
import type { ArchivePlace, ArchiveService } from '../../src/engine/archive/archive-service.js'
import type { Checkpoint } from '../../src/engine/control-file.js'
import type { Engine } from '../../src/engine/engine.js'
import type { ArgumentsOf, MethodOf, ResultOf } from '../../src/engine/rpc.js'
import { Role } from '../../src/regions/txn/group-layout.js'
import { nowMs } from '../../src/runtime/clock.js'
import { Counter } from '../../src/runtime/memory/control-layout.js'
import { Polls } from '../../src/runtime/memory/pacing.js'
import { isRestart } from '../../src/runtime/memory/restarts.js'
import { restarted } from '../../src/runtime/memory/thread.js'
import { perform } from '../../src/runtime/memory/wait.js'
import type { ArchiveLink, LinkArchive } from './archive-link.js'

/** An event has room for a few times this. */
const MAX_PROBLEM_CHARACTERS = 2000
/** A call moves a megabyte at most, or syncs one log file. */
const HUNG_AFTER_MS = 5000

/** Copies the log that nothing can take back to `logArchive`. A failure there is reported, and stops nothing else. */
export class Archiver {
  private readonly engine: Engine
  private readonly rounds = new Serial()
  private readonly linkArchive: LinkArchive
  private link: ArchiveLink | undefined = undefined
  /** Undefined until the service is attached, and again after any failure. */
  private place: ArchivePlace | undefined = undefined
  /** When the call that the service is working on began. */
  private calledAtMs = Infinity
  private hasDirectory = false
  private isStopped = false
  /** Whether an archive that ends before the log starts may be this environment's. */
  private hasArchived = false
  private nextRoundMs = 0
  /** What was last reported, until a round succeeds. */
  private problem: string | undefined = undefined

  constructor(engine: Engine, linkArchive: LinkArchive) {
    this.engine = engine
    this.linkArchive = linkArchive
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
    const { settings, log } = this.engine
    if (settings.logArchive === undefined) return
    if (nowMs() > this.calledAtMs + HUNG_AFTER_MS) {
      this.calledAtMs = Infinity
      void this.noteFailure(settings.logArchive, `its disk has not answered for ${HUNG_AFTER_MS / 1000} s`)
    }
    if (!this.rounds.isIdle || nowMs() < this.nextRoundMs) return
    if (!this.place || this.place.end < this.finalEnd(log.end)) void this.catchUp()
  }

  /** Resolves when the archive has what is final by now, or that has failed. */
  async catchUp(): Promise<void> {
    const { logArchive } = this.engine.settings
    if (logArchive !== undefined) await this.rounds.run(() => this.round(logArchive))
  }

  async stop(): Promise<void> {
    this.isStopped = true
    await this.link?.close()
  }

  private async call<M extends MethodOf<ArchiveService>>(
    method: M,
    ...args: ArgumentsOf<ArchiveService, M>
  ): Promise<ResultOf<ArchiveService, M>> {
    this.calledAtMs = nowMs()
    try {
      return await this.link!.call(method, ...args)
    } finally {
      this.calledAtMs = Infinity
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
      if (isRestart(error)) throw error
      this.place = undefined
      this.nextRoundMs = nowMs() + Polls.FailedDiskMs
      await this.noteFailure(path, errorToData(error).detail)
    }
  }

  private async copy(path: string, target: number): Promise<void> {
    const { driver, log, retention } = this.engine
    let place = this.place && this.place.end >= log.start ? this.place : await this.attach(path)
    if (place.end < target) {
      while (place.end < target) place = await this.call('copyToward', target)
      await this.call('commit')
    }
    this.place = place
    this.hasArchived = true
    await driver.run(
      perform(() => {
        retention.hold('archive', place.neededFrom)
        log.marks.archived = place.end
      }),
    )
  }

  private async attach(path: string): Promise<ArchivePlace> {
    const { group, log, thread } = this.engine
    if (this.isStopped) throw restarted()
    if (!this.link || this.link.hasEnded) this.link = this.linkArchive(this.engine)
    // Only once: if the directory goes later, its disk may have been unmounted.
    if (!this.hasDirectory) await this.call('makeDirectory')
    this.hasDirectory = true
    const { lost, ...place } = await this.call('attach', this.hasArchived || group.role !== Role.None)
    if (lost || log.marks.archived > place.end) {
      thread.counters[Counter.ArchiveGaps]++
      const what = lost ? `lacks the log from ${lost.from} to ${lost.to}` : 'has lost files'
      this.report(
        `the log archive ${path} ${what}. Earlier backups cannot be restored past there: take a new one.`,
        true,
      )
    }
    return place
  }

  private async noteFailure(path: string, cause: string): Promise<void> {
    const { driver, thread } = this.engine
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
