import type { Profile } from '../../api/types/profile.js'
import type { Settings } from './options.js'

export interface Violation {
  /**
   * An anomaly of the history, such as 'G2' or 'lost-update'; 'invariant' when `check` threw; 'error' when a step
   * threw; 'stuck' when one never ended; 'no-success' when none succeeded; 'corrupt' when `verify` found damage.
   */
  kind: string
  message: string
  /** The evidence, a line at a time. */
  witness: string[]
}

export interface Progress {
  /** Time for which clients have run. Pauses for checks do not count. */
  seconds: number
  steps: number
}

export interface StressResult extends Progress {
  /** No violations. */
  ok: boolean
  violations: Violation[]
  /** The options with every default filled in, the seed included. */
  settings: Settings
  /** The command that runs the same operations again. */
  rerun: string
  stepsPerSecond: number
  /** Of whole steps, retries included. */
  latencyMs: { p50: number; p95: number; p99: number; max: number }
  commits: number
  aborts: number
  deadlocks: number
  /** Transactions whose dependencies were checked. */
  checkedTransactions: number
  killedThreads: number
  killedProcesses: number
  /** With the `profile` option. */
  profile?: Profile
}
