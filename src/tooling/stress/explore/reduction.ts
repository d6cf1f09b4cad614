import { conflict, type Footprint } from './footprint.js'
import type { Choice, Step } from './schedule.js'
import type { Plan, Search } from './searches.js'

/** Finding an order's races takes time in proportion to the square of its steps. */
const MAX_ANALYSED_STEPS = 2000

/** A point of the current order. */
interface Node {
  step: Step
  /** For each task, its last step that must come before this one, or is this one. */
  clock: number[]
  /** The tasks that have been or must be tried here. */
  readonly wanted: Set<number>
  /** Those that need not be tried here, since an earlier order covers that, each with its next step's footprint. */
  readonly asleep: Map<number, Footprint>
}

/**
 * One order of each set that differ only in steps that commute. After an order it finds the pairs of conflicting steps
 * that could have come the other way round, and plans to reverse each (Abdulla and others, "Source Sets: A Foundation
 * for Optimal Dynamic Partial Order Reduction", 2017).
 */
export class Reduction implements Search {
  readonly #conflict: (a: Footprint, b: Footprint) => boolean
  readonly #nodes: Node[] = []
  #hasBegun = false
  #hasLeftOut = false
  /** The first step in which the current order differs from the one before. */
  #branchAt = 0
  /** The sleepers of each point that the current order has added. It adds none once all tasks are asleep. */
  #added: Array<Node['asleep']> = []

  constructor(doStepsCommute: boolean) {
    this.#conflict = doStepsCommute ? conflict : () => true
  }

  get isComplete(): boolean {
    return this.#hasBegun && !this.#hasLeftOut && !this.#nodes.some((node) => untried(node) !== undefined)
  }

  next(): Plan | undefined {
    const nodes = this.#nodes
    while (nodes.length > 0 && untried(nodes.at(-1)!) === undefined) nodes.pop()
    if (this.#hasBegun && nodes.length === 0) return undefined
    this.#hasBegun = true
    const branch = nodes.at(-1)
    const task = branch && untried(branch)!
    branch?.asleep.set(branch.step.task, branch.step.footprint)
    this.#branchAt = Math.max(0, nodes.length - 1)
    this.#added = []
    return {
      prefix: nodes.slice(0, -1).map(({ step }) => step),
      choose: (choice, steps) => {
        if (steps.length >= nodes.length) return this.#chooseAwake(choice, steps)
        if (choice.enabled.includes(task!)) return task!
        this.#hasLeftOut = true
        branch!.wanted.delete(task!)
        return choice.preferred
      },
    }
  }

  learn(steps: readonly Step[]): void {
    const nodes = this.#nodes
    if (nodes.length > 0) nodes[this.#branchAt].step = steps[this.#branchAt]
    for (const asleep of this.#added) {
      const step = steps[nodes.length]
      nodes.push({ step, clock: [], wanted: new Set([step.task]), asleep })
    }
    this.#hasLeftOut ||= steps.length > MAX_ANALYSED_STEPS
    for (let at = this.#branchAt; at < nodes.length; at++) {
      for (const earlier of this.#racesOf(at)) this.#reverse(earlier, at)
    }
  }

  #chooseAwake({ enabled, preferred }: Choice, steps: readonly Step[]): number {
    if (steps.length > this.#nodes.length + this.#added.length || steps.length >= MAX_ANALYSED_STEPS) return preferred
    const last = steps.at(-1)!
    const before = this.#added.at(-1) ?? this.#nodes.at(-1)?.asleep ?? []
    const asleep = new Map([...before].filter(([, footprint]) => !this.#conflict(footprint, last.footprint)))
    const awake = [preferred, ...enabled].find((task) => !asleep.has(task))
    if (awake !== undefined) this.#added.push(asleep)
    return awake ?? preferred
  }

  /** Sets the step's clock, and returns the conflicting steps of other tasks that nothing else puts before it. */
  #racesOf(at: number): number[] {
    const nodes = this.#nodes
    const { task, cause, footprint } = nodes[at].step
    const clock: number[] = (nodes[at].clock = [])
    const follow = (earlier: number): void =>
      nodes[earlier]?.clock.forEach((index, other) => (clock[other] = Math.max(index, clock[other] ?? -1)))
    follow(nodes.findLastIndex(({ step }, index) => index < at && step.task === task))
    follow(cause)
    const races = []
    for (let earlier = at - 1; earlier >= 0; earlier--) {
      const { step } = nodes[earlier]
      if (earlier <= (clock[step.task] ?? -1) || !this.#conflict(step.footprint, footprint)) continue
      races.push(earlier)
      follow(earlier)
    }
    clock[task] = at
    return races
  }

  /** Makes sure that an order is tried at `earlier` which starts toward `later` without that step. */
  #reverse(earlier: number, later: number): void {
    const nodes = this.#nodes
    const { step, wanted, asleep } = nodes[earlier]
    const firstSteps = new Map<number, number>()
    const starters: number[] = []
    for (let at = earlier + 1; at <= later; at++) {
      const { clock } = nodes[at]
      const { task } = nodes[at].step
      if (firstSteps.has(task) || (at < later && (clock[step.task] ?? -1) >= earlier)) continue
      if ([...firstSteps].every(([other, first]) => (clock[other] ?? -1) < first)) starters.push(task)
      firstSteps.set(task, at)
    }
    if (starters.some((task) => wanted.has(task) || asleep.has(task))) return
    const starter = starters.findLast((task) => step.enabled.includes(task))
    for (const task of starter === undefined ? step.enabled : [starter]) wanted.add(task)
  }
}

const untried = ({ step, wanted, asleep }: Node): number | undefined =>
  [...wanted].find((task) => task !== step.task && !asleep.has(task))
