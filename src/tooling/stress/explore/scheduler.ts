import { AsyncResource } from 'node:async_hooks'
import { isRetryable } from '../../../api/backend.js'
import { promised } from '../../../api/promised.js'
import { codeOf, messageOf } from '../../../common/errors.js'
import { clearTimeout, nextTurn, setTimeout } from '../../../runtime/clock.js'
import { Tools } from '../../../runtime/memory/pacing.js'
import type { Sites } from '../trace/sites.js'
import { intervalOfKey, rootOf, type TracedCall, type TracedTxn } from '../trace/tracer.js'
import { AGES, asPassedOn, conflict, EVERYTHING, Footprints, touch, type Footprint } from './footprint.js'
import type { CallEvent, Choice, Loss, Step } from './schedule.js'
import type { Director, Stage } from './stage.js'
import type { Parked, Task, TaskContexts } from './task.js'

/** Turns of the event loop to spend on something that is about to end, before sleeping. */
const EAGER_TURNS = 4

/** What the orders of an exploration have shown. Each fact makes more steps conflict. */
export interface Findings {
  hasDeadlocks: boolean
  sharesMemory: boolean
  /** Why some orders cannot be tried. */
  readonly warnings: Map<string, string>
}

/** A call that is in the engine. */
export interface Pending {
  readonly call: TracedCall
  /** Undefined in `setup` and `check`. */
  readonly task: Task | undefined
  footprint: Footprint
  event: CallEvent | undefined
  /** Hands its outcome to its caller, once it has one. */
  deliver: (() => void) | undefined
  error: unknown
}

export interface SchedulerParts {
  readonly stage: Stage
  readonly contexts: TaskContexts
  readonly findings: Findings
  readonly loss: Loss | undefined
  readonly sites: Sites | undefined
}

/**
 * Lets one task at a time take a step. A call goes to the engine at once, as it would in any program, and its task is
 * parked where it awaits the outcome. Further calls of the same step are put off, so that others can come between.
 */
export class Scheduler implements Director {
  readonly steps: Step[] = []
  /** In the order of their starts. */
  readonly pending = new Set<Pending>()
  /** Set while tasks run. Calls of `setup` and `check` are not parked. */
  tasks: Task[] = []
  readonly #parts: SchedulerParts
  readonly #footprints: Footprints
  readonly #owners = new WeakMap<TracedTxn, Task>()
  readonly #aborted = new Set<TracedTxn>()
  /** The call of this step that others can see. */
  #stepCall: TracedCall | undefined = undefined
  /** The task whose call the engine is starting. */
  #running: Task | undefined = undefined
  #mayDeadlock = false
  #wake: (() => void) | undefined = undefined

  constructor(parts: SchedulerParts) {
    this.#parts = parts
    this.#footprints = new Footprints(parts.stage.catalog)
  }

  sites(): string[] | undefined {
    return this.#parts.sites?.current()
  }

  provokesRetry(): boolean {
    const { loss } = this.#parts
    const task = this.#caller
    const ordinal = task && task.repeatables++
    return loss !== undefined && loss[0] === task?.index && loss[1] === ordinal
  }

