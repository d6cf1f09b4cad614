import { seeded } from '../random.js'
import { Reduction } from './reduction.js'
import type { Loss, Step } from './schedule.js'
import type { Findings } from './scheduler.js'
import { FewestSwitches, Sampling, type Plan, type Search } from './searches.js'

/** Orders that are tried whether or not their calls commute. They find the simplest races in variables too. */
const PLAIN_ORDERS = 200
/** A search that has not ended after this many orders gives a share of the rest to samples. */
const ORDERS_BEFORE_SAMPLES = 400
const SAMPLE_EVERY = 4

/** Chooses the orders for one loss, or for none. */
export class Strategy {
  readonly loss: Loss | undefined
  readonly #findings: Findings
  readonly #plainOrders: number
  readonly #firstSample: number
  readonly #fewest: FewestSwitches
  readonly #sampling: Sampling
  #reduction: Reduction | undefined = undefined
  /** The findings on which the reduction rests. It starts over when they change. */
  #assumed = ''
  #last: Search | undefined = undefined
  #orders = 0

  constructor(loss: Loss | undefined, findings: Findings, maxOrders: number, seed: number) {
    this.loss = loss
    this.#findings = findings
    this.#plainOrders = Math.min(loss ? PLAIN_ORDERS / 4 : PLAIN_ORDERS, Math.ceil(maxOrders / 4))
    this.#firstSample = Math.min(ORDERS_BEFORE_SAMPLES, maxOrders / 2)
    this.#fewest = new FewestSwitches(this.#plainOrders)
    this.#sampling = new Sampling(seeded(seed, ...(loss ?? [])))
  }

  get isComplete(): boolean {
    return this.#fewest.isComplete || (this.#assumed === this.#known && this.#reduction?.isComplete === true)
  }

  next(): Plan {
    const order = this.#orders++
    const isSample = order >= this.#firstSample && order % SAMPLE_EVERY === 0
    if (order < this.#plainOrders) return this.#planOf(this.#fewest) ?? this.#planOf(this.#sampling)!
    if (this.#assumed !== this.#known) this.#reduction = new Reduction(!this.#findings.sharesMemory)
    this.#assumed = this.#known
    return (isSample ? undefined : this.#planOf(this.#reduction!)) ?? this.#planOf(this.#sampling)!
  }

  learn(steps: readonly Step[]): void {
    this.#last!.learn(steps)
    if (this.#last !== this.#sampling) this.#sampling.learn(steps)
  }

  get #known(): string {
    const { sharesMemory, hasDeadlocks } = this.#findings
    return sharesMemory ? 'memory' : hasDeadlocks ? 'deadlocks' : 'nothing'
  }

  #planOf(search: Search): Plan | undefined {
    this.#last = search
    return search.next()
  }
}
