// A round whose threads are spread over several processes, which share the environment.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { builtFile } from '../../common/package-files.js'
import { open } from '../../index.js'
import { seeded } from './random.js'
import { createPool, loaderFlags, Round, threadsOf, type RoundPlan, type RoundReport } from './round.js'
import { totalOf } from './tally.js'

const VICTIM_STREAM = -3

type Order = 'go' | 'stop'
type Message = 'ready' | { report: RoundReport; finished: boolean }

/** Each process has counted its own clients' steps, and the whole engine's transactions. */
function merged({ counts }: RoundPlan, reports: RoundReport[]): RoundReport {
  const most = (read: (report: RoundReport) => number): number => Math.max(...reports.map(read))
  const gained = (bucket: number): number =>
    totalOf(reports.map((report) => report.counts.latencies[bucket] - counts.latencies[bucket]))
  return {
    ranMs: most((report) => report.ranMs),
    counts: {
      steps: counts.steps.map((_, client) => most((report) => report.counts.steps[client])),
      latencies: counts.latencies.map((count, bucket) => count + gained(bucket)),
    },
    commits: most((report) => report.commits),
    aborts: most((report) => report.aborts),
    deadlocks: most((report) => report.deadlocks),
    killedThreads: totalOf(reports.map((report) => report.killedThreads)),
    violations: reports.flatMap((report) => report.violations),
    hasSucceeded: reports.some((report) => report.hasSucceeded),
    lastCode: reports.find((report) => report.lastCode)?.lastCode,
  }
}

/** With `kill-process`, one of them is killed in the first half of the round, and the others go on. */
export async function runSharedRound(
  plan: RoundPlan,
  onTick: (report: RoundReport) => void,
  signal?: AbortSignal,
): Promise<RoundReport & { killedProcesses: number }> {
  const { counts, settings, round, runMs } = plan
  const count = settings.processes!
  const random = seeded(settings.seed, VICTIM_STREAM, round)
  const victim = settings.faults.includes('kill-process') ? Math.floor(random() * count) : -1
  const killAtMs = (random() * runMs) / 2
  const entry = fileURLToPath(builtFile('threads/stress-share.cjs'))
  const children = Array.from({ length: count }, () => fork(entry, { execArgv: loaderFlags() }))
  const reports = children.map((): RoundReport => ({
    ranMs: 0,
    counts,
    commits: 0,
    aborts: 0,
    deadlocks: 0,
    killedThreads: 0,
    violations: [],
  }))
  const tellAll = (order: Order): void => children.forEach((child) => child.connected && child.send(order, () => {}))
  const stop = (): void => tellAll('stop')
  let starting = count
  signal?.addEventListener('abort', stop)
  await Promise.all(
    children.map(async (child, index) => {
      let hasFinished = false
      child.on('message', (message: Message) => {
        if (message === 'ready') return void (--starting === 0 && tellAll('go'))
        reports[index] = message.report
        hasFinished = message.finished
        if (message.report.violations.length > 0 || signal?.aborted) stop()
        if (index === victim && !hasFinished && message.report.ranMs >= killAtMs) child.kill('SIGKILL')
        onTick(merged(plan, reports))
      })
      child.send({ ...plan, share: { index, count } } satisfies RoundPlan)
      const [code, signalName] = (await once(child, 'close')) as [number | null, string | null]
      if (hasFinished || child.killed || signal?.aborted) return
      const message = `process ${index} ended by itself (${signalName ?? code})`
      reports[index].violations.push({ kind: 'error', message, witness: [] })
      stop()
    }),
  )
  signal?.removeEventListener('abort', stop)
  return { ...merged(plan, reports), killedProcesses: children.filter((child) => child.killed).length }
}

/** A child's side. */
export async function serveSharedRound(): Promise<void> {
  process.on('disconnect', () => process.exit(1))
  const [plan] = (await once(process, 'message')) as [RoundPlan]
  const stopping = new AbortController()
  const ordered = once(process, 'message')
  process.on('message', (order: Order) => order === 'stop' && stopping.abort())
  const { durability, lockTimeoutMs, cacheSize } = plan.settings
  const env = await open(plan.home, { shared: true, durability, lockTimeoutMs, cacheSize })
  const send = (message: Message): Promise<unknown> => new Promise((sent) => process.send!(message, sent))
  const round = new Round(plan, env, createPool(threadsOf(plan).length))
  const onTick = (report: RoundReport): void => void send({ report, finished: false })
  const report = await round.run(onTick, stopping.signal, () => send('ready').then(() => ordered))
  await env.close()
  await send({ report, finished: true })
  process.exit()
}