  run<R>(call: TracedCall, start: () => Promise<R>): Promise<R> {
    const task = this.#caller
    const outcome = new Promise<R>((resolve, reject) => {
      const fail = (error: unknown): void => {
        // As in the engine, a write that nobody awaits may lose without becoming an unhandled rejection.
        if (call.txn && (isRetryable(error) || this.#hasAborted(call.txn))) outcome.catch(() => undefined)
        reject(error)
      }
      const begin = (): void => this.#start(task, call, start, resolve, fail)
      const isFirst = task === this.#stepping && (!this.#stepCall || call.kind === 'fetch')
      if (!task || (isFirst && !task.parked.some(({ kind }) => kind === 'call'))) return begin()
      this.noteActivity(task)
      this.#park(
        task,
        'call',
        this.#parts.contexts.run(undefined, () => AsyncResource.bind(begin)),
      )
    })
    return outcome
  }

  runSync<R>(call: TracedCall, start: () => R): R {
    const task = this.#caller
    this.#mayDeadlock = true
    if (!task) return start()
    this.noteActivity(task)
    if (!call.isIndependent) this.#catchUp(task)
    this.#noteEvent(task, call, 'done')
    try {
      return this.#within(task, start)
    } catch (error) {
      this.#noteError(call, error)
      throw error
    } finally {
      this.#noteCall(task, call)
    }
  }

  /** For whatever a task does. In another's step, it was woken through a promise or an event that they share. */
  noteActivity(task: Task): void {
    if (task !== this.#stepping) this.#parts.findings.sharesMemory = true
    this.wake()
  }

  wake(): void {
    this.#wake?.()
  }

  /** Resolves when something has happened, or after a short while. */
  nap(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Tools.ExploreNapMs)
      this.#wake = () => (clearTimeout(timer), resolve())
    })
  }

  async step(task: Task, { enabled, preferred, isRunning }: Choice): Promise<void> {
    const parked = task.parked.shift()!
    const cause = this.steps[parked.step]?.task === task.index ? -1 : parked.step
    this.steps.push({ enabled, preferred, isRunning, task: task.index, cause, footprint: [ownTouch(task)], events: [] })
    this.#stepCall = undefined
    for (const each of this.tasks) each.beginStep(task)
    parked.release()
    await this.settle()
  }

  /** Waits until every task is parked, or waits for another. What happens until then is part of the last step. */
  async settle(): Promise<void> {
    const { waits } = this.#parts.stage
    for (let turns = 0; ; turns++) {
      if (turns >= EAGER_TURNS) await this.nap()
      await nextTurn()
      if (!this.#isEngineStill()) continue
      if (this.#mayDeadlock && waits.lockWaiters > 1) {
        this.#mayDeadlock = await waits.breakDeadlocks()
        if (this.#mayDeadlock) this.#noteDeadlock()
        turns = 0
        if (this.#mayDeadlock) continue
      }
      this.#parkOutcomes()
      if (!this.tasks.some((task) => task.isExpectedBack)) return
    }
  }

  /** For a step after which nothing could go on until a timeout had passed. */
  noteStandstill(): void {
    this.#mayDeadlock = true
    if (this.#stepping) this.steps.at(-1)!.footprint.push(EVERYTHING)
  }

  get #stepping(): Task | undefined {
    return this.tasks[this.steps.at(-1)?.task ?? -1]
  }

  /** Code that belongs to no task, such as a listener from `setup`, counts as part of the step that runs it. */
  get #caller(): Task | undefined {
    const { current } = this.#parts.contexts
    return this.#running ?? (current && this.tasks[current.index] === current ? current : this.#stepping)
  }

  /** The engine's own timers must not count as the task's. */
  #within<R>(task: Task | undefined, start: () => R): R {
    const outer = this.#running
    this.#running = task
    try {
      return this.#parts.contexts.run(undefined, start)
    } finally {
      this.#running = outer
    }
  }

  #start<R>(
    task: Task | undefined,
    call: TracedCall,
    start: () => Promise<R>,
    resolve: (result: R) => void,
    reject: (error: unknown) => void,
  ): void {
    const event = task && this.#noteEvent(task, call, 'done')
    const footprint = task ? this.#noteCall(task, call) : []
    const pending: Pending = { call, task, footprint, event, deliver: undefined, error: undefined }
    const end = (deliver: () => void): void => {
      pending.deliver = deliver
      this.wake()
      if (task) return
      this.pending.delete(pending)
      deliver()
    }
    this.pending.add(pending)
    this.#mayDeadlock = true
    if (task && (task.calls++ > 0 || task.parked.length > 0)) task.hasOverlapped = true
    this.#within(task, () => promised(start)).then(
      (result) => end(() => resolve(result)),
      (error: unknown) => {
        pending.error = error
        end(() => reject(error))
      },
    )
  }

  /** What does not wait its turn must still come after the calls that its task has made before. */
  #catchUp(task: Task): void {
    const putOff = task.parked.filter(({ kind }) => kind === 'call')
    task.parked = task.parked.filter(({ kind }) => kind !== 'call')
    for (const parked of putOff) parked.release()
  }

  #park(task: Task, kind: Parked['kind'], release: () => void): void {
    task.parked.push({ kind, step: this.steps.length - 1, release })
    const isOnlyCall = kind === 'outcome' && !task.hasOverlapped
    if (task !== this.#stepping && !isOnlyCall) this.steps.at(-1)!.footprint.push(ownTouch(task))
  }

  #noteEvent(task: Task, call: TracedCall, outcome: CallEvent['outcome']): CallEvent {
    const event = { task: task.index, call, outcome, taken: call.record.range ? Number(call.record.result ?? 0) : 0 }
    this.steps.at(-1)!.events.push(event)
    return event
  }

  #noteCall(task: Task, call: TracedCall): Footprint {
    const { findings } = this.#parts
    const { kind, txn } = call
    const step = this.steps.at(-1)!
    const footprint = this.#footprints.of(call, task.index)
    step.footprint.push(...footprint)
    if (kind === 'begin' && txn && !txn.parent) {
      this.#owners.set(txn, task)
      if (findings.hasDeadlocks && !txn.failed) step.footprint.push(AGES)
    }
    if (txn && this.#owners.get(rootOf(txn)) !== task) findings.sharesMemory = true
    if (kind === 'abort') this.#aborted.add(txn!)
    if (footprint.length === 0) return footprint
    // Letting go sooner than it had to hides no order: whoever waits could as well have come later.
    if (this.#stepCall && kind !== 'unlock') this.#warnOfGap(task, this.#stepCall, call)
    this.#stepCall = call
    return footprint
  }

  #hasAborted(txn: TracedTxn): boolean {
    return this.#aborted.has(txn) || (txn.parent !== undefined && this.#hasAborted(txn.parent))
  }

  #warnOfGap(task: Task, first: TracedCall, second: TracedCall): void {
    const { warnings } = this.#parts.findings
    if (warnings.has(`gap ${task.index}`) || this.tasks.length === 1) return
    warnings.set(
      `gap ${task.index}`,
      `${JSON.stringify(task.name)} calls ${first.record.name} and then ${second.record.name} with no await between ` +
        'them, so no other task can come between, although another thread could. Use async calls, and await each.',
    )
  }

  #noteError(call: TracedCall, error: unknown): void {
    call.record.error = codeOf(error) ?? messageOf(error).split('\n')[0]
  }

  #noteDeadlock(): void {
    if (!this.#stepping) return
    this.#parts.findings.hasDeadlocks = true
    for (const { footprint } of this.pending) this.steps.at(-1)!.footprint.push(...footprint)
  }

  #isEngineStill(): boolean {
    const { waits } = this.#parts.stage
    const blocked = waits.countBlocked()
    const unfinished = [...this.pending].filter(({ deliver }) => !deliver).map(({ call }) => call)
    if (blocked === undefined) return false
    // An actor makes these calls, so they wait only if a request that is not this thread's does.
    const byActor = unfinished.filter(({ kind }) => kind === 'schema' || kind === 'open').length
    const own = waits.recordWaiters + unfinished.filter(({ kind }) => kind === 'lock').length
    if (byActor > 0 && waits.lockWaiters - own < byActor) return false
    // Any other is blocked itself, or is behind a blocked call of its transaction.
    const lines = new Set(unfinished.map((call) => (call.txn ? rootOf(call.txn) : call)))
    return blocked + byActor >= lines.size
  }

  /** Adds to the step what it has done to calls that wait, and parks the tasks of those that have ended. */
  #parkOutcomes(): void {
    const step = this.steps.at(-1)
    if (!step || !this.#stepping) return
    const { findings } = this.#parts
    const earlier = new Set([...this.pending].filter(({ event }) => event && !step.events.includes(event)))
    for (let size = -1; size !== earlier.size;) {
      size = earlier.size
      for (const pending of earlier) {
        if (!pending.deliver && !conflict(step.footprint, pending.footprint)) continue
        earlier.delete(pending)
        pending.footprint = this.#footprints.of(pending.call, pending.task!.index)
        step.footprint.push(...pending.footprint.map(asPassedOn))
      }
    }
    for (const pending of this.pending) {
      const { task, call, event, deliver, error } = pending
      if (!task || !event) continue
      if (!deliver) {
        if (event.outcome === 'done' && !call.txn && findings.hasDeadlocks) step.footprint.push(AGES)
        event.outcome = 'waits'
        continue
      }
      this.pending.delete(pending)
      task.calls--
      if (event.outcome === 'waits') this.#noteEvent(task, call, 'resumed')
      if (error !== undefined) this.#noteError(call, error)
      // Only another task's signal ends a wait with an error that is not the engine's.
      if (error !== undefined && task !== this.#stepping && !String(codeOf(error)).startsWith('DB_'))
        findings.sharesMemory = true
      this.#park(task, 'outcome', deliver)
    }
  }
}

const ownTouch = (task: Task) => touch('tasks', true, intervalOfKey(String(task.index)))
