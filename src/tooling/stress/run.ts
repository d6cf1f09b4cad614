import { mkdir, mkdtemp, readdir, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { ClowderError, codeOf, invalid, messageOf } from '../../common/errors.js'
import { checkProfileFile, writeProfile } from '../../observe/profile/write-profile.js'
import type { Environment } from '../../api/types/index.js'
import { Tools } from '../../runtime/memory/pacing.js'
import { CALLS, NOTES, type ThreadViolation } from './clients.js'
import { openFor, runDoomedRound } from './doomed-round.js'
import { ElleFile } from './history/elle.js'
import { violationsOf } from './history/violations.js'
import { takeJournals } from './journal.js'
import { loadWorkload } from './load-workload.js'
import { isRecorded, rerunCommand, type Settings, settingsOf, type StressOptions } from './options.js'
import { seeded } from './random.js'
import type { Entry } from './recording/entries.js'
import { Evidence } from './recording/evidence.js'
import { CheckReads } from './recording/own-handles.js'
import { Recording } from './recording/recording.js'
import type { StressResult, Violation } from './result.js'
import { createPool, Round, type RoundReport } from './round.js'
import { runSharedRound } from './shared-round.js'
import { type Counts, noCounts, percentileMs, totalOf } from './tally.js'
import { violationFrom } from './thrown.js'
import { type BuiltInWorkload, contextOf } from './workload.js'

/** Clients pause this often for a check, after which their history is forgotten. That bounds the memory of any run. */
const ROUND_MS = 2000
const MIN_ROUND_MS = 10
const PROCESS_KILL_STREAM = -2

/**
 * Runs a workload on many threads and checks what it did. A violation is part of the result; only bad options, or a
 * workload that cannot be loaded or set up, reject.
 */
export async function stress(options: StressOptions = {}): Promise<StressResult> {
  const settings = settingsOf(options)
  const reads = isRecorded(settings) ? new CheckReads() : undefined
  const workload = await watching(reads, () => loadWorkload(settings.workload))
  if (options.history && !workload.history) {
    throw invalid('only the workloads list-append and write-skew record a history that Elle can read.')
  }
  if (options.profile) await checkProfileFile(options.profile)
  if (options.home) await checkUnused(options.home)
  const scratch = await mkdtemp(join(tmpdir(), 'clowder-stress-'))
  try {
    return await new Run(options, settings, workload, scratch, reads).run()
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}

const watching = async <T>(reads: CheckReads | undefined, work: () => T): Promise<Awaited<T>> =>
  await (reads ? reads.during(work) : work())

async function checkUnused(home: string): Promise<void> {
  const entries = await readdir(home).catch((cause: unknown) => {
    if (codeOf(cause) === 'ENOENT') return []
    throw new ClowderError('EINVAL', `cannot use "${home}" for a stress test (${messageOf(cause)}).`, { cause })
  })
  if (entries.length > 0) throw invalid(`"${home}" is not empty. A stress test needs a new or empty directory.`)
}

class Run {
  readonly #options: StressOptions
  readonly #settings: Settings
  readonly #workload: BuiltInWorkload
  readonly #home: string
  readonly #journals: string
  readonly #violations: Violation[] = []
  readonly #totals = {
    commits: 0,
    aborts: 0,
    deadlocks: 0,
    checkedTransactions: 0,
    killedThreads: 0,
    killedProcesses: 0,
  }
  readonly #reads: CheckReads | undefined
  #env!: Environment
  /** Of the last round, if calls are recorded. */
  #evidence: Evidence | undefined
  #hasSucceeded = false
  #lastCode: string | undefined
  #pool: ReturnType<typeof createPool> | undefined
  #elle: ElleFile | undefined
  #counts: Counts
  #ranMs = 0
  #progressAtMs = 0

  constructor(
    options: StressOptions,
    settings: Settings,
    workload: BuiltInWorkload,
    scratch: string,
    reads?: CheckReads,
  ) {
    this.#reads = reads
    this.#options = options
    this.#settings = settings
    this.#workload = workload
    this.#home = resolve(options.home ?? join(scratch, 'env'))
    this.#journals = join(scratch, 'journals')
    this.#counts = noCounts(settings.threads * settings.clients)
  }

  async run(): Promise<StressResult> {
    const { history, profile: profileFile, stacks } = this.#options
    for (const folder of [NOTES, CALLS]) await mkdir(join(this.#journals, folder), { recursive: true })
    if (history) this.#elle = await ElleFile.create(history)
    this.#env = await openFor(this.#home, this.#settings)
    try {
      const context = await contextOf(this.#env, this.#settings.keys)
      await watching(this.#reads, () => this.#workload.setup?.(context))
      if (profileFile) await this.#env.startProfile({ stacks })
      let round = 0
      do await this.#runRound(round++)
      while (!this.#isOver())
      this.#checkSuccess()
      const profile = profileFile ? await this.#env.stopProfile() : undefined
      if (profile) await writeProfile(profile, profileFile!)
      if (this.#violations.length === 0) await this.#verify()
      return { ...this.#result(), ...(profile && { profile }) }
    } finally {
      await this.#pool?.destroy()
      await this.#elle?.close()
      await this.#env.close()
    }
  }

  get #leftMs(): number {
    return (this.#settings.seconds ?? Infinity) * 1000 - this.#ranMs
  }

  #isOver(): boolean {
    const { steps = Infinity } = this.#settings
    if (this.#violations.length > 0 || this.#options.signal?.aborted) return true
    return this.#leftMs < MIN_ROUND_MS || this.#counts.steps.every((done) => done >= steps)
  }

  async #runRound(round: number): Promise<void> {
    const settings = this.#settings
    const { signal } = this.#options
    const plan = { settings, home: this.#home, journals: this.#journals, round, counts: this.#counts }
    const onTick = (report: RoundReport) => this.#showProgress(report)
    let report: RoundReport
    if (settings.processes !== undefined) {
      // This process stays the owner, unless the owner is to be among those that may be killed.
      const letsGo = settings.faults.includes('kill-process')
      if (letsGo) await this.#env.close()
      const shared = await runSharedRound({ ...plan, runMs: Math.min(this.#leftMs, ROUND_MS) }, onTick, signal)
      if (letsGo) this.#env = await openFor(this.#home, settings)
      this.#totals.killedProcesses += shared.killedProcesses
      report = shared
    } else if (settings.faults.includes('kill-process')) {
      const runMs = Math.min(this.#leftMs, ROUND_MS * (0.1 + 0.9 * seeded(settings.seed, PROCESS_KILL_STREAM, round)()))
      await this.#env.close()
      report = await runDoomedRound({ ...plan, runMs }, onTick, signal)
      this.#totals.killedProcesses++
      this.#env = await openFor(this.#home, settings)
    } else {
      const runMs = Math.min(this.#leftMs, ROUND_MS)
      this.#pool ??= createPool(settings.threads)
      report = await new Round({ ...plan, runMs }, this.#env, this.#pool).run(onTick, signal)
    }
    this.#counts = report.counts
    this.#ranMs += report.ranMs
    for (const name of ['commits', 'aborts', 'deadlocks', 'killedThreads'] as const) this.#totals[name] += report[name]
    this.#hasSucceeded ||= report.hasSucceeded === true
    this.#lastCode = report.lastCode ?? this.#lastCode
    if (this.#reads) await this.#readCalls()
    if (report.violations.length > 0) this.#noteViolation(report.violations[0])
    // A thread that crashed or was stuck has lost its unwritten notes, so a check would report faults that are not
    // there.
    if (report.violations.length === 0) await this.#check(round)
    const { violations = [], checked = 0 } = this.#evidence?.findCycles() ?? {}
    this.#violations.push(...violations)
    this.#totals.checkedTransactions += checked
  }

  async #readCalls(): Promise<void> {
    // The last round's is as large as this one's.
    this.#evidence = undefined
    this.#evidence = new Evidence(new Recording((await takeJournals(join(this.#journals, CALLS))) as Entry[]))
  }

  #noteViolation({ isRefusal, failedStep, ...violation }: ThreadViolation): void {
    if (isRefusal) throw invalid(`in a worker thread, ${violation.message}`)
    violation.witness.push(...(this.#evidence?.aboutStep(failedStep) ?? []))
    this.#violations.push(violation)
  }

  /** With nothing done, every invariant holds. */
  #checkSuccess(): void {
    const steps = totalOf(this.#counts.steps)
    if (this.#hasSucceeded || this.#violations.length > 0) return
    const message = steps === 0 ? 'no step ran' : `no step succeeded: the last of ${steps} ended with ${this.#lastCode}`
    this.#violations.push({ kind: 'no-success', message, witness: this.#evidence?.aboutStep() ?? [] })
  }

  #showProgress({ ranMs, counts }: RoundReport): void {
    const nowMs = this.#ranMs + ranMs
    if (nowMs < this.#progressAtMs) return
    this.#progressAtMs = nowMs + Tools.ProgressMs
    this.#options.onProgress?.({ seconds: nowMs / 1000, steps: totalOf(counts.steps) })
  }

  async #check(round: number): Promise<void> {
    const records = await takeJournals(join(this.#journals, NOTES))
    const env = this.#reads?.watch(this.#env) ?? this.#env
    const context = { ...(await contextOf(env, this.#settings.keys)), records, round }
    const history = await this.#workload.history?.(context)
    if (history) {
      this.#totals.checkedTransactions += history.length
      this.#violations.push(...violationsOf(history))
      await this.#elle?.add(history)
    }
    const violation = await watching(this.#reads, () => this.#workload.check?.(context)).then(
      (held) => (held === false ? { kind: 'invariant', message: 'check returned false', witness: [] } : undefined),
      (error: unknown) => violationFrom('invariant', error),
    )
    if (!violation) return
    const last = this.#evidence?.aboutCheck(this.#reads!.last) ?? []
    this.#violations.push({ ...violation, witness: [...violation.witness, ...last] })
  }

  async #verify(): Promise<void> {
    const { problems } = await this.#env.verify()
    if (problems.length > 0)
      this.#violations.push({ kind: 'corrupt', message: 'verify found damage', witness: problems })
  }

  #result(): StressResult {
    const seconds = Math.round(this.#ranMs) / 1000
    const steps = totalOf(this.#counts.steps)
    const [p50, p95, p99, max] = [0.5, 0.95, 0.99, 1].map((fraction) => percentileMs(this.#counts, fraction))
    return {
      ok: this.#violations.length === 0,
      violations: this.#violations,
      settings: this.#settings,
      rerun: rerunCommand(this.#settings),
      seconds,
      steps,
      stepsPerSecond: seconds > 0 ? Math.round(steps / seconds) : 0,
      latencyMs: { p50, p95, p99, max },
      ...this.#totals,
    }
  }
}
