import { RESOLVED } from '../../../api/promised.js'
import { messageOf } from '../../../common/errors.js'
import { quote } from '../../../common/printable.js'
import { nowMs } from '../../../runtime/clock.js'
import { showRequest } from '../trace/describe.js'
import type { ExploreOptions } from './options.js'
import type { Choice, Chooser, Loss, Step } from './schedule.js'
import { Scheduler, type Pending, type SchedulerParts } from './scheduler.js'
import { Task } from './task.js'

const MAX_STEPS = 20_000
/** A task that could go on is chosen at the latest when others have taken this many steps. A sleep counts for many. */
const MAX_STARVATION = 500
const SLEEP_WEIGHT = 50
/** When no task can go on, one that has a timer or I/O under way is waited for this many times longer. */
const FOREIGN_PATIENCE = 10

export interface Fault {
  /** The same for failures that count as one while an order is being shortened. */
  readonly kind: string
  readonly message: string
  readonly details: string[]
  /** What was thrown. */
  readonly error?: unknown
}

export interface Outcome {
  /** They end with the fault. */
  readonly steps: Step[]
  readonly loss: Loss | undefined
  readonly fault: Fault | undefined
  /** For each task, how many of its functions the engine could have run again. */
  readonly repeatables: number[]
}

export interface OrderParts extends SchedulerParts {
  readonly options: ExploreOptions<unknown>
  /** How long to wait for a task that awaits something unknown, when no other can go on. */
  readonly patienceMs: number
}

function thrown(who: string, error: unknown): Fault {
  const [first, ...details] = messageOf(error).split('\n')
  return { kind: who, message: `${who} threw: ${first}`, details: details.filter((line) => line.trim() !== ''), error }
}

/** Runs `setup`, the tasks in one order, and `check`. */
export class Order {
  readonly #parts: OrderParts
  readonly #scheduler: Scheduler
  #fault: Fault | undefined = undefined
  #stepsAtFault = Infinity

  constructor(parts: OrderParts) {
    this.#parts = parts
    this.#scheduler = new Scheduler(parts)
  }

