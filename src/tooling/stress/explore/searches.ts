// Two ways to choose orders that need no footprints: every order by its number of interruptions, and samples.
import { Fifo } from '../../../common/fifo.js'
import type { Chooser, Step } from './schedule.js'

export interface Plan {
  /** Steps of an earlier order that this one repeats first. */
  readonly prefix: readonly Step[]
  /** For the steps after those. */
  readonly choose: Chooser
}

export interface Search {
  /** Undefined when it has no order left. */
  next(): Plan | undefined
  /** For the order that `next` gave last. */
  learn(steps: readonly Step[]): void
}

interface Branch {
  readonly steps: readonly Step[]
  readonly at: number
  readonly task: number
  readonly interruptions: number
}

/** Every order, those that interrupt a running task least often first. Most races need one interruption or two. */
export class FewestSwitches implements Search {
  readonly #byInterruptions: Array<Fifo<Branch>> = []
  readonly #limit: number
  #current: Branch | undefined = undefined
  #hasLeftOut = false

  /** It is asked for no more than `limit` orders. */
  constructor(limit: number) {
    this.#limit = limit
    this.#add({ steps: [], at: 0, task: -1, interruptions: 0 })
  }

  get isComplete(): boolean {
    return !this.#hasLeftOut && this.#byInterruptions.every(({ length }) => length === 0)
  }

  next(): Plan | undefined {
    const branch = (this.#current = this.#byInterruptions.find(({ length }) => length > 0)?.shift())
    if (!branch) return undefined
    const { at, task } = branch
    return {
      prefix: branch.steps.slice(0, at),
      choose: ({ enabled, preferred }, { length }) => (length === at && enabled.includes(task) ? task : preferred),
    }
  }

  learn(steps: readonly Step[]): void {
    const { at: branchedAt, task: branchedTo, interruptions } = this.#current!
    for (let at = branchedTo < 0 ? 0 : branchedAt + 1; at < steps.length; at++) {
      const { enabled, task: taken, isRunning } = steps[at]
      for (const task of enabled)
        if (task !== taken) this.#add({ steps, at, task, interruptions: interruptions + Number(isRunning) })
    }
  }

  #add(branch: Branch): void {
    while (this.#byInterruptions.length <= branch.interruptions) this.#byInterruptions.push(new Fifo())
    const branches = this.#byInterruptions[branch.interruptions]
    if (branches.length < this.#limit) branches.push(branch)
    else this.#hasLeftOut = true
  }
}

const MAX_PRIORITY_CHANGES = 4
const UNIFORM_SHARE = 0.25

/**
 * Random orders. Most are by priorities that change at a few random steps, which finds a race that needs few
 * interruptions with a known chance (Burckhardt and others, "A Randomized Scheduler with Probabilistic Guarantees of
 * Finding Bugs", 2010). The rest toss a coin at each step.
 */
export class Sampling implements Search {
  readonly #random: () => number
  #length = 1

  constructor(random: () => number) {
    this.#random = random
  }

  next(): Plan {
    const below = (count: number): number => Math.floor(this.#random() * count)
    if (this.#random() < UNIFORM_SHARE) return { prefix: [], choose: ({ enabled }) => enabled[below(enabled.length)] }
    const changes = Array.from({ length: 1 + below(MAX_PRIORITY_CHANGES) }, () => below(this.#length))
    const priorities: number[] = []
    const priorityOf = (task: number): number => (priorities[task] ??= 1 + this.#random())
    const choose: Chooser = ({ enabled, isRunning }, steps) => {
      const last = steps.at(-1)?.task
      const hasYielded = last !== undefined && !isRunning && enabled.includes(last)
      if (last !== undefined && (hasYielded || changes.includes(steps.length))) priorities[last] = -steps.length
      return enabled.reduce((best, task) => (priorityOf(task) > priorityOf(best) ? task : best))
    }
    return { prefix: [], choose }
  }

  learn(steps: readonly Step[]): void {
    this.#length = steps.length
  }
}
