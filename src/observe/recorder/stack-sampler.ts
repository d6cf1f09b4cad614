import { nowMs } from '../../runtime/clock.js'
import { currentStack, currentStackKey, LIBRARY_FRAME, type CapturedStack } from './call-sites.js'
import { STACKS } from './recorder-layout.js'
import { Shelf } from './shelf.js'

/** Of a thread's time, for the stacks that no sample has provided. */
const SHARE_ON_DEMAND = 0.005
const BURST_ON_DEMAND_MS = 20
/** A budget that has run out is asked this many times for each reading of the clock. */
const ASKS_PER_LOOK = 16
/** A capture that took longer was preempted, or had to load a source map. Neither says what the next will cost. */
const MAX_CHARGE_MS = 0.2

/** Lets something take a share of the time that passes, after a burst at the start. */
export class Budget {
  private readonly share: number
  private readonly burstMs: number
  private creditMs: number
  private refilledMs = 0
  private asksUntilLook = 0

  constructor(share: number, burstMs: number) {
    this.share = share
    this.creditMs = this.burstMs = burstMs
  }

  /** `atMs` is the time, if the caller has it at hand. */
  allows(atMs = 0): boolean {
    if (this.creditMs > 0) return true
    if (atMs === 0 && this.asksUntilLook-- > 0) return false
    this.asksUntilLook = ASKS_PER_LOOK
    atMs ||= nowMs()
    this.creditMs = Math.min(this.burstMs, this.creditMs + (atMs - this.refilledMs) * this.share)
    this.refilledMs = atMs
    return this.creditMs > 0
  }

  spend(costMs: number, atMs: number): void {
    this.creditMs = Math.min(this.burstMs, this.creditMs + (atMs - this.refilledMs) * this.share) - costMs
    this.refilledMs = atMs
  }
}

/** Captures and numbers one thread's stacks. A capture costs as much as ten small calls, so each has a budget. */
export class StackSampler {
  readonly shelf: Shelf
  onDemand = new Budget(SHARE_ON_DEMAND, BURST_ON_DEMAND_MS)
  /** While this thread makes a call for another process: that call's stack, if the process has sent it. */
  foreign: CapturedStack | undefined = undefined
  /** Of the last capture: its innermost frame, in a form that is only good for comparing, and its times. */
  innermost = ''
  startMs = 0
  endMs = 0
  /** By number: the frames within the transaction's function. */
  private readonly insides = new Map<number, string>()
  private readonly numbers = new Map<string, number>()

  constructor(words: Int32Array) {
    this.shelf = new Shelf(words, STACKS)
  }

  /** For a new profile. */
  forget(): void {
    this.numbers.clear()
    this.insides.clear()
    this.onDemand = new Budget(SHARE_ON_DEMAND, BURST_ON_DEMAND_MS)
  }

  /** How a transaction's function was reached differs between its first call and later ones, and on a retry. */
  areAlike(first: number, second: number): boolean {
    return this.insides.get(first) === this.insides.get(second)
  }

  captureIfAffordable(): number {
    return this.onDemand.allows() ? this.capture(this.onDemand) : 0
  }

  /** The number of the caller's stack, or 0. The budget pays `weight` times the cost. */
  capture(budget: Budget, weight = 1, begins = false): number {
    const { numbers, foreign } = this
    this.startMs = nowMs()
    try {
      const frames =
        foreign?.frames.map(({ file, line, column }) => `${file}:${line}:${column}\n`).join('') ?? currentStackKey()
      this.innermost = frames.slice(0, frames.indexOf('\n') + 1)
      if (frames === '') return 0
      const key = begins ? `${frames}begins` : frames
      if (!numbers.has(key) && this.shelf.fullness < 1)
        numbers.set(key, this.shelf.addJson(foreign ? { ...foreign, begins } : currentStack(begins)))
      const number = numbers.get(key) ?? 0
      if (number !== 0 && !this.insides.has(number)) this.insides.set(number, frames.split(LIBRARY_FRAME, 1)[0])
      return number
    } catch {
      // The program's own stack formatter threw, or it has frozen Error. That must not fail its call.
      return 0
    } finally {
      this.endMs = nowMs()
      budget.spend(Math.min(this.endMs - this.startMs, MAX_CHARGE_MS) * weight, this.endMs)
    }
  }
}
