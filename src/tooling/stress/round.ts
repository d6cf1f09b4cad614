import { Piscina } from 'piscina'
import { builtFile } from '../../common/package-files.js'
import type { Environment } from '../../api/types/index.js'
import { nowMs, sleep } from '../../runtime/clock.js'
import { Tools } from '../../runtime/memory/pacing.js'
import { Control, EXPECTED_CODES, Phase, type ThreadTask, type ThreadViolation } from './clients.js'
import type { Settings } from './options.js'
import { seeded } from './random.js'
import { type Counts, Tally } from './tally.js'
import { violationFrom } from './thrown.js'
import type { Share } from './workload.js'

/** Counted from when the thread that was killed last is back, so that work gets done on a slow machine too. */
const MAX_MS_BEFORE_KILL = 400
/** Beyond the lock timeout, by which any wait for a lock has ended. */
const STUCK_AFTER_MS = 5000
const KILL_STREAM = -1
const ALONE: Share = { index: 0, count: 1 }

export interface RoundPlan {
  settings: Settings
  home: string
  journals: string
  round: number
  runMs: number
  /** Those of the rounds before. */
  counts: Counts
  /** Set if this process is one of several that divide the threads among them. */
  share?: Share
}

export const threadsOf = ({ settings, share = ALONE }: RoundPlan): number[] =>
  Array.from({ length: settings.threads }, (_, thread) => thread).filter(
    (thread) => thread % share.count === share.index,
  )

export interface RoundReport {
  ranMs: number
  counts: Counts
  commits: number
  aborts: number
  deadlocks: number
  killedThreads: number
  violations: ThreadViolation[]
  hasSucceeded?: boolean
  /** Of the last step that has ended with an error that is no violation. */
  lastCode?: string
}

/** The flags that decide how modules load, which a workload may need. Threads refuse many of the others. */
export function loaderFlags(execArgv = process.execArgv): string[] {
  const takesValue = /^(--import|--require|-r|--loader|--experimental-loader|--conditions|-C)(=|$)/
  const isSwitch = /^--(enable-source-maps|experimental-(strip|transform)-types)$/
  return execArgv.flatMap((flag, index) => {
    if (takesValue.test(flag)) return flag.includes('=') ? [flag] : [flag, execArgv[index + 1]]
    return isSwitch.test(flag) ? [flag] : []
  })
}

export const createPool = (threads: number): Piscina<ThreadTask, ThreadViolation | undefined> =>
  new Piscina({
    filename: builtFile('threads/stress-task.js').href,
    minThreads: threads,
    maxThreads: threads,
    execArgv: loaderFlags(),
  })

/** Runs every client for a stretch of time, killing threads meanwhile if the settings say so. */
export class Round {
  readonly #plan: RoundPlan
  readonly #env: Environment
  readonly #pool: ReturnType<typeof createPool>
  readonly #control = new Int32Array(new SharedArrayBuffer(Control.Words * Int32Array.BYTES_PER_ELEMENT))
  readonly #cells: Int32Array
  readonly #tally: Tally
  /** The threads that are still at work, each with the means to kill it. */
  readonly #running = new Map<number, AbortController>()
  readonly #report: RoundReport
  #engineCounts: number[]

  constructor(plan: RoundPlan, env: Environment, pool: ReturnType<typeof createPool>) {
    this.#plan = plan
    this.#env = env
    this.#pool = pool
    this.#cells = new Int32Array(new SharedArrayBuffer(plan.settings.keys * Int32Array.BYTES_PER_ELEMENT))
    this.#tally = Tally.continuing(plan.counts, plan.settings.threads)
    this.#engineCounts = this.#readEngineCounts()
    const { counts } = plan
    this.#report = { ranMs: 0, counts, commits: 0, aborts: 0, deadlocks: 0, killedThreads: 0, violations: [] }
  }

