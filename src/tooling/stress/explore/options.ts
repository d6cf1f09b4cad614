import type { Environment, EnvironmentOptions } from '../../../api/types/index.js'
import { invalid } from '../../../common/errors.js'
import { isObject } from '../../../common/options/checker.js'
import { checkEnvironmentOptions, is, optionsChecker, rule } from '../../../common/options/options.js'

export interface ExploreOptions<S> {
  /** Before each order, on empty databases. What it returns is given to the tasks and to `check`. */
  setup(context: { env: Environment }): S | Promise<S>
  /** What runs at the same time, by name. */
  tasks: Record<string, (state: S) => unknown>
  /** After each order. It fails by throwing or returning false; so does a task that throws or can never go on. */
  check?: ((state: S) => unknown) | undefined
  /** Also makes transactions lose, one in each order, so that their functions run twice. */
  provokeRetries?: boolean | undefined
  /** The tasks also meet in variables or mocks, so no order may be skipped because its database calls commute. */
  sharesMemory?: boolean | undefined
  /** For `env`, such as `ambient`. */
  environment?: EnvironmentOptions | undefined
  /** The most orders to try. Default 10 000. */
  maxSchedules?: number | undefined
  /** Decides which orders are sampled when there are too many. Default 0. */
  seed?: number | undefined
  /** From a failure: runs exactly that order. */
  replay?: string | undefined
}

export interface ExploreStep {
  task: string
  /** Such as 'get', 'cursor.next' or 'commit'. */
  call: string
  database?: string
  key?: unknown
  /** The program's own line, as `file:line`. */
  site?: string
}

export interface ExploreFailure {
  message: string
  /** Ready to print. */
  report: string
  /** For the option of that name. */
  replay: string
  /** The calls, in the order in which they took effect. */
  steps: ExploreStep[]
  /** What the task or `check` threw. */
  error?: unknown
}

export interface ExploreResult {
  ok: boolean
  /** How many orders were tried. */
  schedules: number
  /** Every order that can differ was tried. */
  isExhaustive: boolean
  /** What has kept it from trying them all, in words. */
  warnings: string[]
  /** With as few switches between tasks as could be found. */
  failure?: ExploreFailure
}

const areTasks = (tasks: unknown): boolean =>
  isObject(tasks) && Object.keys(tasks).length > 0 && Object.values(tasks).every((task) => typeof task === 'function')

const checkEachOption = optionsChecker<ExploreOptions<unknown>>(
  'explore',
  {
    setup: is.function,
    tasks: rule('an object with a function for each task', areTasks),
    check: is.function,
    provokeRetries: is.boolean,
    sharesMemory: is.boolean,
    environment: rule('the options of open', isObject),
    maxSchedules: is.integer(1),
    seed: is.integer(0, 2 ** 32 - 1),
    replay: is.string,
  },
  ['setup', 'tasks'],
)

export function checkOptions(given: unknown): ExploreOptions<unknown> {
  const options = checkEachOption(given)
  const { deadlockPolicy = 'youngest' } = checkEnvironmentOptions(options.environment)
  if (deadlockPolicy === 'youngest') return options
  throw invalid(
    `explore lets each transaction of a deadlock lose in turn, so it takes no deadlockPolicy. Leave that out.`,
  )
}
