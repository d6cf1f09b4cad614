import { Budget } from './stack-sampler.js'

/** Of a thread's time, for checking stacks that are known already. All its kinds share it. */
const SHARE_FOR_SAMPLES = 0.02
const BURST_OF_SAMPLES_MS = 2
const MAX_PATHS = 4096

/** Reading the clock twice would be a tenth of the shortest transactions, so those are timed now and then. */
const QUICK_MS = 0.05
const ALWAYS_TIMED = 256
const MEAN_TIMING_STRIDE = 16

/** The transactions of one name, or of one line with no name, on one thread. */
export class TransactionKind {
  readonly row: number
  /** Where its counts start, in doubles. */
  readonly counts: number
  readonly budget = new Budget(SHARE_FOR_SAMPLES, BURST_OF_SAMPLES_MS)
  /** By a hash of a call and of those before it: the call's stack, or 0 if samples have disagreed. */
  private stacks: Map<number, number> | undefined = undefined
  private untilTimed = 1
  private stride = 1
  private timings = 0
  private recentMs = 0

  constructor(row: number, counts: number) {
    this.row = row
    this.counts = counts
  }

  /** How many transactions the next one's duration stands for. 0 if it is not to be timed. */
  takeWeight(): number {
    if (--this.untilTimed > 0) return 0
    const weight = this.stride
    const isQuick = this.timings >= ALWAYS_TIMED && this.recentMs < QUICK_MS
    // A fixed stride could fall in step with a pattern in the work. Math.random is the program's to seed or to mock.
    const scattered = (Math.imul(this.timings, 0x9e3779b1) >>> 16) % (2 * MEAN_TIMING_STRIDE - 1)
    this.untilTimed = this.stride = isQuick ? 1 + scattered : 1
    return weight
  }

  noteDuration(ms: number): void {
    this.timings = Math.max(Math.min(this.timings, ALWAYS_TIMED), (this.timings + 1) | 0)
    this.recentMs += (Math.min(ms, 16 * QUICK_MS) - this.recentMs) / 8
  }

  /** Undefined for a path that no sample has taken. */
  stackAt(path: number): number | undefined {
    return this.stacks?.get(path)
  }

  learn(path: number, stack: number): void {
    const stacks = (this.stacks ??= new Map<number, number>())
    const known = stacks.get(path)
    if (known === undefined ? stacks.size < MAX_PATHS : known !== stack)
      stacks.set(path, known === undefined ? stack : 0)
  }
}
