import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { builtFile } from '../../common/package-files.js'
import { open } from '../../index.js'
import type { Environment } from '../../api/types/index.js'
import type { Settings } from './options.js'
import { createPool, loaderFlags, Round, type RoundPlan, type RoundReport } from './round.js'

/** The child would stop by itself this long after the moment at which it is due to be killed. */
const OVERTIME_MS = 1000

interface Message {
  report: RoundReport
  /** The round ended before the kill. */
  finished: boolean
}

export const openFor = (home: string, { durability, lockTimeoutMs, cacheSize }: Settings): Promise<Environment> =>
  open(home, { durability, lockTimeoutMs, cacheSize })

/** Runs a round in a child process, and kills that when the time is up, in the middle of whatever it is doing. */
export async function runDoomedRound(
  plan: RoundPlan,
  onTick: (report: RoundReport) => void,
  signal?: AbortSignal,
): Promise<RoundReport> {
  const entry = fileURLToPath(builtFile('threads/stress-process.cjs'))
  const child = fork(entry, { execArgv: loaderFlags() })
  const { counts } = plan
  let last: RoundReport = { ranMs: 0, counts, commits: 0, aborts: 0, deadlocks: 0, killedThreads: 0, violations: [] }
  child.on('message', ({ report, finished }: Message) => {
    onTick((last = report))
    if (finished || report.ranMs >= plan.runMs || signal?.aborted) child.kill('SIGKILL')
  })
  child.send({ ...plan, runMs: plan.runMs + OVERTIME_MS })
  const [code, signalName] = (await once(child, 'exit')) as [number | null, string | null]
  if (!child.killed && !signal?.aborted) {
    last.violations.push({ kind: 'error', message: `the process ended by itself (${signalName ?? code})`, witness: [] })
  }
  return last
}

/** The child's side. */
export async function serveDoomedRound(): Promise<void> {
  process.on('disconnect', () => process.exit(1))
  const [plan] = (await once(process, 'message')) as [RoundPlan]
  const env = await openFor(plan.home, plan.settings)
  const send = (message: Message) => process.send?.(message)
  const round = new Round(plan, env, createPool(plan.settings.threads))
  send({ report: await round.run((report) => send({ report, finished: false })), finished: true })
}
