import { Budget, type StackSampler } from './stack-sampler.js'

/** Of a thread's time, for checking stacks that are known already. All its kinds share it. */
const SHARE_FOR_SAMPLES = 0.004
const BURST_OF_SAMPLES_MS = 1
const MAX_PATHS = 4096

/** Timing and following a transaction costs a third of the shortest, so those that start this close are sampled. */
const FREQUENT_EVERY_MS = 0.3
const ALWAYS_SAMPLED = 256
const MEAN_STRIDE = 16
/** After a slow hold, this many are all followed. It grows each time that such a hold is missed. */
const FIRST_WATCH = 4096
const LONGEST_WATCH = 2 ** 28

/** The transactions of one name, or of one line with no name, on one thread. */
export class TransactionKind {
  readonly row: number
  /** Where its counts start, in doubles. */
  readonly counts: number
  readonly budget = new Budget(SHARE_FOR_SAMPLES, BURST_OF_SAMPLES_MS)
  /** By a hash of a call and of those before it: the call's stack, or 0 if samples have disagreed. */
  private stacks: Map<number, number> | undefined = undefined
  private untilSample = 1
  private stride = 1
  private samples = 0
  private lastSampleMs = 0
  private recentGapMs = 0
  /** How many more are samples, however frequent they are. */
  private watched = ALWAYS_SAMPLED
  private watchLength = FIRST_WATCH

  constructor(row: number, counts: number) {
    this.row = row
    this.counts = counts
  }

  /** Whether the next one will not be a sample. */
  get skipsNext(): boolean {
    return this.untilSample > 1
  }

  /** How many transactions the next one stands for. 0 if it is only to be counted; otherwise call `noteSample`. */
  takeWeight(): number {
    return --this.untilSample > 0 ? 0 : this.stride
  }

  noteSample(atMs: number): void {
    const gapMs = Math.min((atMs - this.lastSampleMs) / this.stride, 4 * FREQUENT_EVERY_MS)
    this.recentGapMs += (gapMs - this.recentGapMs) / 8
    this.lastSampleMs = atMs
    this.samples = (this.samples + 1) & 0xffffff
    if (this.watched > 0) this.watched--
    // A fixed stride could fall in step with a pattern in the work. Math.random is the program's to seed or to mock.
    const scattered = 1 + ((Math.imul(this.samples, 0x9e3779b1) >>> 16) % (2 * MEAN_STRIDE - 1))
    this.untilSample = this.stride = this.watched === 0 && this.recentGapMs < FREQUENT_EVERY_MS ? scattered : 1
  }

  /** One of them has held others up for long. `wasMissed` says that it was no sample. */
  noteSlowHold(wasMissed: boolean): void {
    if (wasMissed && this.watched === 0) this.watchLength = Math.min(4 * this.watchLength, LONGEST_WATCH)
    this.watched = this.watchLength
    this.stride -= this.untilSample - 1
    this.untilSample = 1
  }

  /** Undefined for a path that no sample has taken. */
  stackAt(path: number): number | undefined {
    return this.stacks?.get(path)
  }

  learn(path: number, stack: number, sampler: StackSampler): void {
    const stacks = (this.stacks ??= new Map<number, number>())
    const known = stacks.get(path)
    if (known === undefined && stacks.size < MAX_PATHS) stacks.set(path, stack)
    else if (known !== undefined && !sampler.areAlike(known, stack)) stacks.set(path, 0)
  }
}