  /** With `awaitOthers`, the clients start when that has resolved. */
  async run(
    onTick: (report: RoundReport) => void,
    signal?: AbortSignal,
    awaitOthers?: () => Promise<unknown>,
  ): Promise<RoundReport> {
    const { settings, round, runMs } = this.#plan
    const own = threadsOf(this.#plan)
    const threads = own.map((thread) => this.#keepRunning(thread))
    const isStarting = () => Atomics.load(this.#control, Control.Ready) < this.#running.size
    while (isStarting() && !signal?.aborted) await sleep(1)
    await awaitOthers?.()
    this.#enter(this.#report.violations.length > 0 ? Phase.Stopping : Phase.Running)

    const random = seeded(settings.seed, KILL_STREAM, round)
    let killAtMs: number | undefined
    const startMs = nowMs()
    let stopAtMs = runMs
    while (this.#running.size > 0) {
      await sleep(Tools.StressRoundMs)
      const elapsedMs = nowMs() - startMs
      if (signal?.aborted || this.#report.violations.length > 0) stopAtMs = Math.min(stopAtMs, elapsedMs)
      if (elapsedMs > stopAtMs + settings.lockTimeoutMs + STUCK_AFTER_MS) this.#giveUp()
      else if (elapsedMs >= stopAtMs) this.#enter(Phase.Stopping)
      else if (settings.faults.includes('kill-thread') && this.#allAreReady()) {
        killAtMs ??= elapsedMs + random() * Math.min(runMs / 2, MAX_MS_BEFORE_KILL)
        if (elapsedMs >= killAtMs) {
          killAtMs = undefined
          this.#running.get(own[Math.floor(random() * own.length)])?.abort('killed')
        }
      }
      onTick(this.#update(elapsedMs))
    }
    await Promise.all(threads)
    return this.#report
  }

  #allAreReady(): boolean {
    return Atomics.load(this.#control, Control.Ready) === threadsOf(this.#plan).length + this.#report.killedThreads
  }

  #enter(phase: Phase): void {
    Atomics.store(this.#control, Control.Phase, phase)
    Atomics.notify(this.#control, Control.Phase)
  }

  /** Aborting a piscina task terminates its thread wherever it is, and the pool starts another. */
  async #keepRunning(thread: number): Promise<void> {
    const { settings, home, journals, round, share = ALONE } = this.#plan
    const shared = { control: this.#control, cells: this.#cells, tally: this.#tally.buffer }
    for (let life = 0; ; life++) {
      const killer = new AbortController()
      this.#running.set(thread, killer)
      const task = { settings, home, journals, round, thread, life, share, ...shared }
      const violation = await this.#pool.run(task, { signal: killer.signal }).catch((error: unknown) => {
        return killer.signal.aborted ? undefined : violationFrom('error', error)
      })
      if (violation) this.#report.violations.push(violation)
      if (killer.signal.reason !== 'killed') break
      this.#report.killedThreads++
    }
    this.#running.delete(thread)
  }

  #giveUp(): void {
    const witness = this.#env
      .txnStat()
      .transactions.slice(0, 10)
      .map(({ id, name, threadId }) => `transaction ${id}${name ? ` ("${name}")` : ''} is open on thread ${threadId}`)
    const message = `a step had not ended ${(this.#plan.settings.lockTimeoutMs + STUCK_AFTER_MS) / 1000} s after the last began`
    this.#report.violations.push({ kind: 'stuck', message, witness })
    for (const killer of this.#running.values()) killer.abort('stuck')
  }

  #readEngineCounts(): number[] {
    const { commits, aborts } = this.#env.txnStat()
    return [commits, aborts, this.#env.lockStat().deadlocks]
  }

  #update(nowMs: number): RoundReport {
    const before = this.#engineCounts
    this.#engineCounts = this.#readEngineCounts()
    // A count that fell has started again from zero: the engine restarted, or a step cleared the statistics.
    const [commits, aborts, deadlocks] = this.#engineCounts.map((now, at) =>
      now < before[at] ? now : now - before[at],
    )
    this.#report.commits += commits
    this.#report.aborts += aborts
    this.#report.deadlocks += deadlocks
    return Object.assign(this.#report, {
      ranMs: nowMs,
      counts: this.#tally.read(),
      hasSucceeded: Atomics.load(this.#control, Control.HasSucceeded) === 1,
      lastCode: EXPECTED_CODES[Atomics.load(this.#control, Control.LastCode) - 1],
    })
  }
}