  /** It rejects if `setup` fails. */
  async run(choose: Chooser): Promise<Outcome> {
    const { stage, options, loss } = this.#parts
    const scheduler = this.#scheduler
    const env = await stage.beginOrder(scheduler)
    try {
      const state = await this.#runAlone(() => options.setup({ env }))
      stage.catalog.isInSetup = false
      const tasks = Object.entries(options.tasks).map(([name, work], index) => this.#taskOf(index, name, work, state))
      scheduler.tasks = tasks
      await this.#runTasks(tasks, choose)
      scheduler.tasks = []
      if (!this.#fault && options.check) await this.#check(() => options.check!(state))
      const steps = scheduler.steps.slice(0, this.#stepsAtFault)
      return { steps, loss, fault: this.#fault, repeatables: tasks.map(({ repeatables }) => repeatables) }
    } finally {
      scheduler.tasks = []
      await stage.endOrder()
    }
  }

  #taskOf(index: number, name: string, work: (state: unknown) => unknown, state: unknown): Task {
    const task = new Task(index, name)
    const run = async (): Promise<void> => {
      try {
        // From here the stack has only the task's own lines, and not those that called `explore`.
        await RESOLVED
        await work(state)
      } catch (error) {
        if (this.#scheduler.tasks.length > 0) this.#fail(thrown(`the task ${quote(name)}`, error))
      }
      task.hasEnded = true
      if (this.#scheduler.tasks.length > 0) this.#scheduler.noteActivity(task)
    }
    task.parked.push({ kind: 'start', step: -1, release: () => void this.#parts.contexts.run(task, run) })
    return task
  }

  #fail(fault: Fault): void {
    if (this.#fault) return
    this.#fault = fault
    this.#stepsAtFault = this.#scheduler.steps.length
  }

  /** After a fault the other tasks still run as far as they can, so that their own clean-up does. */
  async #runTasks(tasks: Task[], choose: Chooser): Promise<void> {
    const scheduler = this.#scheduler
    const { steps } = scheduler
    for (;;) {
      const ready = tasks.filter(({ parked }) => parked.length > 0)
      if (ready.length === 0) {
        if (this.#fault || tasks.every(({ hasEnded }) => hasEnded)) return
        if (await this.#awaitProgress(tasks)) continue
        return this.#fail(await this.#standstill(tasks))
      }
      if (steps.length === MAX_STEPS) {
        const message = `${ready.map(({ name }) => quote(name)).join(' and ')} had not ended after ${MAX_STEPS} calls`
        return this.#fail({ kind: 'endless', message, details: [] })
      }
      const choice = this.#choiceAmong(ready, tasks[steps.at(-1)?.task ?? -1])
      const task = tasks[this.#fault ? choice.preferred : choose(choice, steps)]
      await scheduler.step(task, choice)
      for (const other of ready) if (other !== task) other.starvation += task.hasSlept ? SLEEP_WEIGHT : 1
    }
  }

  #choiceAmong(ready: Task[], last: Task | undefined): Choice {
    const starved = ready.find(({ starvation }) => starvation > MAX_STARVATION)
    if (starved) {
      const warning =
        `A task ran on and on while ${quote(starved.name)} could have, as one that polls does. ` +
        'Orders in which it runs for longer still were left out.'
      this.#parts.findings.warnings.set('starved', warning)
      return { enabled: [starved.index], preferred: starved.index, isRunning: false }
    }
    const enabled = ready.map(({ index }) => index)
    const isRunning = last !== undefined && ready.includes(last) && !last.hasSlept
    const next = last?.hasSlept ? enabled.find((index) => index > last.index) : undefined
    return { enabled, preferred: isRunning ? last.index : (next ?? enabled[0]), isRunning }
  }

  /** For when no task can take a step. False if none ever will. */
  async #awaitProgress(tasks: Task[]): Promise<boolean> {
    const scheduler = this.#scheduler
    const { stage, patienceMs } = this.#parts
    scheduler.noteStandstill()
    const unfinished = tasks.filter(({ hasEnded }) => !hasEnded)
    const hasMoved = (): boolean => unfinished.some(({ hasEnded }) => hasEnded) || tasks.some(({ parked }) => parked[0])
    const limitMs = (): number => {
      if (tasks.some((task) => task.hasTimers || (task.isAway && task.hasStartedIo)))
        return FOREIGN_PATIENCE * patienceMs
      return tasks.some(({ isAway }) => isAway) ? patienceMs : 0
    }
    for (const startMs = nowMs(); !hasMoved();) {
      if (!(await stage.waits.expireShortest())) {
        if (nowMs() - startMs >= limitMs()) return false
        await scheduler.nap()
      }
      await scheduler.settle()
    }
    return true
  }

  async #standstill(tasks: Task[]): Promise<Fault> {
    const { pending } = this.#scheduler
    const stuck = tasks.filter(({ hasEnded }) => !hasEnded)
    const waiting = stuck.map((task) => [...pending].find((each) => each.task === task))
    const obstacles = await this.#obstaclesOf(waiting)
    const details = stuck.map(({ name }, at) => {
      const call = waiting[at]?.call
      if (call) return `${quote(name)} waits in ${showRequest(call.record, call.database?.codec)}${obstacles[at]}`
      return `${quote(name)} awaits something that is not a database call, and that no task has brought about.`
    })
    const message = `${stuck.map(({ name }) => quote(name)).join(' and ')} can never go on`
    return { kind: 'stuck', message, details }
  }

  async #obstaclesOf(waiting: Array<Pending | undefined>): Promise<string[]> {
    const scheduler = this.#scheduler
    scheduler.tasks = []
    await this.#parts.stage.waits.expireLockWaits(this.#parts.patienceMs)
    await scheduler.settle()
    return waiting.map((pending) => {
      const obstacle = /; (.*)/.exec(pending?.error === undefined ? '' : messageOf(pending.error))
      return obstacle ? `: ${obstacle[1]}` : '.'
    })
  }

  async #check(check: () => unknown): Promise<void> {
    try {
      if ((await this.#runAlone(check)) === false)
        this.#fail({ kind: 'check', message: 'check returned false', details: [] })
    } catch (error) {
      this.#fail(thrown('check', error))
    }
  }

  /** Its calls are not parked, but its deadlocks must still be broken, and its hopeless waits ended. */
  async #runAlone(work: () => unknown): Promise<unknown> {
    const scheduler = this.#scheduler
    const { stage, contexts, patienceMs } = this.#parts
    const alone = new Task(-1, '')
    const result = contexts.run(alone, async () => work())
    const end = (): void => {
      alone.hasEnded = true
      scheduler.wake()
    }
    result.then(end, end)
    await scheduler.settle()
    for (let stillSinceMs = nowMs(); !alone.hasEnded;) {
      await scheduler.nap()
      await scheduler.settle()
      if (stage.waits.lockWaiters === 0 || alone.isExpectedBack) stillSinceMs = nowMs()
      if (alone.isExpectedBack || (await stage.waits.expireShortest())) continue
      if (nowMs() - stillSinceMs > patienceMs) await stage.waits.expireLockWaits(patienceMs)
    }
    return result
  }
}
