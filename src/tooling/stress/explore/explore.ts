import { quote } from '../../../common/printable.js'
import { countLabel } from '../../../observe/profile/labels.js'
import { Sites } from '../trace/sites.js'
import { checkOptions, type ExploreOptions, type ExploreResult } from './options.js'
import { Order, type Fault, type Outcome } from './order.js'
import { failureOf } from './report.js'
import { following, parseReplay, replayOf, segmentsOf, signatureOf } from './schedule.js'
import type { Chooser, Loss, Schedule, Step } from './schedule.js'
import type { Findings } from './scheduler.js'
import type { Plan } from './searches.js'
import { shorten } from './shorten.js'
import { Stage } from './stage.js'
import { Strategy } from './strategy.js'
import { TaskContexts } from './task.js'

const DEFAULT_MAX_SCHEDULES = 10_000
/** How long a task may await something unknown while no other can go on, and the same while a failure is shortened. */
const PATIENCE_MS = 1000
const SHORT_PATIENCE_MS = 20

const CAUSES_OF_CHANCE = [
  'A task must do the same whenever it gets the same answers. Look for a branch on Math.random or the time, for a timer',
  'or I/O that races with a call, and for state that outlives an order, such as a cache that setup does not make anew.',
]

/**
 * Runs the tasks in the calling thread under one order of their database calls after another, until one fails or none
 * is left. A failure is part of the result; only bad options, or a `setup` that throws, reject.
 */
export async function explore<S>(options: ExploreOptions<S>): Promise<ExploreResult> {
  const checked = checkOptions(options)
  const { replay, tasks, environment } = checked
  const schedule = replay === undefined ? undefined : parseReplay(replay, Object.keys(tasks).length)
  const stage = await Stage.open(environment)
  const contexts = new TaskContexts()
  try {
    const exploration = new Exploration(checked, stage, contexts)
    return await (schedule ? exploration.replay(schedule) : exploration.search())
  } finally {
    contexts.close()
    await stage.close()
  }
}

const chooserOf =
  ({ prefix, choose }: Plan): Chooser =>
  (choice, steps) => {
    if (steps.length >= prefix.length) return choose(choice, steps)
    const { task } = prefix[steps.length]
    return choice.enabled.includes(task) ? task : choice.preferred
  }

class Exploration {
  readonly #options: ExploreOptions<unknown>
  readonly #stage: Stage
  readonly #contexts: TaskContexts
  readonly #names: string[]
  readonly #findings: Findings
  #schedules = 0

  constructor(options: ExploreOptions<unknown>, stage: Stage, contexts: TaskContexts) {
    this.#options = options
    this.#stage = stage
    this.#contexts = contexts
    this.#names = Object.keys(options.tasks)
    this.#findings = { hasDeadlocks: false, sharesMemory: options.sharesMemory ?? false, warnings: new Map() }
  }

  async replay(schedule: Schedule): Promise<ExploreResult> {
    const outcome = await this.#describe(schedule)
    this.#schedules++
    if (replayOf({ ...schedule, segments: segmentsOf(outcome.steps) }) !== replayOf(schedule)) {
      const warning = 'The tasks no longer make the calls of that order, so it was followed only as far as it could be.'
      this.#findings.warnings.set('changed', warning)
    }
    return outcome.fault ? this.#failed(outcome, outcome.fault) : this.#result(false)
  }

