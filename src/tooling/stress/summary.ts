import { printable } from '../../common/printable.js'
import { countLabel, countOf, durationLabel } from '../../observe/profile/labels.js'
import type { Isolation } from '../../api/types/index.js'
import type { Settings } from './options.js'
import type { Progress, StressResult } from './result.js'

const AT_READ_COMMITTED = ['G2', 'G-single', 'lost-update', 'lost-write', 'incompatible-order']

/** The anomalies that each level does not promise to prevent. */
const PERMITTED: Record<Isolation, string[]> = {
  serializable: [],
  snapshot: ['G2'],
  readCommitted: AT_READ_COMMITTED,
  readUncommitted: [...AT_READ_COMMITTED, 'G1a', 'G1b', 'G1c'],
}

const heading = ({ workload, isolation, threads, processes, clients, keys, seed }: Settings): string =>
  `${workload} at ${isolation}: ${countOf(threads, 'thread')} × ${countOf(clients, 'client')}` +
  `${processes ? ` in ${processes} processes` : ''}, ${countOf(keys, 'key')}, seed ${seed}`

export const progressLine = ({ seconds, steps }: Progress, limitSeconds: number | undefined): string =>
  `${seconds.toFixed(1)}${limitSeconds ? ` of ${limitSeconds}` : ''} s, ${countOf(steps, 'step')}, ` +
  `${countLabel(seconds > 0 ? steps / seconds : 0)} a second`

export function summaryLines(result: StressResult): string[] {
  const { settings, violations, checkedTransactions, killedThreads, killedProcesses } = result
  const latencies = Object.entries(result.latencyMs).map(([name, ms]) => `${name} ${durationLabel(ms)}`)
  const figures = {
    throughput: `${countLabel(result.stepsPerSecond)} steps/s (${countLabel(result.steps)} in ${result.seconds.toFixed(1)} s)`,
    latency: latencies.join(', '),
    commits: countLabel(result.commits),
    aborts: countLabel(result.aborts),
    deadlocks: countLabel(result.deadlocks),
    checked: checkedTransactions > 0 && `${countOf(checkedTransactions, 'transaction')} for dependency cycles`,
    killed:
      settings.faults.length > 0 && `threads ${countLabel(killedThreads)}, processes ${countLabel(killedProcesses)}`,
  }
  const lines = [heading(settings), '']
  for (const [name, value] of Object.entries(figures)) if (value) lines.push(`  ${name.padEnd(12)}${value}`)
  for (const { kind, message, witness } of violations) {
    lines.push('', `VIOLATION ${kind}: ${message}`, ...witness.map((line) => `  ${line}`))
    if (PERMITTED[settings.isolation].includes(kind))
      lines.push(`  ${settings.isolation} permits this; serializable does not.`)
  }
  lines.push('', ...(result.ok ? ['No violations.'] : ['To run the same operations again:', `  ${result.rerun}`]))
  return lines.map(printable)
}
