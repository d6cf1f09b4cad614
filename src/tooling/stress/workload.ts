import type { Database, Environment } from '../../api/types/index.js'
import type { Attempt } from './history/history.js'

export interface Context {
  /** In a step, its transactions get the run's isolation and jitter. */
  env: Environment
  /** A database named "stress", already open. Open any others from `env`. */
  db: Database
  /** The `keys` option. */
  keys: number
}

export interface StepContext extends Context {
  /** From 0, across all threads. */
  client: number
  /** Unlike that of any other step of the run. */
  id: string
  /** A seeded key below `keys`, with the run's skew. */
  key: () => number
  /** A seeded number in [0, 1). */
  random: () => number
  /** Notes a JSON value for `check`. The note outlives a killed thread or process. */
  record: (note: unknown) => void
}

export interface CheckContext extends Context {
  /** What was recorded since the last check, each client's notes in order. */
  records: unknown[]
}

/** What a workload module exports, by name or as its default. A throw from `step` or `check` is a violation. */
export interface Workload {
  /** Runs once, before any step. */
  setup?: (context: Context) => unknown
  /** Runs again and again on every client. */
  step: (context: StepContext) => unknown
  /** Runs while no step does: every two seconds, after each killed process, and at the end. Must not return false. */
  check?: (context: CheckContext) => unknown
}

/** A round is the stretch between two checks. */
export interface RoundContext {
  round: number
}

export interface BuiltInStepContext extends StepContext, RoundContext {
  /** Like `client`, but a client that replaces a killed one has a new number. */
  process: number
  /** One word for each key, shared by all threads, zero when the round begins. */
  cells: Int32Array
  share: Share
}

export interface BuiltInWorkload {
  setup?: (context: Context) => unknown
  step: (context: BuiltInStepContext) => unknown
  check?: (context: CheckContext & RoundContext) => unknown
  /** The round's transactions, to be searched for anomalies. */
  history?: (context: CheckContext & RoundContext) => Promise<Attempt[]>
}

export const contextOf = async (env: Environment, keys: number): Promise<Context> => ({
  env,
  db: await env.openDatabase('stress'),
  keys,
})

/** Which of a run's processes this is. Each has cells of its own. */
export interface Share {
  index: number
  count: number
}