  async search(): Promise<ExploreResult> {
    const { maxSchedules = DEFAULT_MAX_SCHEDULES, seed = 0, provokeRetries } = this.#options
    const strategyFor = (loss?: Loss): Strategy => new Strategy(loss, this.#findings, maxSchedules, seed)
    const strategies = [strategyFor()]
    const provoked = this.#names.map(() => 0)
    let hasCalls = false
    for (let open; (open = strategies.filter(({ isComplete }) => !isComplete)).length > 0;) {
      if (this.#schedules === maxSchedules) {
        const warning = `There are more than ${countLabel(maxSchedules)} orders. Raise maxSchedules, or use shorter tasks.`
        this.#findings.warnings.set('limit', warning)
        break
      }
      const strategy = open[this.#schedules++ % open.length]
      const plan = strategy.next()
      const outcome = await this.#run(chooserOf(plan), strategy.loss, PATIENCE_MS)
      if (outcome.fault) return this.#explain(outcome)
      const at = plan.prefix.findIndex((step, at) => !isSame(step, outcome.steps[at]))
      if (at >= 0) return this.#diverged(outcome, plan.prefix[at], at)
      strategy.learn(outcome.steps)
      hasCalls ||= outcome.steps.some(({ events }) => events.length > 0)
      if (!hasCalls && this.#names.length > 1 && strategy.isComplete) return this.#failed(outcome, NO_CALLS)
      for (const [task, count] of provokeRetries ? outcome.repeatables.entries() : [])
        while (provoked[task] < count) strategies.push(strategyFor([task, provoked[task]++]))
    }
    return this.#result(this.#findings.warnings.size === 0)
  }

  #run(choose: Chooser, loss: Loss | undefined, patienceMs: number, sites?: Sites): Promise<Outcome> {
    const parts = { options: this.#options, stage: this.#stage, contexts: this.#contexts, findings: this.#findings }
    return new Order({ ...parts, loss, sites, patienceMs }).run(choose)
  }

  /** Only this run takes stacks, which cost more than all the rest. */
  #describe({ segments, loss }: Schedule): Promise<Outcome> {
    return this.#run(following(segments), loss, PATIENCE_MS, new Sites())
  }

  async #explain(found: Outcome): Promise<ExploreResult> {
    const shortest = await shorten(found, ({ segments, loss }) =>
      this.#run(following(segments), loss, SHORT_PATIENCE_MS),
    )
    for (const { steps, loss } of new Set([shortest, found])) {
      const outcome = await this.#describe({ segments: segmentsOf(steps), loss })
      if (outcome.fault?.kind === found.fault!.kind) return this.#failed(outcome, outcome.fault)
    }
    const note = 'The same order did not fail a second time, so the tasks are not deterministic.'
    return this.#failed(found, found.fault!, [note, ...CAUSES_OF_CHANCE])
  }

  async #diverged(outcome: Outcome, expected: Step, at: number): Promise<ExploreResult> {
    const did = (step: Step | undefined): string => {
      if (step?.task !== expected.task) return 'had nothing to do'
      const calls = step.events.map(({ call: { record }, outcome }) =>
        [record.name, record.database, outcome === 'waits' && '(which waited)', record.error].filter(Boolean).join(' '),
      )
      return calls.length === 0 ? 'made no call' : `called ${calls.join(', ')}`
    }
    const details = [
      `After the calls below, ${quote(this.#names[expected.task])} ${did(expected)} in one run, ` +
        `and ${did(outcome.steps[at])} in another.`,
    ]
    const fault = { kind: 'chance', message: 'the tasks are not deterministic', details }
    const described = await this.#describe({ segments: segmentsOf(outcome.steps), loss: outcome.loss })
    const isAlike = outcome.steps.slice(0, at).every((step, index) => isSame(step, described.steps[index]))
    const shown = isAlike ? described : outcome
    return this.#failed({ ...shown, steps: shown.steps.slice(0, Math.max(1, at)) }, fault, CAUSES_OF_CHANCE)
  }

  #failed(outcome: Outcome, fault: Fault, notes: string[] = []): ExploreResult {
    const provoked =
      outcome.loss && `provokeRetries has run a function of ${quote(this.#names[outcome.loss[0]])} twice.`
    const failure = failureOf(outcome, fault, this.#names, provoked ? [provoked, ...notes] : notes)
    return { ...this.#result(false), ok: false, failure }
  }

  #result(isExhaustive: boolean): ExploreResult {
    return { ok: true, schedules: this.#schedules, isExhaustive, warnings: [...this.#findings.warnings.values()] }
  }
}

const isSame = (a: Step, b: Step | undefined): boolean => b !== undefined && signatureOf(a) === signatureOf(b)

const NO_CALLS: Fault = {
  kind: 'idle',
  message: 'no task made a call on the environment that setup was given, so there was nothing to explore',
  details: ['Hand that env to the code under test, or have the code open env.home.'],
}
